"""Arrays of lines: their parts, points along them, and their pixels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numba
import numpy as np
import shapely
from scipy import ndimage

from energies.arrays import Bools, Floats, Ints, true_pixels
from roadgraph.topology import distinct_rows
from tiler.grid import Window

BLOCK = 512


def single_parts(geometry: np.ndarray) -> tuple[np.ndarray, Ints]:
    parts, index = shapely.get_parts(geometry, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        index = index[inner]
    return parts, index


def line_parts(geometry: np.ndarray) -> tuple[np.ndarray, Ints]:
    """The single lines that have a length, and the index in `geometry` that each came from."""
    parts, index = single_parts(geometry)
    wanted = (shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0)
    return parts[wanted], index[wanted]


@dataclass(frozen=True)
class LinePoints:
    """Evenly spaced points along lines, each in the middle of the stretch that it stands for."""

    points: Floats
    line: Ints
    stretch: Floats

    @classmethod
    def along(cls, lines: np.ndarray, spacing: float) -> "LinePoints":
        lengths = shapely.length(lines)
        counts = point_counts(lengths, spacing)
        line = np.repeat(np.arange(len(lines), dtype=np.int32), counts)
        stretch = (lengths / counts)[line]
        return cls(points_at(lines, line, (ranks(counts) + 0.5) * stretch), line, stretch)


def point_counts(lengths: Floats, spacing: float) -> Ints:
    return np.asarray(np.maximum(np.round(lengths / spacing), 1), int)


def ranks(counts: Ints) -> Ints:
    """0 … count − 1 for each count, in one array."""
    return np.asarray(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))


def points_at(lines: np.ndarray, line: Ints, distance: Floats) -> Floats:
    """`line_interpolate_point` without a geometry object for each point."""
    if not len(line):
        return np.empty((0, 2))
    coordinates, owner = shapely.get_coordinates(lines, return_index=True)
    # All lines on one axis, a unit apart.
    steps = np.where(owner[1:] == owner[:-1], np.hypot(*np.diff(coordinates, axis=0).T), 1.0)
    axis = np.concatenate([[0], np.cumsum(steps)])
    places = axis[np.searchsorted(owner, np.arange(len(lines)))][line] + distance
    return np.column_stack([np.interp(places, axis, values) for values in coordinates.T])


def distances_along(points: Floats) -> Floats:
    """Return the distance of each point from the first, along the line through them."""
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def interpolated(at: float | Floats, along: Floats, values: Floats) -> Floats:
    """Return `values`, which have a row for each of `along`, at other distances."""
    return np.stack([np.interp(at, along, column) for column in values.T], axis=-1)


def segments_of(lines: np.ndarray) -> tuple[np.ndarray, Floats, Ints]:
    """Return the straight segments of the lines, the unit direction of each, and the line that it is of."""
    points, owner = shapely.get_coordinates(lines, return_index=True)
    steps = np.diff(points, axis=0)
    lengths = np.hypot(*steps.T)
    first = np.flatnonzero((np.diff(owner) == 0) & (lengths > 0))
    segments = shapely.linestrings(np.stack([points[first], points[first + 1]], axis=1))
    return segments, steps[first] / lengths[first, None], owner[first]


def nearest_points(points: Floats, polyline: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the point of `polyline` that is nearest to each of the `points`, how far along it, and how far away.

    Shapely looks at every segment for every point.
    """
    segments = shapely.linestrings(np.stack([polyline[:-1], polyline[1:]], axis=1))
    point, segment = shapely.STRtree(segments).query_nearest(shapely.points(points))
    first = np.full(len(points), len(segments))
    np.minimum.at(first, point, segment)
    steps = np.diff(polyline, axis=0)
    lengths = np.hypot(*steps.T)
    shares = np.clip(((points - polyline[first]) * steps[first]).sum(axis=1) / (lengths[first] ** 2 + 1e-30), 0, 1)
    feet = polyline[first] + shares[:, None] * steps[first]
    return feet, (np.cumsum(lengths) - lengths)[first] + shares * lengths[first], np.hypot(*(feet - points).T)


