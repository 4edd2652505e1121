"""The drift of a neighbourhood: what its roads would gain if they all shifted alike.

A quarter that was digitised out of place is off as a whole, so roads near each other shift alike even where they do
not meet. That takes along a yard that does not show, and keeps a carriageway off the paving of its twin.
"""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import LinePoints, line_parts
from tiler.cache import BlockCache
from tiler.grid import Window

# In road widths: the side of a cell, and the length of road that casts one vote.
_CELL = 6
_VOTE = 1.0
# The weights of the cells around one. They are whole numbers, which add up alike in any order.
_AROUND = (1, 4, 6, 4, 1)
# So many votes for no shift are added to every cell, as one short road fits in many places.
_SCEPTICS = 8
# The mean gain, of 100 on a typical road, that is no sign of drift, and how far the rest outweighs a point's own gain.
_LEAST_GAIN = 4
_WEIGHT = 4
_BLOCK, _KEPT_BLOCKS = 8, 256


class Drift:
    """`gains_around` gives each point's gain at up to `steps` steps each way, as (point, row step, column step)."""

    def __init__(
        self, sections: PartitionedTable, gains_around: Callable[[Floats], np.ndarray], steps: int, road_width: float
    ) -> None:
        self._side = round(_CELL * road_width)
        votes = partial(_votes_in, sections, gains_around, steps, road_width)
        self._gains = BlockCache(
            partial(_gains_in, BlockCache(votes, _BLOCK, _KEPT_BLOCKS), steps), _BLOCK, _KEPT_BLOCKS
        )

    def at(self, points: Floats) -> np.ndarray:
        """Return (point, row step, column step): 0, or how much better than at rest the roads around it would lie."""
        return self._gains.at(points / self._side)

    def is_at(self, points: Floats) -> Bools:
        """Return which points have any drift."""
        drifts = BlockCache(lambda cells: self._gains.read(cells).max(axis=(2, 3)), _BLOCK, 1)
        return drifts.at(points / self._side) > 0


def _votes_in(
    sections: PartitionedTable,
    gains_around: Callable[[Floats], np.ndarray],
    steps: int,
    road_width: float,
    cells: Window,
) -> np.ndarray:
    """For each cell, the summed gains of each displacement, and last the number of votes."""
    side = round(_CELL * road_width)
    window = Window(*(side * edge for edge in (cells.top, cells.left, cells.bottom, cells.right)))
    lines, concealed = sections.columns_near(window, "pixels", "concealed")
    lines = line_parts(shapely.clip_by_rect(lines[concealed == ""], *window.box.bounds))[0]
    points = LinePoints.along(lines, _VOTE * road_width).points.round(5)
    points = points[window.holds(points)]
    votes = np.zeros((*cells.shape, (2 * steps + 1) ** 2 + 1), np.int32)
    if len(points):
        columns, rows = ((points - window.origin) // side).astype(int).T
        _cast(votes, rows, columns, gains_around(points).reshape(len(points), -1))
    return votes


@numba.njit(cache=True, nogil=True)
def _cast(votes: np.ndarray, rows: Ints, columns: Ints, gains: np.ndarray) -> None:
    for point in range(len(gains)):
        cell = votes[rows[point], columns[point]]
        for displacement in range(gains.shape[1]):
            cell[displacement] += gains[point, displacement]
        cell[-1] += 1


def _gains_in(votes: BlockCache, steps: int, cells: Window) -> np.ndarray:
    sums = votes.read(cells.grown(len(_AROUND) // 2))
    for size in cells.shape:
        sums = np.swapaxes(sum(weight * sums[first : first + size] for first, weight in enumerate(_AROUND)), 0, 1)
    # The drift is an average, so within a step of it a road's own gain decides.
    best = sums[..., :-1].reshape(*cells.shape, 2 * steps + 1, -1)
    for _ in range(2):
        best = _with_neighbours(best).swapaxes(2, 3)
    means = best // (sums[..., -1, None, None] + _SCEPTICS * max(_AROUND) ** 2)
    at_rest = means[..., steps, steps, None, None]
    return np.asarray(_WEIGHT * np.maximum(means - at_rest - _LEAST_GAIN, 0), np.int16)


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    """The greatest of each value and the two beside it along the third axis."""
    best = values.copy()
    np.maximum(best[:, :, 1:], values[:, :, :-1], out=best[:, :, 1:])
    np.maximum(best[:, :, :-1], values[:, :, 1:], out=best[:, :, :-1])
    return best
