"""Carrying new roads over or under the old ones that take no side roads: motorways, bridges and tunnels."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import headings_near
from roadgraph.topology import Topology
from roadgraph.tracing.gap_paths import dead_ends
from roadgraph.tracing.rules import Rules
from roadgraph.tracing.skeleton import Skeleton
from roadgraph.tracing.straight_gaps import straight_link

# A road that arrives more gently is a ramp.
_CROSSING = np.cos(np.radians(35))
# Wide, as thinning bends the arms of a skew crossing apart.
_FACING = np.cos(np.radians(60))
# In road widths. A bridge or a ramp may end at a junction.
_NEAR_AN_END = 1.5


def passed_over(
    skeleton: Skeleton, roads: np.ndarray, separated: Bools, rules: Rules, typical: float, road_width: float
) -> Skeleton:
    """What runs into one of the `separated` roads goes on to what faces it across that road, or else stops short."""
    if not separated.any() or not skeleton.vertices["anchored"].any():
        return skeleton
    barred = _barred(skeleton, roads, separated, road_width)
    vertices = skeleton.vertices.copy()
    vertices["anchored"] &= ~barred
    freed = Skeleton(vertices, skeleton.links)
    tips = barred & (skeleton.degree == 1)
    ends = dead_ends(freed.chains, freed.points, tips)
    tip_of_end = freed.chains.ends[tips[freed.chains.ends]]
    pairs = _facing(ends, rules.underpass * road_width, road_width)
    tips[tip_of_end[pairs]] = False
    ordinary = shapely.STRtree(roads[~separated])
    links = [
        straight_link(line, ordinary.geometries[ordinary.query(line)], typical / 2)
        for line in shapely.linestrings(ends[pairs, :2])
    ]
    return Skeleton.joined([_without_guesses_at(freed, tips), *links])


def _barred(skeleton: Skeleton, roads: np.ndarray, separated: Bools, road_width: float) -> Bools:
    """The vertices that would make a side road's junction with a separated road."""
    anchors = np.flatnonzero(skeleton.vertices["anchored"])
    chains = skeleton.chains
    nearest = np.zeros(len(skeleton.vertices), np.int32)
    nearest[anchors] = shapely.STRtree(roads).nearest(shapely.points(skeleton.points[anchors]))
    barred = skeleton.vertices["anchored"] & separated[nearest]
    network = Topology.of(roads[separated], 1e-3)
    to_an_end = KDTree(network.points[network.degree == 1]).query(skeleton.points[barred])[0]
    barred[barred] = to_an_end > _NEAR_AN_END * road_width
    arrivals = dead_ends(chains, skeleton.points, barred)
    at = chains.ends[barred[chains.ends]]
    along = np.abs((arrivals[:, 2:] * headings_near(roads[nearest[at]], arrivals[:, :2])).sum(axis=1))
    barred[at[along > _CROSSING]] = False
    return np.asarray(barred)


def _facing(ends: Floats, longest: float, road_width: float) -> Ints:
    """Pairs of ends that point at each other, the closest first, with no end in two."""
    pairs = KDTree(ends[:, :2]).query_pairs(longest, output_type="ndarray")
    first = ends[pairs[:, 0]]
    second = ends[pairs[:, 1]]
    span = second[:, :2] - first[:, :2]
    length = np.hypot(*span.T)
    ahead = np.minimum((first[:, 2:] * span).sum(axis=1), -(second[:, 2:] * span).sum(axis=1)) > _FACING * length
    opposed = -(first[:, 2:] * second[:, 2:]).sum(axis=1) > _FACING
    order = np.lexsort((*pairs.T, length))
    chosen = []
    used = set[int]()
    for pair in pairs[order[(opposed & (ahead | (length < road_width)))[order]]].tolist():
        if used.isdisjoint(pair):
            used.update(pair)
            chosen.append(pair)
    return np.array(chosen, int).reshape(-1, 2)


def _without_guesses_at(skeleton: Skeleton, tips: Bools) -> Skeleton:
    """A gap that was closed only to reach one of these tips now leads nowhere."""
    chains = skeleton.chains
    guessed = np.zeros(len(skeleton.vertices), bool)
    for chain, side in np.argwhere(tips[chains.ends]):
        polyline = chains[chain][:: -1 if side else 1][:-1]
        guessed[polyline[np.logical_and.accumulate(skeleton.vertices["radius"][polyline] == 0)]] = True
    return skeleton.with_links(np.asarray(~guessed[skeleton.links].any(axis=1)))
