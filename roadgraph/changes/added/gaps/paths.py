"""Closing a gap from a dead end along the likeliest path, to a road that is otherwise a long way round."""

import heapq
import math
from dataclasses import dataclass
from itertools import compress

import numba
import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from roadgraph.changes.added.gaps.ends import Ends, cheapest_at_ends
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.added.tracing import Surroundings
from roadgraph.changes.rules import Rules, Tracing
from roadgraph.lines import LineIndex, LinePoints, by_block, drawn
from roadgraph.profiles import Rasters
from tiler.grid import Window

_DETOUR = 3.0
# Doubt for each road width of length, however clear the road: of two paths the shorter wins.
_LENGTH_COST = 0.3
_TURN_COST = 2.0
# In road widths: how far ahead of an old end a new road starts, and how near two lines on one paving lie.
_AHEAD = 0.8
_SAME_PAVING = 0.6
# In road widths. Any path is near a road for a little way at each of its ends.
_MOST_BESIDE = 2.5
_BLOCK = 1024
# In pixels: as far as a new road can stop short of the old one that it joins.
_ANCHOR_REACH = 40


@dataclass(frozen=True)
class GapPath:
    cost: float
    path: Skeleton


def with_gap_paths(
    skeleton: Skeleton, old_ends: Ends, searched: Window, old_roads: np.ndarray, rasters: Rasters, tracing: Tracing
) -> Skeleton:
    """Return the skeleton with a path from each dead end in `searched` that finds one."""
    rules = tracing.rules
    new_ends = Ends.of(skeleton.chains, skeleton.points, skeleton.loose)
    old_ends = old_ends[~_are_carried_on(old_ends, skeleton, tracing.road_width)]
    ends = new_ends + old_ends
    budgets = np.repeat([rules.gap_cost, rules.old_gap_cost], [len(new_ends), len(old_ends)])
    index = LineIndex(old_roads)
    found: dict[int, GapPath] = {}
    for own in by_block(ends.points, searched, _BLOCK).values():
        window = Window.around(*ends.points[own].min(axis=0), *ends.points[own].max(axis=0))
        window = window.grown(_reach_of(rules, tracing.road_width) + _ANCHOR_REACH)
        around = Surroundings(window, rasters.log_odds.read(window), index.near(window), tracing.road_width)
        in_block = find_gap_paths(ends[own], budgets[own], skeleton.within(window), around, rules)
        found |= {int(own[number]): path for number, path in in_block.items()}
    if not found:
        return skeleton
    # An end at which a cheaper path arrives is a dead end no longer.
    starts = np.array(sorted(found, key=lambda end: (found[end].cost, *ends.points[end])))
    gaps, reached = KDTree(ends.points[starts]).query([found[end].path.points[-1] for end in starts])
    links = np.column_stack([starts, np.where(gaps <= 2 * tracing.road_width, starts[reached], starts)])
    wanted = cheapest_at_ends(links, np.array([found[end].cost for end in starts]), ends)[:, 0]
    paths = [found[end].path for end in starts[wanted]]
    roads = np.concatenate([old_roads, skeleton.chains.lines(skeleton.points)])
    return Skeleton.joined([skeleton, *compress(paths, ~_are_doubles(paths, roads, tracing.road_width))])


def _are_carried_on(old_ends: Ends, skeleton: Skeleton, road_width: float) -> Bools:
    """Where a new road starts straight ahead of an old one's end, that is no dead end."""
    anchors = skeleton.points[skeleton.vertices["anchored"]]
    ahead = old_ends.points + _AHEAD * road_width * old_ends.headings
    return np.asarray(KDTree(anchors).query(ahead)[0] < _AHEAD * road_width)


def _are_doubles(paths: list[Skeleton], roads: np.ndarray, road_width: float) -> Bools:
    """Which paths run on the paving of a road that is there already, or of a path before them in the list."""
    lines = np.array([shapely.linestrings(path.points) for path in paths], object)
    samples = LinePoints.along(lines, 1.0)
    points = shapely.points(samples.points)
    point, other = shapely.STRtree([*lines, *roads]).query(points, "dwithin", distance=_SAME_PAVING * road_width)
    beside = np.unique(point[(other < samples.line[point]) | (other >= len(lines))])
    return np.bincount(samples.line[beside], minlength=len(paths)) > _MOST_BESIDE * road_width


def find_gap_paths(
    ends: Ends, budgets: Floats, skeleton: Skeleton, around: Surroundings, rules: Rules
) -> dict[int, GapPath]:
    """Return, by its number, the path of each end that has one within its budget. `around` holds their reach."""
    search = _Search(skeleton, around, rules)
    found = {
        number: search.path_from(ends.points[number], ends.headings[number], budgets[number])
        for number in range(len(ends))
    }
    found = {number: each for number, each in found.items() if len(each[1]) > 1}
    if not found:
        return {}
    pixels = np.concatenate([path for _, path in found.values()])
    vertices = around.describe(pixels, np.zeros(len(pixels)))
    # Anchored only where it ends on an old road, so that a short gap between two old roads is closed too.
    vertices["anchored"] = vertices["clearance"] == 0
    parts = np.split(vertices, np.cumsum([len(path) for _, path in found.values()])[:-1])
    return {number: GapPath(found[number][0], Skeleton.path(part)) for number, part in zip(found, parts, strict=True)}


