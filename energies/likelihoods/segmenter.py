"""Running any segmentation model on an image: Roadfield's own network, or a user's."""

import os
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from energies.arrays import Floats

Flips = tuple[tuple[int, ...], ...]
"""The axes along which the image is mirrored, for each pass."""
ALL_FLIPS: Flips = ((), (0, 1), (0,), (1,))

# TF32 would round differently for tiles of different sizes.
_GPU_PROVIDERS = {"CUDAExecutionProvider": {"use_tf32": 0}, "MIGraphXExecutionProvider": {}, "DmlExecutionProvider": {}}


class Segmenter(Protocol):
    """A segmentation model, to give as `model`. A function will do, and so will a PyTorch module.

    It is pickled and sent to the workers. The option `segmenter` says how it wants its images, and what it returns.

    Example:
        ```python
        def bright_roads(images):
            return 20 * (images.mean(axis=1, keepdims=True) - 0.5)

        roadfield.update("scene.tif", "old.gpkg", "out", model=bright_roads)
        ```
    """

    def __call__(self, images: Floats, /) -> ArrayLike:
        """Return the logits of each class, for float32 images.

        Args:
            images: (image, band, row, column).

        Returns:
            (image, class, row, column). The rows and columns may be fewer, by a whole factor.
        """


def mirrored_mean(segmenter: Segmenter, bands: Floats, flips: Flips) -> Floats:
    """Return (class, row, column): the mean output for these mirror images of (band, row, column)."""
    outputs = []
    for axes in flips:
        band_axes = np.add(axes, 1).tolist()
        images = np.ascontiguousarray(np.flip(bands, band_axes)[None], np.float32)
        outputs.append(np.flip(np.asarray(segmenter(images), np.float32)[0], band_axes))
    return outputs[0] if len(outputs) == 1 else np.asarray(sum(outputs) / len(outputs))


def enlarged(plane: Floats, shape: tuple[int, ...]) -> Floats:
    """Return a model's coarse output at the size of its input, by linear interpolation."""
    if plane.shape == shape:
        return plane
    rows, columns = shape
    return np.array(Image.fromarray(np.ascontiguousarray(plane)).resize((columns, rows), Image.Resampling.BILINEAR))


def onnx_session(model: bytes) -> Any:
    """Return the session of ONNX Runtime for a serialised model, on any GPU or else on one thread."""
    # Read on import.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Dask already gives each core a tile.
    options.intra_op_num_threads = 1
    # An arena would keep the largest tile's memory through all the later stages.
    options.enable_cpu_mem_arena = False
    options.enable_mem_pattern = False
    # Errors are raised, and need not be logged as well.
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model, options, providers_among(onnxruntime.get_available_providers()))


def providers_among(available: list[str]) -> list[tuple[str, dict[str, int]]]:
    """Return ONNX Runtime's execution providers in order of preference: any GPU, and then the CPU."""
    gpus = [(name, options) for name, options in _GPU_PROVIDERS.items() if name in available]
    return [*gpus, ("CPUExecutionProvider", {})]
