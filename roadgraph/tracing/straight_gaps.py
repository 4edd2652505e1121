"""Carrying a road straight on between two ends that face each other: under an interchange, or where it is faint."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import headings_near, ranks
from roadgraph.tracing.gap_paths import dead_ends
from roadgraph.tracing.rules import Rules
from roadgraph.tracing.skeleton import VERTEX, Skeleton

_ALIGNED = np.cos(np.radians(15))
_SQUARE = 0.75
_LOOSE, _ANCHORED, _OLD = range(3)


@dataclass(frozen=True)
class Gaps:
    """Straight lines between facing ends, the best aligned first."""

    lines: np.ndarray
    pairs: Ints
    to_old: Bools
    loose: Bools
    """Whether neither end has run into another road."""

    @classmethod
    def of(cls, skeleton: Skeleton, old_ends: Floats, longest: float) -> "Gaps":
        tips = (skeleton.degree == 1) & ~skeleton.vertices["open"]
        loose = dead_ends(skeleton.chains, skeleton.points, skeleton.loose)
        anchored = dead_ends(skeleton.chains, skeleton.points, tips & ~skeleton.loose)
        ends = np.concatenate([loose, anchored, old_ends])
        kind = np.repeat([_LOOSE, _ANCHORED, _OLD], [len(loose), len(anchored), len(old_ends)])
        pairs = KDTree(ends[:, :2]).query_pairs(longest, output_type="ndarray")
        pairs = pairs[kind[pairs[:, 0]] != _OLD]
        first = ends[pairs[:, 0]]
        second = ends[pairs[:, 1]]
        span = second[:, :2] - first[:, :2]
        length = np.maximum(np.hypot(*span.T), 1e-9)
        facing = np.minimum((first[:, 2:] * span).sum(axis=1), -(second[:, 2:] * span).sum(axis=1)) / length
        pairs = pairs[np.lexsort((pairs[:, 0], -facing))[: (facing > _ALIGNED).sum()]]
        return cls(
            shapely.linestrings(ends[pairs, :2]),
            pairs,
            kind[pairs[:, 1]] == _OLD,
            np.asarray((kind[pairs] != _ANCHORED).all(axis=1)),
        )


def continued(
    skeleton: Skeleton,
    gaps: Gaps,
    evidence: Floats,
    old_roads: np.ndarray,
    rules: Rules,
    typical: float,
    road_width: float,
) -> Skeleton:
    """With the gaps closed that pass under two roads, or whose `evidence`, the mean log-odds along them, is enough.

    One image cannot tell a bridge from a junction, so these join what they cross.
    """
    new_roads = skeleton.chains.lines(skeleton.points)
    links = []
    roads = shapely.STRtree(np.concatenate([old_roads, new_roads]))
    # A road that shows in a wide median is traced already, and a link would double it.
    between_old_roads = new_roads[skeleton.vertices["anchored"][skeleton.chains.ends].all(axis=1)]
    doubling = shapely.STRtree(between_old_roads).query(shapely.buffer(gaps.lines, road_width), "contains")[0]
    may_pass_under = ~gaps.to_old & ~np.isin(np.arange(len(gaps.lines)), doubling)
    faintly_there = gaps.loose & (evidence >= rules.straight_gap_evidence * typical)
    used: set[int] = set()
    for line, pair, faint, hidden in zip(gaps.lines, gaps.pairs, faintly_there, may_pass_under, strict=True):
        if used.isdisjoint(pair) and (
            (faint and not _runs_along(line, roads))
            or (hidden and _passes_under(line, roads, rules.underpass * road_width))
        ):
            used.update(pair)
            nearby = roads.query(line)
            links.append(straight_link(line, old_roads[nearby[nearby < len(old_roads)]], typical / 2))
    return Skeleton.joined([skeleton, *links])


def _runs_along(line: shapely.LineString, roads: shapely.STRtree) -> bool:
    """Whether its evidence is that of a road which is there already."""
    points = shapely.line_interpolate_point(line, np.linspace(0.1, 0.9, 9), normalized=True)
    return len(np.unique(roads.query(points, "dwithin", distance=6)[0])) > 3


def straight_link(line: shapely.LineString, old_roads: np.ndarray, log_odds: float) -> Skeleton:
    """In steps along the axes, which cannot slip between two pixels of a diagonal road."""
    start, end = np.floor(shapely.get_coordinates(line))
    counts = np.abs(end - start).astype(int)
    axes = np.repeat([0, 1], counts)[np.argsort((ranks(counts) + 0.5) / np.repeat(counts, counts), kind="stable")]
    vertices = np.zeros(len(axes) + 1, VERTEX)
    vertices["pixel"] = start + np.cumsum([[0, 0], *np.diag(np.sign(end - start))[axes]], axis=0)
    vertices["log_odds"] = log_odds
    vertices["clearance"] = np.inf
    for joint in shapely.get_coordinates(shapely.intersection(old_roads, line)):
        vertices["anchored"][np.hypot(*(vertices["pixel"] + 0.5 - joint).T).argmin()] = True
    return Skeleton.path(vertices)


def _passes_under(line: shapely.LineString, roads: shapely.STRtree, longest_stretch: float) -> bool:
    """Whether two roads that cross it squarely explain why it cannot be seen. They hide only what is near them."""
    crossed = roads.geometries[roads.query(line, "crosses")]
    crossings, road = shapely.get_coordinates(shapely.intersection(crossed, line), return_index=True)
    start, end = shapely.get_coordinates(line)
    stretches = np.diff(np.sort([0, line.length, *np.hypot(*(crossings - start).T)]))
    cosines = np.abs(headings_near(crossed[road], crossings) @ (end - start)) / (line.length + 1e-9)
    square = np.unique(road[cosines < _SQUARE])
    return bool(len(square) >= 2 and cosines.max() < _ALIGNED and stretches.max() <= longest_stretch)
