"""The network of the second look, which tells what a line runs on from a straightened strip of imagery along it.

A strip's rows follow the line and its columns cross it, so the network need not learn each bearing anew. It has the
first five blocks of ResNet-18 (He et al. 2016), whose features are then gathered across the strip.
"""

from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy.special import softmax

from energies.arrays import Floats
from energies.likelihoods.neural.architecture import Features, Operations
from energies.likelihoods.neural.prediction import Graph
from energies.likelihoods.neural.starter import STARTER_ROLES, for_bands, shipped_weights

SURFACES = ("street", "service", "track", "path", "railway", "roof", "ground")
"""What the head tells apart. A service road is an access road, a driveway or an aisle. Ground is anything else."""
DETAIL = 14
"""Pixels of a strip to a road's width."""
COLUMNS = 80
STATION = 8
"""The head gives one vector for the first of each so many rows."""
BLOCKS = {"fine0": (64, 1), "fine1": (64, 1), "middle0": (128, 2), "middle1": (128, 1), "coarse": (256, 2)}
"""The channels and the stride of each."""

_CHANNELS = 128


class StripOperations(Operations[Features], Protocol[Features]):
    def pool(self, features: Features) -> Features:
        """Take the greatest of each 3 by 3, at every second row and column."""

    def across(self, layer: str, features: Features) -> Features:
        """Apply a kernel that is as wide as the strip, which leaves one column."""


def kernel_shapes() -> dict[str, tuple[int, int, int, int]]:
    """Return each layer's rows, columns, input channels and output channels."""
    shapes = {"stem": (7, 7, 3, 64)}
    inputs = 64
    for block, (outputs, stride) in BLOCKS.items():
        shapes[f"{block}_first"] = (3, 3, inputs, outputs)
        shapes[f"{block}_second"] = (3, 3, outputs, outputs)
        if stride > 1:
            shapes[f"{block}_skip"] = (1, 1, inputs, outputs)
        inputs = outputs
    return shapes | {
        "reduce": (1, 1, inputs, _CHANNELS),
        "across": (1, COLUMNS // STATION, _CHANNELS, _CHANNELS),
        "along0": (5, 1, _CHANNELS, _CHANNELS),
        "along1": (5, 1, _CHANNELS, _CHANNELS),
        "head": (1, 1, _CHANNELS, len(SURFACES)),
    }


def forward(run: StripOperations[Features], strips: Features) -> Features:
    """Return the logits of the `SURFACES`, for standardised strips whose length is a multiple of 16."""

    def residual(block: str, features: Features) -> Features:
        stride = BLOCKS[block][1]
        inner = run.convolve(f"{block}_second", run.relu(run.convolve(f"{block}_first", features, stride)))
        return run.relu(run.add(inner, run.convolve(f"{block}_skip", features, stride) if stride > 1 else features))

    features = run.pool(run.relu(run.convolve("stem", strips, stride=2)))
    for block in ("fine0", "fine1", "middle0", "middle1"):
        features = residual(block, features)
    surroundings = run.double(run.convolve("reduce", residual("coarse", features)))
    features = run.relu(run.across("across", run.relu(run.add(features, surroundings))))
    for layer in ("along0", "along1"):
        features = run.relu(run.add(features, run.convolve(layer, features)))
    return run.convolve("head", features)


def surfaces_of(strip: Floats, roles: tuple[str, ...]) -> Floats:
    """Return (station, surface), the chance of each, for a standardised strip of (band, row, column)."""
    [logits] = _session(roles).run(None, {Graph.INPUT: np.ascontiguousarray(strip[None], np.float32)})
    return np.asarray(softmax(logits[0, :, :, 0].T, axis=1))


@cache
def _session(roles: tuple[str, ...]) -> Any:
    graph = Graph(for_bands(shipped_weights("second_look"), STARTER_ROLES, roles))
    return graph.session(forward(graph, Graph.INPUT))
