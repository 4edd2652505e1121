"""How much a new road shortens routes."""

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from energies.arrays import Bools, Ints
from roadgraph.topology import Topology, cut_at, weighted_graph
from roadgraph.tracing.skeleton import Skeleton


def saves_a_detour(skeleton: Skeleton, old: Topology, candidates: Ints, unsure: Bools, ratio: float) -> Bools:
    """For each candidate chain, whether the way round by old roads and sure new ones is over `ratio` times as long."""
    if not len(candidates):
        return np.zeros(0, bool)
    chains = old.chains()
    lines = chains.lines(old.points)
    first_new = len(old.points)
    anchors = np.flatnonzero(skeleton.vertices["anchored"] & bool(len(lines)))
    points = shapely.points(skeleton.points[anchors])
    line = shapely.STRtree(lines).nearest(points) if len(anchors) else np.zeros(0, int)
    along = shapely.line_locate_point(lines[line], points)
    old_links, old_lengths = cut_at(chains.ends, shapely.length(lines), line, along, anchors + first_new)
    new_links = skeleton.chains.ends + first_new
    links = np.concatenate([old_links, new_links[~unsure]])
    # Numbered afresh: each search sets up arrays as long as the graph has vertices.
    used, numbers = np.unique(np.concatenate([links, new_links[candidates]]), return_inverse=True)
    links, ends = np.split(numbers.reshape(-1, 2), [len(links)])
    graph = weighted_graph(links, np.concatenate([old_lengths, skeleton.lengths[~unsure]]), len(used))
    searches = zip(ends, ratio * skeleton.lengths[candidates], strict=True)
    return np.isinf([dijkstra(graph, indices=start, limit=limit)[end] for (start, end), limit in searches])
