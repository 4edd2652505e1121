"""Closing gaps: from a dead end along the likeliest path, to a road that is otherwise a long way round."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from energies.arrays import Floats, Ints
from energies.graphs import Chains
from roadgraph.lines import drawn
from roadgraph.tracing.blocks import Surroundings
from roadgraph.tracing.rules import Rules
from roadgraph.tracing.skeleton import Skeleton

_DETOUR = 3.0
# Doubt for each road width of length, however clear the road: of two paths the shorter wins.
_LENGTH_COST = 0.3
_TURN_COST = 2.0
_HEADING_SPAN = 15.0


@dataclass(frozen=True)
class GapPath:
    cost: float
    path: Skeleton


def reach_of(rules: Rules, road_width: float) -> int:
    """How far around a dead end its search looks. The way round must be seen too."""
    return math.ceil(2 * rules.gap * road_width)


def dead_ends(chains: Chains, points: Floats, loose: np.ndarray) -> Floats:
    """Rows of (x, y, heading x, heading y) for the chains' ends that are `loose`."""
    found = []
    for chain, side in np.argwhere(loose[chains.ends]):
        polyline = points[chains[chain][:: -1 if side else 1]]
        along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(polyline, axis=0).T))])
        heading = polyline[0] - [np.interp(_HEADING_SPAN, along, values) for values in polyline.T]
        found.append([*polyline[0], *heading / max(np.hypot(*heading), 1e-9)])
    return np.reshape(found, (-1, 4))


def find_gap_paths(ends: Floats, skeleton: Skeleton, around: Surroundings, rules: Rules) -> list[GapPath]:
    """`ends` are dead ends with the most that each may cost. `around.window` holds their reach, and `skeleton`."""
    reach = reach_of(rules, around.road_width)
    origin = around.window.origin.astype(int)
    network = drawn(around.old_roads, around.window)
    mapped = np.argwhere(network)
    network[*(skeleton.vertices["pixel"] - origin).T[::-1]] = True
    routes = network.copy()
    _draw_anchors(routes, skeleton, mapped, origin)
    doubt = (np.logaddexp(0, -np.nan_to_num(around.log_odds, nan=-np.inf)) + _LENGTH_COST) / around.road_width
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    distance = np.hypot(*steps)
    paths = []
    costs = []
    for x, y, heading_x, heading_y, budget in ends:
        row = int(y) - origin[1]
        column = int(x) - origin[0]
        near = slice(row - reach, row + reach + 1), slice(column - reach, column + reach + 1)
        # At the edge of the imagery a road has not ended: it has gone out of sight.
        if np.isnan(around.log_odds[near][distance <= 2 * around.road_width]).any():
            continue
        way_round = _cheapest(np.where(routes[near], 1.0, np.inf), np.zeros_like(network[near]), np.inf)[0]
        targets = network[near] & (way_round > _DETOUR * distance + 2 * around.road_width)
        ahead = (steps[1] * heading_x + steps[0] * heading_y) / np.maximum(distance, 1)
        cost = doubt[near] * (1 + _TURN_COST * (1 - ahead))
        # Thickened, or a diagonal step would slip between two pixels of a road and cross it with no junction.
        in_the_way = ndimage.binary_dilation(network[near] & ~targets & (distance > 2)) & ~targets
        cost[(distance > reach / 2) | (ahead < 0) | in_the_way] = np.inf
        totals, path = _cheapest(cost, targets, budget)
        if len(path):
            paths.append(path + [row - reach, column - reach])
            costs.append(float(totals[*path[-1]]))
    if not paths:
        return []
    pixels = np.concatenate(paths)
    described = np.split(around.describe(pixels, np.zeros(len(pixels))), np.cumsum([len(path) for path in paths[:-1]]))
    return [GapPath(cost, _as_skeleton(vertices)) for cost, vertices in zip(costs, described, strict=True)]


def with_gap_paths(skeleton: Skeleton, gap_paths: Sequence[GapPath], road_width: float) -> Skeleton:
    """With the paths added. Two dead ends that face each other get only the cheaper of their two."""
    ordered = sorted(gap_paths, key=lambda gap_path: (gap_path.cost, gap_path.path.points[0].tolist()))
    starts = KDTree(np.reshape([gap_path.path.points[0] for gap_path in ordered], (-1, 2)))
    accepted = []
    served = set()
    for number, gap_path in enumerate(ordered):
        if number not in served:
            accepted.append(gap_path.path)
            served.update(starts.query_ball_point(gap_path.path.points[-1], 2 * road_width))
    return Skeleton.joined([skeleton, *accepted])


def _as_skeleton(vertices: np.ndarray) -> Skeleton:
    """Anchored only where it ends on an old road, so that a short gap between two old roads is closed too."""
    vertices["anchored"] = vertices["clearance"] == 0
    return Skeleton.path(vertices)


def _draw_anchors(routes: np.ndarray, skeleton: Skeleton, mapped: Ints, origin: Ints) -> None:
    """New roads stop short of the old ones that they will join."""
    anchors = (skeleton.vertices["pixel"][skeleton.vertices["anchored"]] - origin)[:, ::-1]
    if len(mapped) and len(anchors):
        joints = np.linspace(anchors, mapped[KDTree(mapped).query(anchors)[1]], 64).round().astype(int)
        routes[joints[..., 0], joints[..., 1]] = True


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
