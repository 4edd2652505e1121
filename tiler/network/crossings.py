"""Carrying a road across a dual carriageway or an interchange, where the image shows only the road on top."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Floats
from tiler.lines import ranks
from tiler.network.bridging import dead_ends
from tiler.network.rules import Rules
from tiler.network.skeleton import VERTEX, Skeleton

_ALIGNED = np.cos(np.radians(15))


def crossings(
    skeleton: Skeleton, old_ends: Floats, old_roads: np.ndarray, rules: Rules, road_width: float, typical: float
) -> list[Skeleton]:
    """Straight links between road ends that face each other across two or more roads. One image cannot tell a
    bridge from a junction, so like all new roads they join what they cross.
    """
    new_ends = dead_ends(skeleton.chains, skeleton.points, (skeleton.degree == 1) & ~skeleton.vertices["open"])
    ends = np.concatenate([new_ends, old_ends])
    pairs = KDTree(ends[:, :2]).query_pairs(rules.crossing * road_width, output_type="ndarray")
    pairs = pairs[pairs[:, 0] < len(new_ends)]
    first, second = ends[pairs[:, 0]], ends[pairs[:, 1]]
    span = second[:, :2] - first[:, :2]
    length = np.maximum(np.hypot(*span.T), 1e-9)
    facing = np.minimum((first[:, 2:] * span).sum(axis=1), -(second[:, 2:] * span).sum(axis=1)) / length
    roads, links = shapely.STRtree(np.concatenate([old_roads, skeleton.chains.lines(skeleton.points)])), []
    used: set[int] = set()
    for pair in pairs[np.lexsort((pairs[:, 0], -facing))[: (facing > _ALIGNED).sum()]]:
        line = shapely.linestrings(ends[pair, :2])
        if used.isdisjoint(pair) and _passes_over(line, roads):
            used.update(pair)
            nearby = roads.query(line)
            links.append(_straight(line, old_roads[nearby[nearby < len(old_roads)]], typical / 2))
    return links


def _straight(line: shapely.LineString, old_roads: np.ndarray, log_odds: float) -> Skeleton:
    """In steps along the axes, which cannot slip between two pixels of a diagonal road."""
    start, end = np.floor(shapely.get_coordinates(line))
    counts = np.abs(end - start).astype(int)
    axes = np.repeat([0, 1], counts)[np.argsort((ranks(counts) + 0.5) / np.repeat(counts, counts), kind="stable")]
    vertices = np.zeros(len(axes) + 1, VERTEX)
    vertices["pixel"] = start + np.cumsum([[0, 0], *np.diag(np.sign(end - start))[axes]], axis=0)
    vertices["log_odds"], vertices["clearance"] = log_odds, np.inf
    for joint in shapely.get_coordinates(shapely.intersection(old_roads, line)):
        vertices["anchored"][np.hypot(*(vertices["pixel"] + 0.5 - joint).T).argmin()] = True
    return Skeleton.path(vertices)


def _passes_over(line: shapely.LineString, roads: shapely.STRtree) -> bool:
    """Whether it crosses two roads squarely, and does not merely wander along one."""
    start, end = shapely.get_coordinates(line)
    crossed = roads.geometries[roads.query(line, "crosses")]
    at = shapely.line_locate_point(crossed, shapely.centroid(shapely.intersection(crossed, line)))
    before, after = (
        shapely.get_coordinates(shapely.line_interpolate_point(crossed, np.maximum(at + step, 0))) for step in (-4, 4)
    )
    cosines = np.abs((after - before) @ (end - start)) / (np.hypot(*(after - before).T) * line.length + 1e-9)
    return bool((cosines < 0.75).sum() >= 2)
