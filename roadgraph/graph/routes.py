"""How far the way round a road is, which tells how much that road matters for routing."""

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from energies.arrays import Floats, Ints

# In road widths. A longer way round counts as this long.
LONGEST_WAY_ROUND = 200


class WaysRound:
    """Shortest paths over `links`, which are pairs of vertex numbers, while some of them are closed."""

    def __init__(self, links: Ints, lengths: Floats) -> None:
        used, numbers = np.unique(links, return_inverse=True)
        self._ends = numbers.reshape(-1, 2).astype(np.int32)
        self._lengths = np.maximum(lengths, 1e-9)
        both_ways = np.concatenate([self._ends, self._ends[:, ::-1]])
        order = np.argsort(both_ways[:, 0], kind="stable")
        self._link_of_entry = order % max(len(links), 1)
        starts = np.searchsorted(both_ways[order, 0], np.arange(len(used) + 1)).astype(np.int32)
        # Built from its parts, so that parallel links stay apart and are not added up.
        parts = self._lengths[self._link_of_entry], both_ways[order, 1], starts
        self._graph = csr_array(parts, shape=(len(used), len(used)))

    def length(self, link: int, closed: np.ndarray, limit: float) -> float:
        """Return the length of the shortest other way between the ends of `link`, or infinity if it is over `limit`."""
        lengths = np.where(closed, np.inf, self._lengths)
        lengths[link] = np.inf
        self._graph.data = lengths[self._link_of_entry]
        start, end = self._ends[link]
        return round(float(dijkstra(self._graph, indices=start, limit=limit)[end]), 3)


def detours_without(edges: pd.DataFrame, ids: Ints, limit: float) -> Floats:
    """Return the pixels by which closing each of these edges lengthens the way between its ends, up to `limit`.

    A dead end counts its own length.
    """
    lengths = shapely.length(edges["pixels"].to_numpy())
    graph = WaysRound(edges[["from_node", "to_node"]].to_numpy(), lengths)
    rows = pd.Index(edges["id"]).get_indexer(ids)
    around = np.minimum([graph.length(row, np.zeros(len(edges), bool), limit) for row in rows], limit)
    is_dead_end = (edges[["from_degree", "to_degree"]].to_numpy()[rows] == 1).any(axis=1)
    return np.where(is_dead_end, lengths[rows], np.maximum(around - lengths[rows], 0))
