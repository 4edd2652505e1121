"""Running a network with ONNX Runtime. The graph is built here from plain arrays, so a model file holds no code."""

import os
from collections.abc import Sequence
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
        log_odds, head = self._session.run(None, {Graph.INPUT: np.ascontiguousarray(bands[None], np.float32)})
        return log_odds[0, 0], head[0]

    @cached_property
    def _session(self) -> Any:
        graph = Graph(self.weights)
        head = architecture.forward(graph, architecture.layers_of(self.weights), Graph.INPUT)
        road = graph.quarters(head) if architecture.has_cells(self.weights) else head
        return graph.session(graph.twice(road, mode="linear"), head)


def providers_among(available: list[str]) -> list[tuple[str, dict[str, int]]]:
    """Return ONNX Runtime's execution providers in order of preference: any GPU, and then the CPU."""
    gpus = [(name, options) for name, options in _GPU_PROVIDERS.items() if name in available]
    return [*gpus, ("CPUExecutionProvider", {})]


class Graph:
    """The operations of either architecture as ONNX nodes. Features are the names of tensors."""

    INPUT = "image"

    def __init__(self, weights: Weights) -> None:
        import onnx

        self._onnx = onnx
        self._weights = weights
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def session(self, *outputs: str) -> Any:
        """Return the session of ONNX Runtime that gives these features for one image."""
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
        return onnxruntime.InferenceSession(self._to_bytes(outputs), options, providers)

    def convolve(self, layer: str, features: str, stride: int = 1) -> str:
        padding = [(size - 1) // 2 for size in self._weights[f"{layer}.kernel"].shape[:2]]
        return self._node("Conv", features, *self._arrays_of(layer), strides=[stride] * 2, pads=padding * 2)

    def across(self, layer: str, features: str) -> str:
        return self._node("Conv", features, *self._arrays_of(layer))

    def relu(self, features: str) -> str:
        return self._node("Relu", features)

    def add(self, first: str, second: str) -> str:
        return self._node("Add", first, second)

    def halve(self, features: str) -> str:
        return self._node("AveragePool", features, kernel_shape=[2, 2], strides=[2, 2])

    def pool(self, features: str) -> str:
        return self._node("MaxPool", features, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)

    def double(self, features: str) -> str:
        return self.twice(features, mode="nearest", coordinate_transformation_mode="asymmetric", nearest_mode="floor")

    def twice(self, features: str, **attributes: str) -> str:
        """Resize to twice the rows and columns."""
        return self._node("Resize", features, "", self._constant(np.array([1, 1, 2, 2], np.float32)), **attributes)

    def quarters(self, head: str) -> str:
        """Lay the head's log-odds of road out as pixels, two by two in each cell."""
        ends = (self._constant(np.array([at])) for at in (architecture.ROAD.start, architecture.ROAD.stop))
        return self._node("DepthToSpace", self._node("Slice", head, *ends, self._constant(np.array([1]))), blocksize=2)

    def _to_bytes(self, outputs: Sequence[str]) -> bytes:
        helper = self._onnx.helper
        channels = {self.INPUT: self._weights["stem.kernel"].shape[2]} | dict.fromkeys(outputs)
        image, *results = (
            helper.make_tensor_value_info(name, self._onnx.TensorProto.FLOAT, [1, count, None, None])
            for name, count in channels.items()
        )
        graph = helper.make_graph(self._nodes, "roads", [image], results, self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)
        return bytes(model.SerializeToString())

    def _arrays_of(self, layer: str) -> tuple[str, str]:
        kernel = self._weights[f"{layer}.kernel"].transpose(3, 2, 0, 1)
        return self._constant(kernel), self._constant(self._weights[f"{layer}.bias"])

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"features{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _constant(self, array: np.ndarray) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.ascontiguousarray(array), name))
        return name
