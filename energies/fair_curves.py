"""Fair curves through noisy points: a network of snakes that pay for each degree that they turn.

Turning is penalised by its sum, and not by its squares (ℓ1 trend filtering, Kim et al. 2009). So a wobble is drawn
straight, while a bend or a corner costs the same however it is rounded, and is left to the data.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from energies.arrays import Floats, Ints, unit

_ROUNDS = 10
# In radians. Below this, a turn is penalised by its square, which keeps the reweighting stable.
_SLIGHT_TURN = 0.004
# Against a weight of 1: the pull to a point's own place in any direction, and the pull to even spacing.
_TETHER = 0.002
_EVENNESS = 0.02


def faired(points: Floats, weights: Floats, bends: Ints, stiffness: float) -> Floats:
    """Return the points on curves that turn little, and keep near those points that have weight.

    Parameters
    ----------
    points
        (point, 2), about evenly spaced along their curves. A junction is one point.
    weights
        The cost of each point's squared distance from its curve. It may slide along the curve for nothing.
    bends
        (bend, 3): three points in a row on one curve. A curve that runs on through a junction has a bend there.
    stiffness
        The cost of a radian of turning.
    """
    if not len(bends):
        return points
    steps = np.maximum(np.linalg.norm(np.diff(points[bends], axis=1), axis=2), 1e-6)
    # The change of direction at each bend, as a linear function of its three points.
    factors = np.column_stack([1 / steps[:, 0], -(1 / steps).sum(axis=1), 1 / steps[:, 1]])
    each = np.arange(len(points))[:, None]
    fitted = points
    for number in range(_ROUNDS):
        along = unit(fitted[bends[:, 2]] - fitted[bends[:, 0]])
        turning = _projection(bends, factors, along[:, ::-1] * [1, -1], len(points))
        bunching = _projection(bends, factors, along, len(points))
        headings = np.zeros_like(points)
        for place in (0, 2, 1):
            headings[bends[:, place]] = along
        straying = _projection(each, np.ones(each.shape), headings[:, ::-1] * [1, -1], len(points))
        turns = np.hypot(turning @ fitted.ravel(), _SLIGHT_TURN) if number else np.full(len(bends), 0.2)
        pull = straying.T @ sparse.diags_array(weights) @ straying + _TETHER * sparse.eye_array(points.size)
        shape = turning.T @ sparse.diags_array(stiffness / 2 / turns) @ turning + _EVENNESS * bunching.T @ bunching
        fitted = points - spsolve((pull + shape).tocsc(), shape @ points.ravel()).reshape(-1, 2)
    return fitted


def _projection(points: Ints, factors: Floats, directions: Floats, count: int) -> sparse.csr_array:
    """A row for each row of `points`: their sum with these `factors`, in one direction."""
    values = factors[:, :, None] * directions[:, None, :]
    columns = 2 * points[:, :, None] + np.arange(2)
    rows = np.repeat(np.arange(len(points)), values[0].size)
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(points), 2 * count))
