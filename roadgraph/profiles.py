"""The evidence along lines. Workers place the samples, so that a city's take four bytes each in the client."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import LinePoints, disc, point_counts, ranks
from tiler.grid import Window

_SPACING = 2.0
_LINES_AT_ONCE = 2000


@dataclass(frozen=True)
class Profiles:
    lengths: Floats
    evidence: Floats
    """The log-odds at each sample, line after line, or NaN with no imagery."""

    @classmethod
    def blank(cls, lines: np.ndarray) -> "Profiles":
        lengths = shapely.length(lines)
        return cls(lengths, np.full(point_counts(lengths, _SPACING).sum(), np.nan, np.float32))

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(point_counts(self.lengths, _SPACING))])

    def between(self, first: int, stop: int) -> "Profiles":
        return Profiles(self.lengths[first:stop], self.evidence[self.starts[first] : self.starts[stop]])

    def without(self, hidden: Bools) -> "Profiles":
        """As if these lines had no imagery."""
        return Profiles(self.lengths, np.where(np.repeat(hidden, np.diff(self.starts)), np.nan, self.evidence))

    def batches(self) -> Iterator[tuple[slice, "Profiles"]]:
        for first in range(0, count := len(self.lengths), _LINES_AT_ONCE):
            stop = min(first + _LINES_AT_ONCE, count)
            yield slice(first, stop), self.between(first, stop)

    def mean(self, per_point: np.ndarray) -> Floats:
        """For each line."""
        return np.asarray(np.add.reduceat(per_point, self.starts[:-1], dtype=float) / np.diff(self.starts))


def points_in(block: Window, lines: np.ndarray, starts: Ints) -> tuple[Ints, Floats]:
    """The numbers and the points of the samples that `block` holds. `starts` number each line's first."""
    samples = LinePoints.along(lines, _SPACING)
    # The last bits depend on the other lines, and must not decide the pixel.
    points = samples.points.round(5)
    numbers = starts[samples.line] + ranks(np.bincount(samples.line))
    own = block.holds(points)
    return numbers[own], points[own]


def evidence_at(log_odds: Floats, points: Floats, road_width: float) -> Floats:
    """The best within half a road of each (x, y) of the raster: a map is not drawn to the pixel."""
    pixels = np.floor(points[:, ::-1]).astype(int)
    nearby = np.array([log_odds[*(pixels + step).T] for step in disc(road_width / 2)])
    return np.where(np.isnan(log_odds[*pixels.T]), np.nan, np.fmax.reduce(nearby))
