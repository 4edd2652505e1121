"""New roads in the map's frame and CRS, joined to the old roads at vertices that both will share."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from roadgraph.topology import Topology

REACH = 12.0
"""In road widths: how far from a new road the others lie, new or old, on which its joints depend."""

# In road widths: how far a joint moves to reach a junction or a road's end, and to reach any other vertex.
_TO_NODE = 0.8
_TO_VERTEX = 0.15
# Two anchors that meet at one joint would close a sliver this short.
_SLIVER = 1.5
# In road widths: an arrival's bent end, the stretch before it that gives the heading, and how far that is followed.
_BEND = 1.0
_RUN_UP = 2.0
_RUN_ON = 4.0
_PARALLEL = np.cos(np.radians(20))


class Joint(NamedTuple):
    point: Floats
    """In the map's exact coordinates."""
    pixel: Floats
    needs: int
    """The edge whose change puts a road here, or 0."""


class Joints:
    """The points at which new roads join the old `lines`, which the image shows at `pixels`."""

    def __init__(self, lines: np.ndarray, pixels: np.ndarray, needs: Ints, precision: float, road_width: float) -> None:
        self.road_width = road_width
        self._old = Topology.of(lines, precision)
        self._pixels = shapely.get_coordinates(pixels)[self._old.source_of_point]
        self._needs = needs[self._old.line_of_link]
        self._tree = shapely.STRtree(shapely.linestrings(self._pixels[self._old.links]))
        self._nodes = np.flatnonzero(self._old.degree != 2)
        self._node_tree = KDTree(self._pixels[self._nodes])
        self._made: dict[int, list[float]] = defaultdict(list)

    def run_in(self, polyline: Floats) -> Floats:
        """Return `polyline` with its last stretch carried straight on to a straight old road.

        Thinning bends a skew arrival until it is square, which leaves a hook and puts the junction out of place.
        """
        line = shapely.linestrings(polyline)
        bend = _BEND * self.road_width
        run_up = _RUN_UP * self.road_width
        if line.length < 2 * bend + run_up:
            return polyline
        back, start = shapely.get_coordinates(shapely.line_interpolate_point(line, [-bend - run_up, -bend]))
        ray = shapely.linestrings([start, start + (start - back) * _RUN_ON / _RUN_UP])
        near = self._tree.query(ray, "dwithin", distance=self.road_width)
        hits = shapely.get_coordinates(shapely.intersection(self._tree.geometries[near], ray))
        vertices = self._old.links[near]
        steps = np.vstack([start - back, np.diff(self._pixels[vertices], axis=1)[:, 0]])
        headings = steps / np.hypot(*steps.T)[:, None]
        parallel = np.abs(headings @ headings.T) > _PARALLEL
        # At an end, a corner or a junction of the old roads, the nearest point is the better guess.
        plain = parallel[1:, 1:].all() and self._node_tree.query(polyline[-1])[0] > _SLIVER * self.road_width
        if not len(hits) or not plain or parallel[0, 1:].any():
            return polyline
        along = np.cumsum([0, *np.hypot(*np.diff(polyline, axis=0).T)])
        return np.vstack([polyline[along < line.length - bend], start, hits[np.hypot(*(hits - start).T).argmin()]])

    def touch(self, pixel: Floats) -> bool:
        return len(self._tree.query(shapely.points(pixel), "dwithin", distance=1)) > 0

    def nearest(self, pixel: Floats) -> Joint:
        """Return the joint for a road that ends at `pixel`: a junction if one is near, or else the nearest point."""
        link = int(self._tree.query_nearest(shapely.points(pixel)).min())
        vertices = self._old.links[link]
        start, end = self._pixels[vertices]
        length = float(np.hypot(*(end - start)))
        along = float(np.clip((pixel - start) @ (end - start) / length, 0, length))
        needs = int(self._needs[link])
        distance, node = self._node_tree.query(start + (end - start) * along / length)
        if distance <= _TO_NODE * self.road_width:
            return Joint(self._old.points[self._nodes[node]], self._pixels[self._nodes[node]], needs)
        # Joints already made count as junctions, so that a road which crosses does so at one point.
        stops = [(0.0, _TO_VERTEX), (length, _TO_VERTEX), *((made, _TO_NODE) for made in self._made[link])]
        if reachable := [stop for stop, pull in stops if abs(stop - along) <= pull * self.road_width]:
            along = min(reachable, key=lambda stop: abs(stop - along))
        else:
            self._made[link].append(along)
        first, last = self._old.points[vertices]
        point = last if along == length else first + (last - first) * (along / length)
        return Joint(point, start + (end - start) * (along / length), needs)


def joined(roads: pd.DataFrame, joints: Joints | None, from_image: Callable[[Floats], Floats]) -> pd.DataFrame:
    """Return the rows of `NEW_ROADS` with their `geometry` in the map's CRS, and their `needs` as text.

    Rows of which joining leaves nothing are dropped.
    """
    polylines = [shapely.get_coordinates(line) for line in roads["pixels"]]
    anchored = roads[["starts_on_old", "ends_on_old"]].to_numpy() & (joints is not None)
    if joints:
        polylines = _run_in(polylines, anchored, joints)
    # In one call, as each has a high fixed cost.
    in_map = np.split(
        from_image(np.concatenate(polylines)), np.cumsum([len(each) for each in polylines[:-1]], dtype=int)
    )
    joint_at: dict[tuple[float, ...], Joint] = {}
    slivers: set[frozenset[tuple[float, ...]]] = set()
    rows = []
    for pixels, points, sides, way_in in zip(polylines, in_map, anchored, roads["needs"], strict=True):
        vertices = np.hstack([pixels, points])
        needs = {way_in}
        for side in np.array([0, -1])[sides]:
            assert joints is not None
            if (end := tuple(pixels[side])) not in joint_at:
                joint_at[end] = joints.nearest(pixels[side])
            joint = joint_at[end]
            needs.add(joint.needs)
            # An end that is on the old road gives way, or the new road would run along that one to its joint.
            vertices = np.delete(vertices, side, axis=0) if joints.touch(pixels[side]) else vertices
            vertices = np.insert(vertices, len(vertices) if side else 0, [*joint.pixel, *joint.point], axis=0)
        is_wanted = True
        if joints and sides.any() and shapely.linestrings(pixels).length < _SLIVER * joints.road_width:
            ends = frozenset(map(tuple, vertices[[0, -1], 2:]))
            is_wanted = len(ends) > 1 and ends not in slivers
            slivers.add(ends)
        lines = shapely.remove_repeated_points(shapely.linestrings([vertices[:, :2], vertices[:, 2:]]))
        rows.append((*lines, ",".join(map(str, sorted(needs - {0}))), is_wanted and lines[0].length > 0))
    pixels, geometry, needed, wanted = zip(*rows, strict=True)
    return roads.assign(pixels=np.array(pixels), geometry=np.array(geometry), needs=needed)[list(wanted)]


def _run_in(polylines: list[Floats], anchored: Bools, joints: Joints) -> list[Floats]:
    """An end that new roads share must stay where it is."""
    sharing = Counter(tuple(end) for polyline in polylines for end in polyline[[0, -1]])
    straightened = []
    for polyline, sides in zip(polylines, anchored, strict=True):
        for is_anchored in sides:
            polyline = polyline[::-1]
            if is_anchored and sharing[tuple(polyline[-1])] == 1:
                polyline = joints.run_in(polyline)
        straightened.append(polyline)
    return straightened