def headings_near(lines: np.ndarray, points: Floats) -> Floats:
    """The unit direction of each line where it comes nearest to its point, over a few pixels."""
    at = shapely.line_locate_point(lines, shapely.points(points))
    before, after = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, np.maximum(at + step, 0))) for step in (-4, 4)
    )
    return np.asarray((after - before) / (np.hypot(*(after - before).T)[:, None] + 1e-9))


class Roads(Protocol):
    """Road lines in pixel coordinates, from which each window takes only its own. It can be sent to a worker."""

    def near(self, window: Window) -> np.ndarray:
        """Return the whole lines that touch `window`, always in the same order."""

    def length_by_block(self, extent: Window) -> dict[Window, float]:
        """Return the pixels of road in each square of `BLOCK` pixels of `extent` that has any."""


@dataclass(frozen=True)
class LineIndex:
    """`Roads` that are held in memory."""

    lines: np.ndarray

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.lines)

    def near(self, window: Window) -> np.ndarray:
        """Whole lines: one that was cut would be drawn differently from tile to tile."""
        return self.lines[np.sort(self._tree.query(window.box, "intersects"))]

    def length_by_block(self, extent: Window) -> dict[Window, float]:
        samples = LinePoints.along(self.lines, 32.0)
        groups = by_block(samples.points, extent, BLOCK)
        return {block.aligned(BLOCK): float(samples.stretch[group].sum()) for block, group in groups.items()}


NO_ROADS = LineIndex(np.empty(0, object))


def by_block(points: np.ndarray, extent: Window, size: int) -> dict[Window, Ints]:
    """The indices of the points in each block of the lattice."""
    inside = np.flatnonzero(extent.holds(points)).astype(np.int32)
    cells = (points[inside] // size).astype(np.int32, copy=False)
    first, number = distinct_rows(cells)
    groups = np.split(inside[np.argsort(number, kind="stable")], np.cumsum(np.bincount(number))[:-1])
    blocks = (Window(y * size, x * size, (y + 1) * size, (x + 1) * size) & extent for x, y in cells[first].tolist())
    return dict(zip(blocks, groups, strict=False))


def drawn(lines: np.ndarray, window: Window) -> Bools:
    """The pixels that the lines pass through, connected at least by their corners."""
    points = shapely.get_coordinates(shapely.segmentize(lines, 0.7))
    pixels = np.floor(points[window.holds(points)]).astype(int)
    raster = np.zeros(window.shape, bool)
    raster[pixels[:, 1] - window.top, pixels[:, 0] - window.left] = True
    return raster


def distance_to(lines: np.ndarray, window: Window, limit: int) -> Floats:
    """Pixels to the nearest line, at most `limit`."""
    outer = window.grown(limit)
    raster = drawn(lines, outer)
    if not raster.any():
        return np.full(window.shape, limit, np.float32)
    return np.minimum(ndimage.distance_transform_edt(~raster)[window.within(outer)], limit).astype(np.float32)


def painted(lines: np.ndarray, window: Window, radius: float) -> Bools:
    """The pixels within `radius` of a line. For a small radius it is several times faster than `distance_to`."""
    margin = int(radius)
    rows, columns = true_pixels(drawn(lines, window.grown(margin)))
    raster = np.zeros(window.grown(2 * margin).shape, bool)
    _stamp(raster, rows + margin, columns + margin, disc(radius))
    return raster[window.within(window.grown(2 * margin))]


@numba.njit(cache=True, nogil=True)
def _stamp(raster: Bools, rows: Ints, columns: Ints, steps: Ints) -> None:
    for pixel in range(len(rows)):
        for step in range(len(steps)):
            raster[rows[pixel] + steps[step, 0], columns[pixel] + steps[step, 1]] = True


def disc(radius: float) -> Ints:
    """The (row, column) steps that go no farther than `radius`."""
    steps = np.argwhere(np.ones((2 * int(radius) + 1,) * 2)) - int(radius)
    return np.asarray(steps[np.hypot(*steps.T) <= radius])
