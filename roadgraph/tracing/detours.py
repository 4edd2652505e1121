"""How much a new road shortens routes."""

import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from roadgraph.graph.routes import LONGEST_WAY_ROUND, WaysRound
from roadgraph.topology import Topology, cut_at
from roadgraph.tracing.skeleton import Skeleton


def ways_round(
    skeleton: Skeleton, old_roads: np.ndarray, chains: Ints, unsure: Bools, limits: Floats, road_width: float
) -> Floats:
    """Return the pixels of the way round each of the `chains`, or infinity if that is over its limit.

    The way may use the old roads, and the chains of its own connected part that are not `unsure`. No other part
    counts, so that parts can be judged apart.
    """
    if not len(chains):
        return np.empty(0)
    old = Topology.of(old_roads, 1e-3)
    sections = old.chains()
    lines = sections.lines(old.points)
    anchors = np.flatnonzero(skeleton.vertices["anchored"] & bool(len(lines)))
    points = shapely.points(skeleton.points[anchors])
    line = shapely.STRtree(lines).nearest(points) if len(anchors) else np.zeros(0, int)
    along = shapely.line_locate_point(lines[line], points)
    first_new = len(old.points)
    old_links, old_lengths = cut_at(sections.ends, shapely.length(lines), line, along, anchors + first_new)
    links = np.concatenate([skeleton.chains.ends + first_new, old_links])
    graph = WaysRound(links, np.concatenate([skeleton.lengths, old_lengths]))
    part = skeleton.parts[skeleton.chains.ends[:, 0]]
    closed = np.zeros(len(links), bool)
    lengths = []
    for chain, limit in zip(chains, np.minimum(limits, LONGEST_WAY_ROUND * road_width), strict=True):
        closed[: len(part)] = unsure | (part != part[chain])
        lengths.append(graph.length(chain, closed, limit))
    return np.array(lengths)
