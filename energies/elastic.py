"""Elastic matching: the smoothly varying displacement that lays a line on the cheapest ground.

Each point of the line may be displaced to any cell of a square of steps around it. The costs are indexed
(point, row step, column step), and the middle cell is no displacement. Dynamic programming finds the exact minimum.
"""

import numba
import numpy as np

from energies.arrays import Floats, Ints

# From one point to the next, the displacement changes by at most this many steps along each axis.
_SLACK = 2


@numba.njit(cache=True, nogil=True)
def cheapest_arrivals(costs: Floats, stiffness: float) -> Floats:
    """Return, for each point and displacement, the least cost of the line up to there.

    A change of displacement between two points costs `stiffness` times its square.
    """
    size = costs.shape[1]
    totals = costs.copy()
    along_rows = np.empty_like(costs[0])
    for point in range(1, len(costs)):
        for row in range(size):
            for column in range(size):
                least = np.inf
                for other in range(max(column - _SLACK, 0), min(column + _SLACK + 1, size)):
                    least = min(least, totals[point - 1, row, other] + stiffness * (other - column) ** 2)
                along_rows[row, column] = least
        for row in range(size):
            for column in range(size):
                least = np.inf
                for other in range(max(row - _SLACK, 0), min(row + _SLACK + 1, size)):
                    least = min(least, along_rows[other, column] + stiffness * (other - row) ** 2)
                totals[point, row, column] += least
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
