"""The lines of the old map that lie near the changes, and the stretches of them that a change follows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.ops import substring

from energies.arrays import Bools, Floats, Ints
from roadgraph import context
from roadgraph.changes.applying.polyline import Polyline
from roadgraph.lines import distances_along, interpolated, nearest_points, ranks, single_parts
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.tags import road_tags
from tiler.crs import ground_length

ON_LINE_M = 0.02
"""How far a point that was computed to lie on a line may be from it."""
TOUCHING_M = 1.0
"""A road that ends this near another meets it, though they share no vertex."""
TOLERANCE_M = 5.0
"""How far from a road a reviewer's edit may be, and still mean that road."""

_TAGS = dict.fromkeys(["is_road", "reclassable", "grade_separated", "bridge", "covered"], bool) | {
    "level": int,
    "oneway": int,
    "name": object,
    "classed_by": object,
    "kind": object,
}
# The least share of a segment's length that its shadow on another line has, if it runs along that line.
_ALONGSIDE = 0.8


class LineId(NamedTuple):
    row: int
    """The feature's number in the map."""
    part: int
    """The line's number among the feature's single geometries."""


class Stretch(NamedTuple):
    """A part of an old line, in metres from its start."""

    line: LineId
    start: float
    end: float


@dataclass(frozen=True)
class Ground:
    """Metres near the changes. The map's coordinates are only scaled, so a straight segment stays straight."""

    scale: Floats

    @classmethod
    def around(cls, geometry: np.ndarray, crs: CRS) -> "Ground":
        points = shapely.get_coordinates(geometry)
        if not len(points):
            return cls(np.ones(2))
        middle = np.quantile(points, 0.5, axis=0, method="nearest")
        step = 1e-4 if crs.is_geographic else 10.0
        return cls(np.array([ground_length(middle, middle + step * axis, crs.to_wkt()) / step for axis in np.eye(2)]))

    def in_metres(self, geometry: np.ndarray) -> np.ndarray:
        return np.asarray(shapely.transform(geometry, lambda points: points * self.scale))

    def boxes(self, geometry: np.ndarray, margin_m: float | Floats) -> np.ndarray:
        """Return the bounding box of each geometry with a margin, in the map's CRS."""
        margins = np.reshape(margin_m, (-1, 1)) * np.concatenate([-1 / self.scale, 1 / self.scale])
        return np.asarray(shapely.box(*(shapely.bounds(geometry) + margins).T))


class OldLines:
    """The single lines of the features that touch any of `boxes`, which are in the map's CRS."""

    def __init__(self, table: pd.DataFrame, boxes: np.ndarray, ground: Ground) -> None:
        self.ground = ground
        self.boxes = boxes
        self.table = table
        """A row for each line, with its feature's key and tags."""
        self.ids = [LineId(*each) for each in self.table[["row", "part"]].to_numpy().tolist()]
        self.index_of = {line: index for index, line in enumerate(self.ids)}
        self.in_metres = ground.in_metres(self.table["geometry"].to_numpy())
        self.tree = shapely.STRtree(self.in_metres)
        self.is_road = self.table["is_road"].to_numpy(copy=True)
        self.takes_side_roads = self.is_road & ~self.table["grade_separated"].to_numpy()
        self.on_ground = (self.table["level"] == 0).to_numpy() & ~self.table["covered"].to_numpy()
        self.is_path = self.table["kind"].isin([context.PATH, context.CONSTRUCTION]).to_numpy()
        self.opened: dict[LineId, Polyline] = {}
        """The lines that may have been edited."""

    @classmethod
    def read(cls, features: FeatureStore | None, boxes: np.ndarray, ground: Ground) -> "OldLines":
        return cls(_lines_within(features, shapely.STRtree(boxes)), boxes, ground)

    def within(self, boxes: np.ndarray) -> "OldLines":
        """Return those of these lines that come near the boxes, as they were before any edit."""
        near = np.unique(self.tree.query(self.ground.in_metres(boxes))[1])
        return OldLines(self.table.iloc[near], boxes, self.ground)

    def make_road(self, line: LineId) -> None:
        """Treat a line that gets a road's class as a road from now on."""
        index = self.index_of[line]
        self.is_road[index] = True
        self.takes_side_roads[index] = not self.table["grade_separated"].iat[index]

    def key_of(self, line: LineId) -> str:
        return str(self.table["key"].iat[self.index_of[line]])

    def course_of(self, stretch: Stretch) -> shapely.LineString:
        """Return the stretch as the old map has it, in metres."""
        return substring(self.in_metres[self.index_of[stretch.line]], stretch.start, stretch.end)

    def polyline(self, line: LineId) -> Polyline:
        if line not in self.opened:
            self.opened[line] = Polyline(self.table["geometry"].iat[self.index_of[line]], self.ground.scale)
        return self.opened[line]

    def near(self, point: Floats, distance_m: float) -> Ints:
        """Return the indices of the lines that originally pass within this distance of a point of the map."""
        return np.sort(self.tree.query(shapely.points(point * self.ground.scale), "dwithin", distance=distance_m))

    def followed_by(
        self, line: shapely.LineString, feature: str | None, tolerance_m: float, among: Bools | None = None
    ) -> list[Stretch]:
        """Return the stretches of road that `line` runs along, or none unless they make up nearly all of it.

        A road that the map holds twice gives two stretches. One above or below the named `feature` gives none.
        `among` marks the lines to look at, if not the roads.
        """
        course = shapely.linestrings(shapely.get_coordinates(line) * self.ground.scale)
        near = np.sort(self.tree.query(course, "dwithin", distance=tolerance_m))
        near = near[(self.is_road if among is None else among)[near]]
        levels = self.table["level"].to_numpy()[near]
        own_levels = levels[self.table["key"].to_numpy()[near] == feature]
        found = []
        covered = []
        for index in near[np.isin(levels, own_levels)] if len(own_levels) else near:
            for start, end, points in _alongside(self.in_metres[index], course, tolerance_m):
                found.append(Stretch(self.ids[index], start, end))
                covered.append(shapely.linestrings(points))
        samples = shapely.line_interpolate_point(course, np.linspace(0.025, 0.975, 20), normalized=True)
        whole = shapely.dwithin(samples, shapely.multilinestrings(covered), 2 * tolerance_m).all() if found else False
        return found if whole else []


