"""Carrying new roads over or under the old ones that take no side roads: motorways, bridges and tunnels."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Ints
from roadgraph.changes.added.gaps.ends import Ends, Pairs, cheapest_at_ends
from roadgraph.changes.added.gaps.straight import straight_link
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.rules import Tracing
from roadgraph.lines import headings_near
from roadgraph.topology import Topology

# A road that arrives more gently is a ramp.
_CROSSING = np.cos(np.radians(35))
# Wide, as thinning bends the arms of a skew crossing apart.
_FACING = np.cos(np.radians(60))
# In road widths. A bridge or a ramp may end at a junction.
_NEAR_AN_END = 1.5


def passed_over(skeleton: Skeleton, roads: np.ndarray, separated: Bools, tracing: Tracing) -> Skeleton:
    """What runs into one of the `separated` roads goes on to what faces it across that road, or else stops short."""
    if not separated.any() or not skeleton.vertices["anchored"].any():
        return skeleton
    barred = _barred(skeleton, roads, separated, tracing.road_width)
    vertices = skeleton.vertices.copy()
    vertices["anchored"] &= ~barred
    freed = Skeleton(vertices, skeleton.links)
    tips = barred & (skeleton.degree == 1)
    ends = Ends.of(freed.chains, freed.points, tips)
    pairs = _facing(ends, tracing.rules.underpass * tracing.road_width, tracing.road_width)
    tips[ends.vertices[pairs]] = False
    ordinary = shapely.STRtree(roads[~separated])
    links = [
        straight_link(line, ordinary.geometries[ordinary.query(line)], tracing.typical / 2)
        for line in shapely.linestrings(ends.points[pairs])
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
    arrivals = Ends.of(chains, skeleton.points, barred)
    theirs = headings_near(roads[nearest[arrivals.vertices]], arrivals.points)
    barred[arrivals.vertices[np.abs((arrivals.headings * theirs).sum(axis=1)) > _CROSSING]] = False
    return np.asarray(barred)


def _facing(ends: Ends, longest: float, road_width: float) -> Ints:
    """Pairs of ends that point at each other and have no nearer partner."""
    pairs = Pairs.within(ends, longest)
    opposed = -ends.headings[pairs.ends].prod(axis=1).sum(axis=1) > _FACING
    # The two ends of a short piece in a median lie close too, but back to back.
    close = (pairs.lengths < road_width) & (pairs.facing > -_FACING)
    pairs = pairs[opposed & ((pairs.facing > _FACING) | close)]
    return np.asarray(pairs.ends[cheapest_at_ends(pairs.ends, pairs.lengths, ends).all(axis=1)])


def _without_guesses_at(skeleton: Skeleton, tips: Bools) -> Skeleton:
    """A gap that was closed only to reach one of these tips now leads nowhere."""
    chains = skeleton.chains
    guessed = np.zeros(len(skeleton.vertices), bool)
    for chain, side in np.argwhere(tips[chains.ends]):
        polyline = chains[chain][:: -1 if side else 1][:-1]
        guessed[polyline[np.logical_and.accumulate(skeleton.vertices["radius"][polyline] == 0)]] = True
    return skeleton.with_links(np.asarray(~guessed[skeleton.links].any(axis=1)))
