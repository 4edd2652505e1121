"""A user's segmentation model, from an ONNX file or a Python object, as one kind of `Segmenter`."""

import copy
import hashlib
import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from energies.arrays import Floats
from energies.errors import InputError
from energies.likelihoods.segmenter import Segmenter, onnx_session
from tiler.files import Files
from tiler.locations import absolute, is_remote, redacted, suffix_of

_INPUT_TYPES = {"tensor(float)": "f4", "tensor(float16)": "f2", "tensor(double)": "f8", "tensor(uint8)": "u1"}
_MOST_BANDS = 32


def is_own_model(model: object) -> bool:
    """Return whether `--model` names a user's own model, and not one that Roadfield saved."""
    return suffix_of(model) == ".onnx" if isinstance(model, str) else model is not None


@dataclass(frozen=True)
class Loaded:
    """A segmenter, with what it says of the images that it takes."""

    name: str
    segmenter: Segmenter
    digest: str | None = None
    """Of its file."""
    bands: int | None = None
    size: int | None = None
    """The side of its images, if that is fixed."""
    takes_bytes: bool = False

    @classmethod
    def of(cls, model: Any) -> "Loaded":
        if isinstance(model, str):
            return _loaded_onnx(absolute(model))
        name = f"The model {getattr(model, '__name__', type(model).__name__)}"
        torch = sys.modules.get("torch")
        if torch and isinstance(model, torch.nn.Module):
            # A copy, as the caller may go on training theirs.
            return cls(name, _TorchSegmenter(copy.deepcopy(model).eval()))
        return cls(name, model)


@dataclass(frozen=True)
class _TorchSegmenter:
    module: Any

    def __call__(self, images: Floats) -> Floats:
        import torch

        like = next(self.module.parameters(), torch.empty(0))
        with torch.inference_mode():
            output = self.module(torch.from_numpy(images).to(like.device, like.dtype))
        # torchvision and Hugging Face return a mapping, and models with further heads a tuple.
        output = next(iter(output.values() if hasattr(output, "keys") else output)) if _is_several(output) else output
        return np.asarray((output.float() if output.is_floating_point() else output).cpu())


def _is_several(output: object) -> bool:
    return hasattr(output, "keys") or isinstance(output, list | tuple)


class _OnnxSegmenter:
    """It travels as the file's bytes, so the workers need not see the file."""

    def __init__(self, content: bytes) -> None:
        self._content = content

    def __reduce__(self) -> tuple[type["_OnnxSegmenter"], tuple[bytes]]:
        return _OnnxSegmenter, (self._content,)

    def __call__(self, images: Floats) -> Floats:
        given = images.transpose(0, 2, 3, 1) if self.has_bands_last else images
        feed = {self.inputs[0].name: np.ascontiguousarray(given, _INPUT_TYPES[self.inputs[0].type])}
        [output] = self._session.run([self._session.get_outputs()[0].name], feed)
        return np.asarray(output.transpose(0, 3, 1, 2) if self.has_bands_last and output.ndim == 4 else output)

    @cached_property
    def inputs(self) -> list[Any]:
        return list(self._session.get_inputs())

    @cached_property
    def sizes(self) -> list[int | None]:
        """Of the input, with None for one that is free."""
        return [size if isinstance(size, int) and size > 0 else None for size in self.inputs[0].shape]

    @property
    def has_bands_last(self) -> bool:
        """As in a model from Keras."""
        first, last = (size is not None and size <= _MOST_BANDS for size in self.sizes[1::2])
        return last and not first

    @cached_property
    def _session(self) -> Any:
        return onnx_session(self._content)


def _loaded_onnx(url: str) -> Loaded:
    name = redacted(url)
    try:
        content = _with_weights(url)
        segmenter = _OnnxSegmenter(content)
        inputs = segmenter.inputs
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path given to --model.") from None
    except Exception as error:
        # Neither Protobuf's errors nor those of ONNX Runtime have a common class.
        raise InputError(
            f"{name} is not an ONNX model that can be run: {first_line(error)}. Export it again."
        ) from None
    if len(inputs) != 1 or len(segmenter.sizes) != 4 or inputs[0].type not in _INPUT_TYPES:
        listed = ", ".join(f"{each.name} of {each.type} {each.shape}" for each in inputs) or "nothing"
        raise InputError(f"{name} takes {listed}. Export it with one input: float32 images, as N×C×H×W.")
    images, bands, rows, columns = (
        [segmenter.sizes[axis] for axis in (0, 3, 1, 2)] if segmenter.has_bands_last else segmenter.sizes
    )
    if images not in (None, 1) or rows != columns:
        raise InputError(
            f"{name} takes images of the shape {inputs[0].shape}. Export it for one square image, or with free sizes."
        )
    digest = hashlib.sha256(content).hexdigest()
    return Loaded(name, segmenter, digest, bands, rows, inputs[0].type == "tensor(uint8)")


def _with_weights(url: str) -> bytes:
    """Return the model in one piece. PyTorch puts the weights into a second file beside it."""
    import onnx
    from onnx.external_data_helper import load_external_data_for_model, uses_external_data

    content = Files(url).read()
    model = onnx.load_model_from_string(content)
    if not any(uses_external_data(tensor) for tensor in model.graph.initializer):
        return content
    if is_remote(url):
        raise InputError(f"{redacted(url)} keeps its weights in another file. Download both, or export it as one file.")
    load_external_data_for_model(model, os.fspath(Path(url).parent))
    return bytes(model.SerializeToString())


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300].rstrip(".")
