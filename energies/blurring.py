"""SciPy's `gaussian_filter` for one plane, in float32 and several times sooner."""

import numba
import numpy as np

from energies.arrays import Floats


def gaussian_blur(raster: Floats, sigma: float, truncate: float = 4.0) -> Floats:
    """Return the blurred raster, which is mirrored at its edges."""
    radius = blur_reach(sigma, truncate)
    weights = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    weights /= 2 * weights.sum() - weights[0]
    padded = np.pad(raster.astype(np.float32, copy=False), radius, mode="symmetric")
    return _convolved(np.ascontiguousarray(padded), weights.astype(np.float32))


def blur_reach(sigma: float, truncate: float = 4.0) -> int:
    """Return how many pixels away a value still counts."""
    return int(truncate * sigma + 0.5)


@numba.njit(cache=True, nogil=True)
def _convolved(padded: Floats, weights: Floats) -> Floats:
    """Return the separable blur of `padded`, which is smaller by len(weights) − 1 pixels on every side.

    `weights` run from the centre of a symmetric kernel outwards.
    """
    radius = len(weights) - 1
    out = np.empty((padded.shape[0] - 2 * radius, padded.shape[1] - 2 * radius), np.float32)
    down = np.empty(padded.shape[1], np.float32)
    for row in range(len(out)):
        down[:] = 0
        across = out[row]
        across[:] = 0
        for away in range(radius + 1):
            _add_pair(down, padded[row + radius - away], padded[row + radius + away], weights[away], away)
        for away in range(radius + 1):
            _add_pair(across, down[radius - away :], down[radius + away :], weights[away], away)
    return out


@numba.njit(cache=True, nogil=True, inline="always")
def _add_pair(total: Floats, first: Floats, second: Floats, weight: float, away: int) -> None:
    # At the centre, both are the same pixels.
    share = weight if away else weight * np.float32(0.5)
    for index in range(len(total)):
        total[index] += share * (first[index] + second[index])
