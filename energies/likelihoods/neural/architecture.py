"""The U-Net, written once for every library that runs it: ONNX Runtime to predict, JAX to fit, PyTorch to pretrain.

A network is a dictionary of arrays: `LAYER.kernel` (row, column, input, output) and `LAYER.bias` for each layer.
Nearly all its work is done at a quarter of the resolution and below, where a CPU is efficient.
"""

from collections.abc import Container, Iterable, Mapping, Sized
from itertools import count, pairwise, takewhile
from typing import Protocol, TypeVar

from energies.arrays import Floats
from energies.likelihoods.samples import COVERS

Weights = dict[str, Floats]
Features = TypeVar("Features")

CELL = 4
"""The head gives one vector for each square of this many pixels."""
ROAD = slice(0, 4)
"""The head's log-odds of road in the four quarters of a cell, row by row."""
DIRECTION = slice(4, 6)
"""The head's cosine and sine of twice the road's angle. It is only taught, which helps the network to follow roads."""
COVER = slice(6, 6 + len(COVERS))
"""The head's log-odds of each of the `COVERS`."""

_STEM_CHANNELS = 16
_CHANNELS = (32, 64, 96)


class Operations(Protocol[Features]):
    """What a library must supply to run the network."""

    def convolve(self, layer: str, features: Features, stride: int = 1) -> Features:
        """Apply the layer's kernel and bias, padding with zeros so that the size is divided by `stride` exactly."""

    def relu(self, features: Features) -> Features: ...

    def add(self, first: Features, second: Features) -> Features: ...

    def halve(self, features: Features) -> Features:
        """Average each square of 2 by 2."""

    def double(self, features: Features) -> Features:
        """Repeat each value over a square of 2 by 2."""


def kernel_shapes(bands: int) -> dict[str, tuple[int, int, int]]:
    """Return each layer's kernel size, input channels and output channels."""
    shapes = {
        "stem": (4, bands, _STEM_CHANNELS),
        "gather": (4, _STEM_CHANNELS, _CHANNELS[0]),
        "refine": (3, _CHANNELS[0], _CHANNELS[0]),
        "context": (3, _CHANNELS[-1], _CHANNELS[-1]),
        "head": (1, _CHANNELS[0], COVER.stop),
    }
    for level, (fine, coarse) in enumerate(pairwise(_CHANNELS)):
        shapes[f"down{level}"] = (3, fine, coarse)
        shapes[f"deepen{level}"] = (3, coarse, coarse)
        shapes[f"reduce{level}"] = (1, coarse, fine)
        shapes[f"up{level}"] = (3, fine, fine)
    return shapes


def layers_of(weights: Iterable[str]) -> set[str]:
    return {name.partition(".")[0] for name in weights}


def has_cells(weights: Container[str]) -> bool:
    """Return whether the head is as described above. In model format 1 it gave the road alone, at half resolution."""
    return "gather.kernel" in weights


def knows_cover(weights: Mapping[str, Sized]) -> bool:
    """Return whether the head has `COVER`, which it gained in model format 3."""
    return len(weights["head.bias"]) == COVER.stop


def forward(run: Operations[Features], layers: Container[str], images: Features) -> Features:
    """Return the head's output for standardised images whose sides are multiples of 16.

    A network of model format 1 has no `gather`, `refine` or `context`.
    """

    def residual(layer: str, features: Features) -> Features:
        return run.relu(run.add(features, run.convolve(layer, features)))

    features = run.relu(run.convolve("stem", images, stride=2))
    if "gather" in layers:
        features = run.relu(run.convolve("gather", features, stride=2))
        features = residual("refine", features)
    skips = []
    for level in takewhile(lambda level: f"down{level}" in layers, count()):
        skips.append(features)
        features = run.relu(run.convolve(f"down{level}", run.halve(features)))
        features = residual(f"deepen{level}", features)
    if "context" in layers:
        features = residual("context", features)
    for level, skip in reversed(list(enumerate(skips))):
        features = run.relu(run.add(skip, run.double(run.convolve(f"reduce{level}", features))))
        features = run.relu(run.convolve(f"up{level}", features))
    return run.convolve("head", features)
