"""Guo and Hall's thinning, stopped after a fixed number of rounds so that it depends on a known distance only.

scikit-image's fast thinning has no such bound, and its bounded one visits every pixel in every round.
"""

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats, true_pixels

WIDEST_RADIUS = 32
_ROUNDS = WIDEST_RADIUS + 4
REACH = 2 * _ROUNDS + WIDEST_RADIUS


def skeleton_of(mask: Bools) -> tuple[Bools, Floats]:
    """Return centrelines one pixel wide, and each pixel's distance from the edge.

    Only a square wider than any road becomes a ring.
    """
    radius = _edge_distance(np.pad(mask, WIDEST_RADIUS + 1))[(slice(WIDEST_RADIUS + 1, -WIDEST_RADIUS - 1),) * 2]
    raster = np.pad(mask & (radius <= WIDEST_RADIUS), 1).astype(np.uint8)
    _thin(raster, *true_pixels(raster.view(bool)))
    return raster[1:-1, 1:-1].astype(bool), radius


def without_pinholes(mask: Bools, size: int) -> Bools:
    """Fill the holes that fit in a square of `size`: each would become a loop."""
    holes, count = ndimage.label(~mask)
    small = np.bincount(holes.ravel(), minlength=count + 1) <= size**2
    small[0] = False
    rows, columns = true_pixels(small[holes])
    hole = holes[rows, columns]
    fits = np.ones(len(hole), bool)
    for places in (rows, columns):
        lowest = np.full(count + 1, max(mask.shape))
        np.minimum.at(lowest, hole, places)
        fits &= ~np.isin(hole, hole[places - lowest[hole] >= size])
    filled = mask.copy()
    filled[rows[fits], columns[fits]] = True
    return filled


@numba.njit(cache=True, nogil=True)
def _edge_distance(mask: Bools) -> Floats:
    """Euclidean, up to `WIDEST_RADIUS` + 1. Roads are few and thin, so searching from each is cheap."""
    distance = np.zeros(mask.shape, np.float32)
    for row, column in np.argwhere(mask):
        nearest = (WIDEST_RADIUS + 1) ** 2
        for down in range(WIDEST_RADIUS + 1):
            right = 0
            while down**2 + right**2 < nearest:
                above = mask[row - down]
                below = mask[row + down]
                if not (above[column - right] & above[column + right] & below[column - right] & below[column + right]):
                    nearest = down**2 + right**2
                right += 1
        distance[row, column] = np.sqrt(nearest)
    return distance


@numba.njit(cache=True, nogil=True)
def _thin(raster: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    doomed = np.zeros(len(rows), np.bool_)
    idle = 0
    for half_round in range(2 * _ROUNDS):
        for k in range(len(rows)):
            doomed[k] = raster[rows[k], columns[k]] and _removable(raster, rows[k], columns[k], half_round % 2)
        for gone in np.flatnonzero(doomed):
            raster[rows[gone], columns[gone]] = 0
        idle = 0 if doomed.any() else idle + 1
        if idle == 2:
            return


@numba.njit(cache=True, nogil=True)
def _removable(raster: np.ndarray, y: int, x: int, second: int) -> bool:
    n = raster[y - 1, x]
    ne = raster[y - 1, x + 1]
    e = raster[y, x + 1]
    se = raster[y + 1, x + 1]
    s = raster[y + 1, x]
    sw = raster[y + 1, x - 1]
    w = raster[y, x - 1]
    nw = raster[y - 1, x - 1]
    crossings = ((n ^ 1) & (ne | e)) + ((e ^ 1) & (se | s)) + ((s ^ 1) & (sw | w)) + ((w ^ 1) & (nw | n))
    neighbours = min((nw | n) + (ne | e) + (se | s) + (sw | w), (n | ne) + (e | se) + (s | sw) + (w | nw))
    sheltered = (n | ne | (se ^ 1)) & e if second else (s | sw | (nw ^ 1)) & w
    return bool(crossings == 1 and 2 <= neighbours <= 3 and not sheltered)
