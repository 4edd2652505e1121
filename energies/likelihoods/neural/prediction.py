"""Running a network with ONNX Runtime. The graph is built here from plain arrays, so a model file holds no code."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.neural import architecture
from energies.likelihoods.neural.architecture import Weights
from energies.likelihoods.segmenter import onnx_session

_OPSET = 17
_IR_VERSION = 8


class Predictor:
    """One network as a `Segmenter`. Only its weights travel to a worker."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    def __reduce__(self) -> tuple[type["Predictor"], tuple[Weights]]:
        return Predictor, (self.weights,)

    def __call__(self, images: Floats) -> Floats:
        """Return the log-odds of road and then of any `COVERS`, at half the resolution.

        `images` is one image, standardised, with sides that are multiples of 16.
        """
        return np.asarray(self._session.run(None, {Graph.INPUT: images})[0])

    @cached_property
    def _session(self) -> Any:
        graph = Graph(self.weights)
        head = architecture.forward(graph, architecture.layers_of(self.weights), Graph.INPUT)
        road = graph.quarters(head) if architecture.has_cells(self.weights) else head
        if not architecture.knows_cover(self.weights):
            return graph.session(road)
        return graph.session(graph.stacked(road, graph.double(graph.channels(head, architecture.COVER))))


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
        return onnx_session(self._to_bytes(outputs))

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
        scales = self._constant(np.array([1, 1, 2, 2], np.float32))
        nearest = {"mode": "nearest", "coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return self._node("Resize", features, "", scales, **nearest)

    def channels(self, features: str, chosen: slice) -> str:
        return self._node("Slice", features, *(self._constant(np.array([at])) for at in (chosen.start, chosen.stop, 1)))

    def stacked(self, *features: str) -> str:
        return self._node("Concat", *features, axis=1)

    def quarters(self, head: str) -> str:
        """Lay the head's log-odds of road out as pixels, two by two in each cell."""
        return self._node("DepthToSpace", self.channels(head, architecture.ROAD), blocksize=2)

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
