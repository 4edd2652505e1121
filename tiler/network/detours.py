"""How much a new road shortens routes."""

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from energies.arrays import Bools, Ints
from tiler.network.skeleton import Skeleton
from tiler.topology import Topology, weighted_graph


def saves_a_detour(skeleton: Skeleton, old: Topology, candidates: Ints, unsure: Bools, ratio: float) -> Bools:
    """For each candidate chain, whether the way round by old roads and sure new ones is over `ratio` times as long."""
    if not len(candidates):
        return np.zeros(0, bool)
    chains = old.chains()
    lines, first_new = chains.lines(old.points), len(old.points)
    anchors = np.flatnonzero(skeleton.vertices["anchored"] & bool(len(lines)))
    points = shapely.points(skeleton.points[anchors])
    line = shapely.STRtree(lines).nearest(points) if len(anchors) else np.zeros(0, int)
    along = shapely.line_locate_point(lines[line], points)
    # Each old chain is cut where new roads join it.
    every = np.arange(len(lines))
    owner, nodes = (
        np.concatenate([every, line, every]),
        np.concatenate([chains.ends[:, 0], anchors + first_new, chains.ends[:, 1]]),
    )
    places = np.concatenate([np.zeros(len(lines)), along, shapely.length(lines)])
    order = np.lexsort((places, owner))
    same = np.diff(owner[order]) == 0
    links = np.concatenate(
        [np.column_stack([nodes[order][:-1], nodes[order][1:]])[same], skeleton.chains.ends[~unsure] + first_new]
    )
    lengths = np.concatenate([np.diff(places[order])[same], skeleton.lengths[~unsure]])
    used, numbers = np.unique(
        np.concatenate([links, skeleton.chains.ends[candidates] + first_new]), return_inverse=True
    )
    links, ends = np.split(numbers.reshape(-1, 2), [len(links)])
    graph = weighted_graph(links, lengths, len(used))
    limits = ratio * skeleton.lengths[candidates]
    return np.array(
        [np.isinf(dijkstra(graph, indices=a, limit=limit)[b]) for (a, b), limit in zip(ends, limits, strict=True)]
    )