def _alongside(
    road: shapely.LineString, course: shapely.LineString, tolerance: float
) -> list[tuple[float, float, Floats]]:
    """The start, end and points of each stretch of `road` that `course` runs along."""
    points = shapely.get_coordinates(road)
    along = distances_along(points)
    corners = shapely.get_coordinates(course)
    _, cuts, aside = nearest_points(corners, points)
    cuts = cuts[aside <= tolerance]
    # A cut beside a vertex would leave a stub.
    after = np.clip(np.searchsorted(along, cuts), 1, len(along) - 1)
    cuts = np.unique([*along, *cuts[np.minimum(cuts - along[after - 1], along[after] - cuts) > tolerance]])
    places = interpolated(cuts, along, points)
    feet, _, aside = nearest_points(places, corners)
    close = aside <= 1.5 * tolerance
    follows = close[:-1] & close[1:] & (nearest_points((places[:-1] + places[1:]) / 2, corners)[2] <= tolerance)
    follows &= np.hypot(*np.diff(feet, axis=0).T) >= np.maximum(
        _ALONGSIDE * np.diff(cuts) - tolerance, np.diff(cuts) / 2
    )
    runs = np.flatnonzero(np.diff(follows, prepend=False, append=False)).reshape(-1, 2)
    # The first steps of a road that forks off are within the tolerance too.
    shortest = min(3 * tolerance, course.length / 2, road.length / 2)
    return [(cuts[a], cuts[b], places[a : b + 1]) for a, b in runs if cuts[b] - cuts[a] >= shortest]


def _lines_within(features: FeatureStore | None, boxes: shapely.STRtree) -> pd.DataFrame:
    types = {"row": int, "part": int, "key": object, "geometry": object} | _TAGS
    found = [pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})]
    if features is None:
        return found[0]
    for number in features.parts_near(boxes.geometries):
        batch = features.read(number)
        batch = batch.take(np.unique(boxes.query(batch.geometry, "intersects")[0]))
        parts, owner = single_parts(batch.geometry)
        tags = road_tags(batch.attributes)
        columns = {"row": batch.rows[owner], "part": ranks(np.bincount(owner)), "geometry": parts}
        columns |= {"key": batch.keys[owner]} | {name: getattr(tags, name)[owner] for name in _TAGS}
        lines = pd.DataFrame({name: pd.Series(columns[name], dtype=kind) for name, kind in types.items()})
        found.append(lines[(shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0)])
    return pd.concat(found, ignore_index=True)
