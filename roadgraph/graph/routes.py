"""How far the way round a road is, which tells how much that road matters for routing."""

import heapq

import numba
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats, Ints

# In road widths. A longer way round counts as this long.
LONGEST_WAY_ROUND = 200


def ways_round(links: Ints, lengths: Floats, wanted: Ints, limit: float, groups: Ints | None = None) -> Floats:
    """Return the shortest other way between the ends of each `wanted` link, or infinity if it is over `limit`.

    With `groups`, a way uses only the links of its own group, and those of group 0.
    """
    ends = np.unique(links, return_inverse=True)[1].reshape(-1, 2)
    order = np.argsort(ends.ravel(), kind="stable")
    starts = np.searchsorted(ends.ravel()[order], np.arange(ends.max(initial=0) + 2))
    groups = np.zeros(len(links), int) if groups is None else groups
    found = _searched(ends, order, starts, lengths.astype(float), groups.astype(int), wanted.astype(int), float(limit))
    return np.asarray(found).round(3)


@numba.njit(cache=True, nogil=True)
def _searched(
    ends: Ints, order: Ints, starts: Ints, lengths: Floats, groups: Ints, wanted: Ints, limit: float
) -> Floats:
    """Dijkstra's search, which stops at its goal. SciPy's takes time for the whole graph in each call."""
    found = np.full(len(wanted), np.inf)
    settled_in = np.full(len(starts), -1)
    for search, closed in enumerate(wanted):
        frontier = [(0.0, ends[closed, 0])]
        while frontier:
            distance, vertex = heapq.heappop(frontier)
            if vertex == ends[closed, 1]:
                found[search] = distance
                break
            if settled_in[vertex] != search:
                settled_in[vertex] = search
                for end in order[starts[vertex] : starts[vertex + 1]]:
                    link = end // 2
                    is_open = link != closed and (groups[link] == 0 or groups[link] == groups[closed])
                    if is_open and distance + lengths[link] <= limit:
                        heapq.heappush(frontier, (distance + lengths[link], ends[link, 1 - end % 2]))
    return found


def detours_without(edges: pd.DataFrame, ids: Ints, limit: float) -> Floats:
    """Return the pixels by which closing each of these edges lengthens the way between its ends, up to `limit`.

    A dead end counts its own length.
    """
    lengths = shapely.length(edges["pixels"].to_numpy())
    rows = pd.Index(edges["id"]).get_indexer(ids)
    around = np.minimum(ways_round(edges[["from_node", "to_node"]].to_numpy(), lengths, rows, limit), limit)
    is_dead_end = (edges[["from_degree", "to_degree"]].to_numpy()[rows] == 1).any(axis=1)
    return np.where(is_dead_end, lengths[rows], np.maximum(around - lengths[rows], 0))
