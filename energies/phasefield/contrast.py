"""E_C, which draws the region's edge to where the log-odds fall most steeply.

By Gauss's theorem the flux of their gradient through the edge is a sum of their Laplacian over the region. So the term
is linear in φ, as E_D is, and costs the solver nothing.
"""

import numpy as np

from energies.arrays import Floats

# In road widths. The two blurs differ by a Laplacian at the road's scale, which a pixel's noise hardly moves.
_CROWN = 1 / 7
_VERGES = 4 / 7


def contrast_of(log_odds: Floats, width: float) -> Floats:
    """How far each pixel stands above its surroundings: positive on a faint road, negative between two carriageways."""
    contrast = _gaussian_blur(log_odds, _CROWN * width)
    contrast -= _gaussian_blur(log_odds, _VERGES * width)
    return contrast


def contrast_reach(width: float) -> int:
    """Return how many pixels away the log-odds still count towards `contrast_of`."""
    return _radius(_VERGES * width)


def _radius(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def _gaussian_blur(raster: Floats, sigma: float) -> Floats:
    """Return SciPy's `gaussian_filter`, in float32 and several times sooner."""
    from energies.phasefield.stencils import blurred  # Numba is slow to import

    radius = _radius(sigma)
    weights = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
    weights /= 2 * weights.sum() - weights[0]
    padded = np.pad(raster.astype(np.float32, copy=False), radius, mode="symmetric")
    return blurred(np.ascontiguousarray(padded), weights.astype(np.float32))
