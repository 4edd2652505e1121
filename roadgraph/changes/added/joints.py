"""New roads in the map's frame and CRS, joined to the old roads at vertices that both will share."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints, unit
from roadgraph.lines import distances_along, interpolated
from roadgraph.topology import Topology

REACH = 12.0
"""In road widths: how far from a new road the others lie, new or old, on which its joints depend."""

# In road widths: how far a joint moves to reach a junction or a road's end, and to reach any other vertex.
_TO_NODE = 0.8
_TO_VERTEX = 0.15
# Two anchors that meet at one joint would close a sliver this short.
_SLIVER = 1.5
# In road widths: the stretch that gives an arrival's bearing, and how far back and ahead of its end that is followed.
_RUN_UP = 1.5
_RUN_ON = (-1.0, 4.0)
# In road widths: an old road that is missed by this little is met.
_GRAZING = 0.3
# A road that arrives more gently merges, and one that meets a dead end more nearly head on continues it.
_MERGES = np.cos(np.radians(25))
_CONTINUES = np.cos(np.radians(40))
# An old road that turns more sharply than this is often a junction that lacks an arm.
_CORNER = np.cos(np.radians(55))
# In road widths: how far off a dead end that is continued may lie, and the least and the most length of a merge.
_TO_DEAD_END = 2.0
_MERGE = (2.0, 5.0)
# An end that must move aside takes this many times as much of its road along.
_EASING = 8.0
# In road widths.
_TOLERANCE = 0.07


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
        self._nodes = np.flatnonzero((self._old.degree != 2) | self._are_corners())
        self._node_tree = KDTree(self._pixels[self._nodes])
        self._made: dict[int, list[float]] = defaultdict(list)

    def arrival(self, polyline: Floats) -> tuple[Floats, Joint]:
        """Return a line that stops at the kerb of an old road carried on to a joint, which is then its last point."""
        along = distances_along(polyline)
        end = polyline[-1]
        bearing = unit(end - interpolated(along[-1] - _RUN_UP * self.road_width, along, polyline))
        if (continued := self._dead_end_ahead(end, bearing)) is not None:
            joint = self.nearest(self._pixels[continued[0]])
            return self._blended(polyline, joint.pixel, continued[1]), joint
        start, stop = self._pixels[self._old.links[self._nearest_link(end)]]
        heading = unit(stop - start) * np.sign((stop - start) @ bearing)
        if heading @ bearing > _MERGES:
            aside = (end - start) - (end - start) @ heading * heading
            closing = max(-bearing @ unit(aside), 1e-3)
            ahead = np.clip(1.5 * np.hypot(*aside) / closing, *np.multiply(_MERGE, self.road_width))
            if self.touch(merge := end - aside + ahead * heading, self.road_width / 2):
                joint = self.nearest(self._first_node(end - _RUN_UP * self.road_width * bearing, merge))
                if (joint.pixel - end) @ bearing < self.road_width:
                    return self.eased(polyline, joint.pixel), joint
                return self._blended(polyline, joint.pixel, unit(3 * heading + bearing)), joint
        ray = shapely.linestrings(end + np.outer(_RUN_ON, bearing) * self.road_width)
        near = self._tree.geometries[self._tree.query(ray, "dwithin", distance=_GRAZING * self.road_width)]
        misses = shapely.distance(near, ray).round(3)
        hits = shapely.get_coordinates(shapely.shortest_line(near[misses == misses.min(initial=np.inf)], ray))[::2]
        hit = hits[np.hypot(*(hits - end).T).argmin()] if len(hits) else end
        joint = self.nearest(self._first_node(end, hit) if (hit - end) @ bearing > 0 else hit)
        return self.eased(polyline, joint.pixel), joint

    def eased(self, polyline: Floats, target: Floats) -> Floats:
        """Return the line run on or cut back to `target`. If that lies aside, it swings there without a hook."""
        along = distances_along(polyline)
        bearing = unit(polyline[-1] - interpolated(along[-1] - _RUN_UP * self.road_width, along, polyline))
        onward = (target - polyline[-1]) @ bearing
        aside = target - polyline[-1] - onward * bearing
        length = max(along[-1] + onward, 1e-6)
        easing = min(max(_EASING * np.hypot(*aside), self.road_width), length)
        places = np.union1d(along[:-1][along[:-1] < length - self.road_width / 2], [0, min(length - easing, along[-1])])
        points = interpolated(places, along, polyline) + np.outer(np.maximum(1 - (length - places) / easing, 0), aside)
        return self._with_tail(points[places < length - easing], np.vstack([points[places >= length - easing], target]))

    def touch(self, pixel: Floats, distance: float) -> bool:
        return len(self._tree.query(shapely.points(pixel), "dwithin", distance=distance)) > 0

    def nearest(self, pixel: Floats) -> Joint:
        """Return the joint for a road that ends at `pixel`: a junction if one is near, or else the nearest point."""
        link = self._nearest_link(pixel)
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

    def _are_corners(self) -> Bools:
        links = self._old.links
        headings = unit(np.diff(self._pixels[links], axis=1)[:, 0])
        outwards = np.zeros_like(self._pixels)
        np.add.at(outwards, links[:, 0], headings)
        np.add.at(outwards, links[:, 1], -headings)
        # Two unit vectors that turn by an angle add up to the square root of 2 − 2 cos of it.
        return np.asarray((outwards**2).sum(axis=1) > 2 - 2 * _CORNER)

    def _first_node(self, start: Floats, stop: Floats) -> Floats:
        """The first junction or corner that a road passes on its way from `start`, or else `stop`."""
        way = shapely.linestrings([start, stop])
        nodes = self._node_tree.data[
            self._node_tree.query_ball_point(stop, way.length + self.road_width, return_sorted=True)
        ]
        passed = nodes[shapely.dwithin(shapely.points(nodes), way, _TO_NODE * self.road_width)]
        return np.asarray(passed[np.hypot(*(passed - start).T).argmin()]) if len(passed) else stop

    def _nearest_link(self, pixel: Floats) -> int:
        return int(self._tree.query_nearest(shapely.points(pixel)).min())

    def _dead_end_ahead(self, end: Floats, bearing: Floats) -> tuple[int, Floats] | None:
        """The vertex at which an old road stops that this one runs on into, and that road's bearing from there."""
        distance, node = self._node_tree.query(end)
        if distance > _TO_DEAD_END * self.road_width or self._old.degree[vertex := int(self._nodes[node])] != 1:
            return None
        link = self._old.links[(self._old.links == vertex).any(axis=1)][0]
        heading = unit(self._pixels[link[link != vertex][0]] - self._pixels[vertex])
        aside = abs((self._pixels[vertex] - end) @ (bearing[::-1] * [1, -1]))
        return (vertex, heading) if heading @ bearing > _CONTINUES and aside < 0.5 * self.road_width else None

    def _blended(self, polyline: Floats, target: Floats, heading: Floats) -> Floats:
        """The line with its last stretch replaced by a curve that reaches `target` with this `heading`."""
        along = distances_along(polyline)
        back = along[-1] - min(_MERGE[0] * self.road_width + np.hypot(*(target - polyline[-1])) / 2, along[-1] / 2)
        before, start = interpolated(np.array([back - self.road_width, back]), along, polyline)
        span = np.hypot(*(target - start))
        curve = CubicHermiteSpline([0, 1], [start, target], [span * unit(start - before), span * heading])
        return self._with_tail(polyline[along < back], np.vstack([curve(np.linspace(0, 1, 12)[:-1]), target]))

    def _with_tail(self, head: Floats, tail: Floats) -> Floats:
        """The `head` of a line with a new `tail`, of which only the vertices stay that make a difference."""
        points = np.vstack([head, tail])
        # A turning loop ends on a vertex of its own line.
        stays = max(np.flatnonzero((points[:-1] == points[0]).all(axis=1)).max(), len(head) - 2)
        if len(points) - stays < 3:
            return points
        simpler = shapely.simplify(shapely.linestrings(points[stays:]), _TOLERANCE * self.road_width)
        return np.vstack([points[:stays], shapely.get_coordinates(simpler)])


