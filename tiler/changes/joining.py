"""New centrelines in the map's frame and CRS, joined to the old roads at vertices that both will share."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely

from energies.arrays import Bools, Floats
from tiler.crs import moved
from tiler.grid import Grid
from tiler.maps.placed import PlacedMap
from tiler.network.centrelines import Centreline
from tiler.offsets import OffsetField

# In road widths: how far a joint moves to reach a junction or a road's end, and to reach any other vertex.
_TO_NODE, _TO_VERTEX = 0.6, 0.15
# Two anchors that meet at one joint would close a sliver this short.
_SLIVER = 1.5


class Joints:
    """The points of the kept old roads at which new roads join them, in the map's exact coordinates."""

    def __init__(self, old: PlacedMap, kept: Bools, road_width: float) -> None:
        self._old, self.road_width = old, road_width
        self._links = old.topology.links[kept[old.pieces.chain_of_link]]
        self._tree = shapely.STRtree(shapely.linestrings(old.pixels[self._links]))
        self._nodes = np.bincount(self._links.ravel(), minlength=len(old.pixels)) != 2
        self._made: dict[int, list[float]] = defaultdict(list)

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
    lines: Sequence[Centreline], grid: Grid, offsets: OffsetField, crs: str, joints: Joints | None
) -> np.ndarray:
    """One geometry for each line, which is empty where joining left nothing of it."""
    if not lines:
        return np.empty(0, object)
    cuts = np.cumsum([len(line.points) for line in lines[:-1]], dtype=int)
    pixels = offsets.onto_map(np.concatenate([line.points for line in lines]))
    courses = np.split(moved(grid.to_world(pixels), grid.crs, crs), cuts)
    joint_of: dict[tuple[float, ...], Floats] = {}
    placed, short = [], set()
    for line, own, course in zip(lines, np.split(pixels, cuts), courses, strict=True):
        for side in (0, -1):
            if joints and line.anchored[side]:
                if (key := tuple(own[side])) not in joint_of:
                    joint_of[key] = joints.nearest(own[side])
                course = np.insert(course, len(course) if side else 0, joint_of[key], axis=0)
        if joints and any(line.anchored) and shapely.linestrings(own).length < _SLIVER * joints.road_width:
            if len(ends := frozenset(map(tuple, course[[0, -1]]))) == 1 or ends in short:
                placed.append(shapely.LineString())
                continue
            short.add(ends)
        placed.append(shapely.remove_repeated_points(shapely.linestrings(course)))
    return np.array(placed, object)