def _reach_of(rules: Rules, road_width: float) -> int:
    """How far around a dead end its search looks. The way round must be seen too."""
    return math.ceil(2 * rules.gap * road_width)


class _Search:
    """The roads of a window as pixels, and what a step costs between them."""

    def __init__(self, skeleton: Skeleton, around: Surroundings, rules: Rules) -> None:
        self._around = around
        self._reach = _reach_of(rules, around.road_width)
        self._origin = around.window.origin.astype(int)
        self._roads = drawn(around.old_roads, around.window)
        self._roads[*(skeleton.vertices["pixel"] - self._origin).T[::-1]] = True
        self._routes = self._roads | drawn(_anchor_lines(skeleton, around.old_roads), around.window)
        half = self._reach // 2
        self._steps = np.mgrid[-half : half + 1, -half : half + 1]
        self._distance = np.hypot(*self._steps)
        self._close_by = self._distance <= 2 * around.road_width
        self._within_reach = self._distance <= self._reach / 2
        self._apart = self._distance > 2

    def path_from(self, end: Floats, heading: Floats, budget: float) -> tuple[float, Ints]:
        """The cost and the (row, column) pixels of the cheapest path. There are no pixels if none is cheap enough."""
        column, row = np.floor(end).astype(int) - self._origin
        half = self._reach // 2
        near = Window(row, column, row + 1, column + 1).grown(half).slices
        width = self._around.road_width
        log_odds = self._around.log_odds[near]
        none = np.inf, np.empty((0, 2), int)
        # At the edge of the imagery a road has not ended: it has gone out of sight.
        if np.isnan(log_odds[self._close_by]).any():
            return none
        ahead = (self._steps[1] * heading[0] + self._steps[0] * heading[1]) / np.maximum(self._distance, 1)
        allowed = self._within_reach & (ahead >= 0) & np.isfinite(log_odds)
        if not (self._roads[near] & allowed & self._apart).any():
            return none
        targets = self._targets(row, column) & self._roads[near]
        if not (targets & allowed).any():
            return none
        # Thickened, or a diagonal step would slip between two pixels of a road and cross it with no junction.
        allowed &= ~_thickened(self._roads[near] & ~targets & self._apart) | targets
        doubt = (np.logaddexp(0, -np.nan_to_num(log_odds)) + _LENGTH_COST) / width
        totals, path = _cheapest(np.where(allowed, doubt * (1 + _TURN_COST * (1 - ahead)), np.inf), targets, budget)
        return (float(totals[*path[-1]]), path + [row - half, column - half]) if len(path) else none

    def _targets(self, row: int, column: int) -> Bools:
        """The pixels near an end to which the way along roads is a long detour."""
        routes = self._routes[Window(row, column, row + 1, column + 1).grown(self._reach).slices]
        way_round = _cheapest(np.where(routes, 1.0, np.inf), np.zeros_like(routes), np.inf)[0]
        margin = self._reach - self._reach // 2
        near = way_round[margin:-margin, margin:-margin]
        return np.asarray(near > _DETOUR * self._distance + 2 * self._around.road_width)


def _thickened(mask: Bools) -> Bools:
    """SciPy's `binary_dilation`, which is many times slower on so small a window."""
    thick = mask.copy()
    thick[1:] |= mask[:-1]
    thick[:-1] |= mask[1:]
    thick[:, 1:] |= mask[:, :-1]
    thick[:, :-1] |= mask[:, 1:]
    return thick


def _anchor_lines(skeleton: Skeleton, old_roads: np.ndarray) -> np.ndarray:
    """New roads stop short of the old ones that they will join. These lines span what is left."""
    anchors = shapely.points(skeleton.points[skeleton.vertices["anchored"]])
    anchor, road = shapely.STRtree(old_roads).query_nearest(anchors, max_distance=_ANCHOR_REACH)
    lines = shapely.shortest_line(anchors[anchor], old_roads[road])
    return np.asarray(lines[shapely.length(lines) > 0])


@numba.njit(cache=True, nogil=True)
def _cheapest(cost: Floats, targets: np.ndarray, limit: float) -> tuple[Floats, Ints]:
    """Dijkstra from the centre, stopped at `limit`: the totals, and the path to the first target."""
    size = len(cost)
    totals = np.full((size, size), np.inf)
    came_from = np.full((size, size), -1)
    totals[size // 2, size // 2] = 0
    queue = [(0.0, size // 2, size // 2)]
    while queue:
        total, row, column = heapq.heappop(queue)
        if total > totals[row, column]:
            continue
        if targets[row, column]:
            path = [row * size + column]
            while came_from.flat[path[-1]] >= 0:
                path.append(came_from.flat[path[-1]])
            flat = np.array(path[::-1])
            return totals, np.column_stack((flat // size, flat % size))
        for y in range(max(row - 1, 0), min(row + 2, size)):
            for x in range(max(column - 1, 0), min(column + 2, size)):
                reached = total + cost[y, x] * (1.0 if y == row or x == column else math.sqrt(2))
                if reached < min(totals[y, x], limit):
                    totals[y, x] = reached
                    came_from[y, x] = row * size + column
                    heapq.heappush(queue, (reached, y, x))
    return totals, np.empty((0, 2), np.int64)
