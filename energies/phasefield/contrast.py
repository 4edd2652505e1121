"""E_C, which draws the region's edge to where the log-odds fall most steeply.

By Gauss's theorem the flux of their gradient through the edge is a sum of their Laplacian over the region. So the term
is linear in φ, as E_D is, and costs the solver nothing.
"""

from energies.arrays import Floats
from energies.blurring import blur_reach, gaussian_blur

# In road widths. The two blurs differ by a Laplacian at the road's scale, which a pixel's noise hardly moves.
_CROWN = 1 / 7
_VERGES = 4 / 7


def contrast_of(log_odds: Floats, width: float) -> Floats:
    """How far each pixel stands above its surroundings: positive on a faint road, negative between two carriageways."""
    contrast = gaussian_blur(log_odds, _CROWN * width)
    contrast -= gaussian_blur(log_odds, _VERGES * width)
    return contrast


def contrast_reach(width: float) -> int:
    """Return how many pixels away the log-odds still count towards `contrast_of`."""
    return blur_reach(_VERGES * width)
