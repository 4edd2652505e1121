"""Running the network with ONNX Runtime. The graph is built here from plain arrays, so a model file holds no code."""

import os
from functools import cached_property
from typing import Any

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.neural import architecture
from energies.likelihoods.neural.architecture import Weights

_OPSET = 17
_IR_VERSION = 8
# TF32 would round differently for tiles of different sizes.
_GPU_PROVIDERS = {"CUDAExecutionProvider": {"use_tf32": 0}, "MIGraphXExecutionProvider": {}, "DmlExecutionProvider": {}}


class Predictor:
    """Runs one network, on one thread for each call. Only its weights travel to a worker."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    def __reduce__(self) -> tuple[type["Predictor"], tuple[Weights]]:
        return Predictor, (self.weights,)

    def __call__(self, bands: Floats) -> tuple[Floats, Floats]:
        """Return the log-odds (row, column) and the head (channel, cell row, cell column).

        `bands` is (band, row, column), standardised, with sides that are multiples of 16.
        """
        log_odds, head = self._session.run(None, {"image": np.ascontiguousarray(bands[None], np.float32)})
        return log_odds[0, 0], head[0]

    @cached_property
    def _session(self) -> Any:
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
        options.log_severity_level = 3
        providers = providers_among(onnxruntime.get_available_providers())
        return onnxruntime.InferenceSession(_Graph(self.weights).to_bytes(), options, providers)


def providers_among(available: list[str]) -> list[tuple[str, dict[str, int]]]:
    """Return ONNX Runtime's execution providers in order of preference: any GPU, and then the CPU."""
    gpus = [(name, options) for name, options in _GPU_PROVIDERS.items() if name in available]
    return [*gpus, ("CPUExecutionProvider", {})]


class _Graph:
    """The architecture's operations as ONNX nodes. Features are the names of tensors."""

    def __init__(self, weights: Weights) -> None:
        import onnx

        self._onnx = onnx
        self._weights = weights
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def to_bytes(self) -> bytes:
        helper = self._onnx.helper
        head = architecture.forward(self, architecture.layers_of(self._weights), "image")
        road = head
        if architecture.has_cells(self._weights):
            ends = (self._constant(np.array([at])) for at in (architecture.ROAD.start, architecture.ROAD.stop))
            quarters = self._node("Slice", head, *ends, self._constant(np.array([1])))
            road = self._node("DepthToSpace", quarters, blocksize=2)
        log_odds = self._twice(road, mode="linear")
        image, *outputs = (
            helper.make_tensor_value_info(name, self._onnx.TensorProto.FLOAT, [1, channels, None, None])
            for name, channels in (("image", self._weights["stem.kernel"].shape[2]), (log_odds, 1), (head, None))
        )
        graph = helper.make_graph(self._nodes, "roads", [image], outputs, self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)
        return bytes(model.SerializeToString())

    def convolve(self, layer: str, features: str, stride: int = 1) -> str:
        kernel = self._weights[f"{layer}.kernel"]
        arrays = (self._constant(each) for each in (kernel.transpose(3, 2, 0, 1), self._weights[f"{layer}.bias"]))
        return self._node("Conv", features, *arrays, strides=[stride] * 2, pads=[(len(kernel) - 1) // 2] * 4)

    def relu(self, features: str) -> str:
        return self._node("Relu", features)

    def add(self, first: str, second: str) -> str:
        return self._node("Add", first, second)

    def halve(self, features: str) -> str:
        return self._node("AveragePool", features, kernel_shape=[2, 2], strides=[2, 2])

    def double(self, features: str) -> str:
        return self._twice(features, mode="nearest", coordinate_transformation_mode="asymmetric", nearest_mode="floor")

    def _twice(self, features: str, **attributes: str) -> str:
        return self._node("Resize", features, "", self._constant(np.array([1, 1, 2, 2], np.float32)), **attributes)

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"features{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _constant(self, array: np.ndarray) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.ascontiguousarray(array), name))
        return name
