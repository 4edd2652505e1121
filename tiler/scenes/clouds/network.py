"""A very small convolutional network that tells clouds and their shadows from sand, roofs and water.

training/clouds/ makes its weights.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import safetensors.numpy

from energies.arrays import Floats

STRIDE = 2
"""Cells along a side of the square that gets one verdict."""
DILATIONS = (1, 2, 4, 1)
REACH = 1 + sum(DILATIONS)
"""A square's verdict depends on no square farther away than this."""


def log_odds(features: Floats) -> Floats:
    """Return (row, column, 2), of a cloud and of a shadow, for the squares of (row, column, feature) cells."""
    # In double precision no verdict turns on the order of a sum, which differs with the size of the window.
    return np.asarray(forward(_weights(), features[None].astype(np.float64), _convolve)[0])


def forward(weights: Mapping[str, Any], cells: Any, convolve: Callable[[Any, Any, int], Any]) -> Any:
    """Apply the network to a batch, with NumPy's `convolve` or, for training, JAX's."""

    def layer(name: str, planes: Any, dilation: int = 1) -> Any:
        return convolve(planes, weights[f"{name}.weight"], dilation) + weights[f"{name}.bias"]

    fine = _rectified(layer("cells", cells))
    count, height, width, _ = fine.shape
    squares = fine.reshape(count, height // STRIDE, STRIDE, width // STRIDE, -1).transpose(0, 1, 3, 2, 4)
    hidden = _rectified(layer("squares", squares.reshape(*squares.shape[:3], -1)))
    for number, dilation in enumerate(DILATIONS):
        hidden = hidden + _rectified(layer(f"context{number}", hidden, dilation))
    return layer("verdict", hidden)


def _rectified(planes: Any) -> Any:
    return planes * (planes > 0)


def _convolve(planes: Floats, kernel: Floats, dilation: int) -> Floats:
    """`planes` is (batch, row, column, in), and `kernel` is (row, column, in, out)."""
    _, height, width, _ = planes.shape
    margin = len(kernel) // 2 * dilation
    padded = np.pad(planes, ((0, 0), (margin, margin), (margin, margin), (0, 0)))
    total = np.zeros((*planes.shape[:3], kernel.shape[-1]))
    for row, column in np.ndindex(kernel.shape[:2]):
        shifted = padded[:, row * dilation :, column * dilation :][:, :height, :width]
        total += shifted @ kernel[row, column].astype(np.float64)
    return total


@cache
def _weights() -> dict[str, Floats]:
    return safetensors.numpy.load((files("tiler.scenes.clouds") / "weights.safetensors").read_bytes())