def joined(roads: pd.DataFrame, joints: Joints | None, from_image: Callable[[Floats], Floats]) -> pd.DataFrame:
    """Return the rows of `NEW_ROADS` with their `geometry` in the map's CRS, and their `needs` as text.

    Rows of which joining leaves nothing are dropped.
    """
    polylines = [shapely.get_coordinates(line) for line in roads["pixels"]]
    anchored = roads[["starts_on_old", "ends_on_old"]].to_numpy() & (joints is not None)
    ends: list[dict[int, Joint]] = [{} for _ in polylines]
    if joints:
        polylines, ends = _arrivals(polylines, anchored, joints)
    # In one call, as each has a high fixed cost.
    in_map = np.split(
        from_image(np.concatenate(polylines)), np.cumsum([len(each) for each in polylines[:-1]], dtype=int)
    )
    slivers: set[frozenset[tuple[float, ...]]] = set()
    rows = []
    for pixels, points, own, road in zip(polylines, in_map, ends, roads.itertuples(), strict=True):
        for side, joint in own.items():
            points[side] = joint.point
        needs = {road.needs, *(joint.needs for joint in own.values())}
        is_wanted = True
        if joints and own and road.pixels.length < _SLIVER * joints.road_width:
            tips = frozenset(map(tuple, points[[0, -1]]))
            is_wanted = len(tips) > 1 and tips not in slivers
            slivers.add(tips)
        lines = shapely.remove_repeated_points(shapely.linestrings([pixels, points]))
        rows.append((*lines, ",".join(map(str, sorted(needs - {0}))), is_wanted and lines[0].length > 0))
    pixels, geometry, needed, wanted = zip(*rows, strict=True)
    return roads.assign(pixels=np.array(pixels), geometry=np.array(geometry), needs=needed)[list(wanted)]


def _arrivals(polylines: list[Floats], anchored: Bools, joints: Joints) -> tuple[list[Floats], list[dict[int, Joint]]]:
    """The lines carried on to their joints, and those by side. New roads that share an end share its joint."""
    sharing = Counter(tuple(end) for polyline in polylines for end in polyline[[0, -1]])
    shared: dict[tuple[float, ...], Joint] = {}
    carried_on, ends = [], []
    for polyline, sides in zip(polylines, anchored, strict=True):
        own = {}
        for side in (0, -1):
            polyline = polyline[::-1]
            if sides[side] and sharing[end := tuple(polyline[-1])] == 1:
                polyline, own[side] = joints.arrival(polyline)
            elif sides[side]:
                own[side] = shared[end] = shared.get(end) or joints.nearest(polyline[-1])
                polyline = joints.eased(polyline, own[side].pixel)
        carried_on.append(polyline)
        ends.append(own)
    return carried_on, ends
