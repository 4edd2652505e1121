"""Carrying a road straight on between two ends that face each other: under an interchange, or where it is faint."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from roadgraph.changes.added.gaps.ends import Ends, Pairs, cheapest_at_ends
from roadgraph.changes.added.skeleton import VERTEX, Skeleton
from roadgraph.changes.rules import Tracing
from roadgraph.lines import headings_near, ranks
from roadgraph.profiles import Profiles, Rasters

_ALIGNED = np.cos(np.radians(15))
_SQUARE = 0.75
# In road widths: a new road that starts this near an old dead end carries it on.
_CARRIES_ON = 1.2
_LOOSE, _ANCHORED, _OLD = range(3)


def continued(
    skeleton: Skeleton, old_ends: Ends, old_roads: np.ndarray, rasters: Rasters, tracing: Tracing
) -> Skeleton:
    """Return the skeleton with the gaps closed that pass under two roads, or along which a road faintly shows.

    One image cannot tell a bridge from a junction, so these links join what they cross.
    """
    rules = tracing.rules
    width = tracing.road_width
    tips = Ends.of(skeleton.chains, skeleton.points, (skeleton.degree == 1) & ~skeleton.vertices["open"])
    ends = tips + old_ends
    kind = np.concatenate([np.where(skeleton.loose[tips.vertices], _LOOSE, _ANCHORED), np.full(len(old_ends), _OLD)])
    pairs = Pairs.within(ends, rules.straight_gap * width)
    pairs = pairs[(pairs.facing > _ALIGNED) & (kind[pairs.ends] != _OLD).any(axis=1)]
    if not len(pairs.ends):
        return skeleton
    lines = shapely.linestrings(ends.points[pairs.ends])
    profiles = Profiles.of(lines, width)
    evidence = np.bincount(profiles.line, profiles.under_and_best(rasters)[1]) / np.bincount(profiles.line)
    faint = (kind[pairs.ends] != _ANCHORED).all(axis=1) & (evidence >= rules.straight_gap_evidence * tracing.typical)

    new_roads = skeleton.chains.lines(skeleton.points)
    # Where a new road carries an old one on, a link could slip through between the two.
    old_roads = np.concatenate([old_roads, _between_old_and_new(skeleton, old_ends, width)])
    roads = shapely.STRtree(np.concatenate([old_roads, new_roads]))
    # A road that shows in a wide median is traced already, and a link would double it.
    between_old_roads = new_roads[skeleton.vertices["anchored"][skeleton.chains.ends].all(axis=1)]
    doubling = shapely.STRtree(between_old_roads).query(shapely.buffer(lines, width, quad_segs=2), "contains")[0]
    may_pass_under = (kind[pairs.ends] != _OLD).all(axis=1) & np.isfinite(evidence)
    may_pass_under[doubling] = False
    closable = np.array(
        [
            (shows and not _runs_along(line, roads)) or (hidden and _passes_under(line, roads, rules.underpass * width))
            for line, shows, hidden in zip(lines, faint, may_pass_under, strict=True)
        ]
    )
    links = []
    for line in lines[closable][cheapest_at_ends(pairs.ends[closable], -pairs.facing[closable], ends).all(axis=1)]:
        nearby = roads.query(line)
        links.append(straight_link(line, old_roads[nearby[nearby < len(old_roads)]], tracing.typical / 2))
    return Skeleton.joined([skeleton, *links])


def _between_old_and_new(skeleton: Skeleton, old_ends: Ends, road_width: float) -> np.ndarray:
    """Lines from the dead ends of old roads to the new roads that will start there."""
    anchors = skeleton.points[skeleton.vertices["anchored"]]
    distance, end = KDTree(old_ends.points).query(anchors, distance_upper_bound=_CARRIES_ON * road_width)
    found = np.isfinite(distance) & (distance > 0)
    return np.asarray(shapely.linestrings(np.stack([anchors[found], old_ends.points[end[found]]], axis=1)))


def _runs_along(line: shapely.LineString, roads: shapely.STRtree) -> bool:
    """Whether its evidence is that of a road which is there already."""
    points = shapely.line_interpolate_point(line, np.linspace(0.1, 0.9, 9), normalized=True)
    return len(np.unique(roads.query(points, "dwithin", distance=6)[0])) > 3


def straight_link(line: shapely.LineString, old_roads: np.ndarray, log_odds: float) -> Skeleton:
    """Return `line` as a skeleton, in steps along the axes, which cannot slip through a diagonal road."""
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
    square = np.unique(crossings[cosines < _SQUARE].round(3), axis=0)
    return bool(len(square) >= 2 and cosines.max() < _ALIGNED and stretches.max() <= longest_stretch)
