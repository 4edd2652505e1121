"""One line while it is edited."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import shapely

from energies.arrays import Floats, Ints
from roadgraph.lines import distances_along, interpolated

SAME_PLACE_M = 0.002
NEW_VERTEX = -1


class Polyline:
    """A line whose vertices remember where on the original they belong.

    A place on it is named by `along`, the metres from the start of the original, which no edit changes. That is how
    heights, measures and OpenStreetMap's nodes follow a road that moves.
    """

    def __init__(self, original: shapely.LineString, scale: Floats) -> None:
        self.original = original
        self.scale = scale
        """Metres per unit of x and of y."""
        self.original_points: Floats = shapely.get_coordinates(original)
        self.original_along = distances_along(self.original_points * scale)
        self.points = self.original_points.copy()
        """In the map's CRS."""
        self.along = self.original_along.copy()
        self.vertex: Ints = np.arange(len(self.points))
        """Each point's number in the original, or NEW_VERTEX."""
        self.gaps: list[tuple[float, float]] = []
        """The stretches that are removed."""
        self.junctions: list[float] = []
        """The places at which a new road meets it."""
        self.moved_by: set[int] = set()
        """The moves, by their rows in the changes, that have bent it."""

    @property
    def is_edited(self) -> bool:
        return bool(self.gaps) or not np.array_equal(self.points, self.original_points)

    @property
    def in_metres(self) -> shapely.LineString:
        return shapely.linestrings(self.points * self.scale)

    def at(self, along: float | Floats) -> Floats:
        return interpolated(along, self.along, self.points)

    def originally_at(self, along: float) -> Floats:
        return interpolated(along, self.original_along, self.original_points)

    def nearest(self, point: Floats, pull_m: float = SAME_PLACE_M) -> float:
        """Return the place nearest to `point`, or that of a vertex within `pull_m` of there."""
        travelled = distances_along(self.points * self.scale)
        reached = shapely.line_locate_point(self.in_metres, shapely.points(point * self.scale))
        closest = np.abs(travelled - reached).argmin()
        if abs(travelled[closest] - reached) <= pull_m:
            return float(self.along[closest])
        return float(np.interp(reached, travelled, self.along))

    def vertex_at(self, along: float, point: Floats | None = None) -> int:
        """Return the index of the vertex at this place. If there is none, one is made, at `point` if given."""
        closest = int(np.abs(self.along - along).argmin())
        if abs(self.along[closest] - along) <= SAME_PLACE_M:
            return closest
        index = int(np.searchsorted(self.along, along))
        self._splice(index, index, np.array([self.at(along) if point is None else point]), np.array([along]))
        return index

    def move_vertex(self, along: float, point: Floats) -> None:
        """Put the vertex at this place on `point`, with any that repeat it."""
        self.vertex_at(along)
        self.points[np.abs(self.along - along) <= SAME_PLACE_M] = point

    def drop_vertex(self, index: int) -> None:
        self._splice(index, index + 1, np.empty((0, 2)), np.empty(0))

    def reshape(self, start: float, end: float, between: Floats) -> None:
        """Replace the vertices between two places with these points."""
        first = self.vertex_at(start)
        last = self.vertex_at(end)
        travelled = distances_along(np.vstack([self.points[first], between, self.points[last]]) * self.scale)
        self._splice(first + 1, last, between, start + (end - start) * travelled[1:-1] / (travelled[-1] or 1))

    def remove(self, start: float, end: float) -> None:
        first = self.vertex_at(start)
        last = self.vertex_at(end)
        self.gaps.append((self.along[first], self.along[last]))

    def join_at(self, along: float, point: Floats | None = None) -> Floats:
        """Make a junction at this place, and return its point. That is `point` if given, unless a vertex is there."""
        vertex = self.vertex_at(along, point)
        self.junctions.append(float(self.along[vertex]))
        return self.points[vertex].copy()

    def pieces(self, cuts: Iterable[float] = ()) -> Iterator[slice]:
        """Yield the runs of vertices that the gaps leave, each cut at those of the `cuts` that lie within it."""
        middles = (self.along[:-1] + self.along[1:]) / 2
        stays = np.ones(len(middles), bool)
        for start, end in self.gaps:
            stays &= (middles < start) | (middles > end)
        stops = sorted({int(np.abs(self.along - cut).argmin()) for cut in cuts})
        for start, stop in np.flatnonzero(np.diff(stays, prepend=False, append=False)).reshape(-1, 2).tolist():
            for first, last in pairwise([start, *(each for each in stops if start < each < stop), stop]):
                if self.along[last] - self.along[first] > SAME_PLACE_M:
                    yield slice(first, last + 1)

    def coordinates(self) -> Floats:
        """Return x, y, z and m of each vertex. A dimension that the original lacks is NaN."""
        others = shapely.get_coordinates(self.original, include_z=True, include_m=True)[:, 2:]
        between = interpolated(self.along, self.original_along, others)
        return np.hstack([self.points, np.where((self.vertex == NEW_VERTEX)[:, None], between, others[self.vertex])])

    def _splice(self, start: int, stop: int, points: Floats, along: Floats) -> None:
        self.points = np.concatenate([self.points[:start], points, self.points[stop:]])
        self.along = np.concatenate([self.along[:start], along, self.along[stop:]])
        self.vertex = np.concatenate([self.vertex[:start], np.full(len(along), NEW_VERTEX), self.vertex[stop:]])
