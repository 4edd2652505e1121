"""New centrelines in the map's frame and CRS, joined to the old roads at vertices that both will share."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import shapely

from energies.arrays import Bools, Floats
from roadgraph.maps.placed import PlacedMap
from roadgraph.tracing.centrelines import Centreline
from tiler.crs import moved
from tiler.grid import Grid
from tiler.registration import Registration

# In road widths: how far a joint moves to reach a junction or a road's end, and to reach any other vertex.
_TO_NODE = 0.6
_TO_VERTEX = 0.15
# Two anchors that meet at one joint would close a sliver this short.
_SLIVER = 1.5
# In road widths: an arrival's bent end, the stretch before it that gives the heading, and how far that is followed.
_BEND = 1.0
_RUN_UP = 2.0
_RUN_ON = 4.0
_PARALLEL = np.cos(np.radians(20))


class Joints:
    """The points of the kept old roads at which new roads join them, in the map's exact coordinates."""

    def __init__(self, old: PlacedMap, kept: Bools, road_width: float) -> None:
        self._old = old
        self.road_width = road_width
        self._links = old.topology.links[kept[old.pieces.chain_of_link]]
        self._tree = shapely.STRtree(shapely.linestrings(old.pixels[self._links]))
        self._nodes = np.bincount(self._links.ravel(), minlength=len(old.pixels)) != 2
        self._made: dict[int, list[float]] = defaultdict(list)

    def run_in(self, polyline: Floats) -> Floats:
        """`polyline`, with its last stretch carried straight on to a straight old road.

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
        steps = np.vstack([start - back, np.diff(self._old.pixels[self._links[near]], axis=1)[:, 0]])
        headings = steps / np.hypot(*steps.T)[:, None]
        parallel = np.abs(headings @ headings.T) > _PARALLEL
        vertices = self._links[near]
        to_nodes = np.hypot(*(self._old.pixels[vertices[self._nodes[vertices]]] - polyline[-1]).T)
        # At an end, a corner or a junction of the old roads, the nearest point is the better guess.
        plain = parallel[1:, 1:].all() and (to_nodes > _SLIVER * self.road_width).all()
        if not len(hits) or not plain or parallel[0, 1:].any():
            return polyline
        along = np.cumsum([0, *np.hypot(*np.diff(polyline, axis=0).T)])
        return np.vstack([polyline[along < line.length - bend], start, hits[np.hypot(*(hits - start).T).argmin()]])

    def touch(self, point: Floats) -> bool:
        return len(self._tree.query(shapely.points(point), "dwithin", distance=1)) > 0

    def nearest(self, point: Floats) -> Floats:
        link = int(self._tree.query_nearest(shapely.points(point)).min())
        vertices = self._links[link]
        start, end = self._old.pixels[vertices]
        length = float(np.hypot(*(end - start)))
        along = float(np.clip((point - start) @ (end - start) / length, 0, length))
        # Joints already made count as junctions, so that a road which crosses does so at one point.
        pulls = np.where(self._nodes[vertices], _TO_NODE, _TO_VERTEX)
        stops = [(0.0, pulls[0]), (length, pulls[1]), *((made, _TO_NODE) for made in self._made[link])]
        reachable = [stop for stop, pull in stops if abs(stop - along) <= pull * self.road_width]
        if reachable:
            along = min(reachable, key=lambda stop: abs(stop - along))
        else:
            self._made[link].append(along)
        first, last = self._old.topology.points[vertices]
        return np.asarray(last if along == length else first + (last - first) * (along / length))


def in_map_frame(
    lines: Sequence[Centreline], grid: Grid, registration: Registration, crs: str, joints: Joints | None
) -> np.ndarray:
    """One geometry for each line, which is empty where joining left nothing of it."""
    if not lines:
        return np.empty(0, object)
    pixels = _moved_together([line.points for line in lines], registration.onto_map)
    if joints:
        pixels = _run_in(lines, pixels, joints)
    polylines = _moved_together(pixels, lambda points: moved(grid.to_world(points), grid.crs, crs))
    joint_of: dict[tuple[float, ...], Floats] = {}
    placed = []
    short = set()
    for line, own, polyline in zip(lines, pixels, polylines, strict=True):
        for side in (0, -1):
            if joints and line.anchored[side]:
                if (key := tuple(own[side])) not in joint_of:
                    joint_of[key] = joints.nearest(own[side])
                # An end that is on the old road gives way, or the new road would run along that one to its joint.
                polyline = np.delete(polyline, side, axis=0) if joints.touch(own[side]) else polyline
                polyline = np.insert(polyline, len(polyline) if side else 0, joint_of[key], axis=0)
        if joints and any(line.anchored) and shapely.linestrings(own).length < _SLIVER * joints.road_width:
            if len(ends := frozenset(map(tuple, polyline[[0, -1]]))) == 1 or ends in short:
                placed.append(shapely.LineString())
                continue
            short.add(ends)
        placed.append(shapely.remove_repeated_points(shapely.linestrings(polyline)))
    return np.array(placed, object)


def _run_in(lines: Sequence[Centreline], polylines: list[Floats], joints: Joints) -> list[Floats]:
    """An end that new roads share must stay where it is."""
    sharing = Counter(tuple(end) for polyline in polylines for end in polyline[[0, -1]])
    straightened = []
    for line, polyline in zip(lines, polylines, strict=True):
        for anchored in line.anchored:
            polyline = polyline[::-1]
            if anchored and sharing[tuple(polyline[-1])] == 1:
                polyline = joints.run_in(polyline)
        straightened.append(polyline)
    return straightened


def _moved_together(polylines: list[Floats], move: Callable[[Floats], Floats]) -> list[Floats]:
    """In one call, as each has a high fixed cost."""
    return np.split(
        move(np.concatenate(polylines)), np.cumsum([len(polyline) for polyline in polylines[:-1]], dtype=int)
    )
