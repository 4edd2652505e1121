"""Elastic matching: the smoothly varying displacement that lays a line on the cheapest ground.

Each point of the line may be displaced to any cell of a square of steps around it. The costs are indexed
(point, row step, column step), and the middle cell is no displacement. Dynamic programming finds the exact minimum.
"""

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from energies.arrays import Floats, Ints

# From one point to the next, the displacement changes by at most this many steps along each axis.
# `cheapest_arrivals` spells them out.
_SLACK = 2
# Against a weight of 1 for a point that surely lies on its road: stretching, bending, leaving the match at all, and
# moving unlike a point beside it.
_STRETCHING = 2.0
_BENDING = 40.0
_DRIFTING = 0.02
_PARTING = 0.1


@numba.njit(cache=True, nogil=True)
def displaced_values(raster: np.ndarray, rows: Ints, columns: Ints) -> np.ndarray:
    """Return (point, row step, column step) from the raster. `rows` and `columns` are each (point, step)."""
    values = np.empty((len(rows), rows.shape[1], columns.shape[1]), raster.dtype)
    for point, down in np.ndindex(rows.shape):
        line = raster[rows[point, down]]
        for across in range(columns.shape[1]):
            values[point, down, across] = line[columns[point, across]]
    return values


@numba.njit(cache=True, nogil=True)
def cheapest_arrivals(costs: Floats, stiffness: float) -> Floats:
    """Return, for each point and displacement, the least cost of the line up to there.

    A change of displacement between two points costs `stiffness` times its square.
    """
    size = costs.shape[1]
    totals = costs.copy()
    near, far = np.float32(stiffness), np.float32(_SLACK**2 * stiffness)
    # With a border that is never the cheapest, the inner loops have no branch, and run on several cells at once.
    before = np.full((size, size + 2 * _SLACK), np.inf, np.float32)
    along_rows = np.full((size + 2 * _SLACK, size), np.inf, np.float32)
    for point in range(1, len(costs)):
        for row in range(size):
            for column in range(size):
                before[row, column + _SLACK] = totals[point - 1, row, column]
        for row in range(size):
            line = before[row]
            for column in range(size):
                least = min(line[column + 2], min(line[column + 1], line[column + 3]) + near)
                along_rows[row + _SLACK, column] = min(least, min(line[column], line[column + 4]) + far)
        for row in range(size):
            lines = along_rows[row : row + 2 * _SLACK + 1]
            for column in range(size):
                least = min(lines[2, column], min(lines[1, column], lines[3, column]) + near)
                totals[point, row, column] += min(least, min(lines[0, column], lines[4, column]) + far)
    return totals


@numba.njit(cache=True, nogil=True)
def path_to(totals: Floats, stiffness: float, row: int, column: int) -> Ints:
    """Return the (row, column) of each point on the cheapest way to this cell of the last point."""
    size = totals.shape[1]
    path = np.empty((len(totals), 2), np.int64)
    path[-1] = row, column
    for point in range(len(totals) - 2, -1, -1):
        row, column = path[point + 1]
        path[point] = row, column
        least = np.inf
        for y in range(max(row - _SLACK, 0), min(row + _SLACK + 1, size)):
            for x in range(max(column - _SLACK, 0), min(column + _SLACK + 1, size)):
                cost = totals[point, y, x] + stiffness * ((y - row) ** 2 + (x - column) ** 2)
                if cost < least:
                    least = cost
                    path[point] = y, x
    return path


def relaxed(matched: Floats, normals: Floats, weights: Floats, line: Ints, unknown: Ints, beside: Ints) -> Floats:
    """Return the smoothest displacement of points along several lines that stays near the `matched` one.

    A road tells only how far a point must go across it, so the `weights` hold points along their `normals` alone.
    Points with the same number in `unknown` move as one, and those with −1 stay where they are. The pairs of points
    in `beside` move alike, so that two carriageways keep their distance.
    """
    count = len(matched)
    free = np.flatnonzero(unknown >= 0)
    column = np.unique(unknown[free], return_inverse=True)[1]
    shared = sparse.kron(sparse.coo_array((np.ones(len(free)), (free, column)), (count, column.max() + 1)), np.eye(2))
    points = sparse.eye_array(count, format="csr")
    steps = (points[1:] - points[:-1])[line[1:] == line[:-1]]
    bends = (points[2:] - 2 * points[1:-1] + points[:-2])[line[2:] == line[:-2]]
    gaps = points[beside[:, 0]] - points[beside[:, 1]]
    springs = _STRETCHING * steps.T @ steps + _BENDING * bends.T @ bends + _PARTING * gaps.T @ gaps
    stiffness = sparse.kron(springs, np.eye(2))
    blocks = weights[:, None, None] * normals[:, :, None] * normals[:, None, :] + _DRIFTING * np.eye(2)
    hold = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    solution = spsolve((shared.T @ (stiffness + hold) @ shared).tocsc(), shared.T @ (hold @ matched.ravel()))
    return np.asarray(shared @ solution).reshape(-1, 2)
