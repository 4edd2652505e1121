"""Would this cut roads off? The run, the review and `apply` all ask here. Links are pairs of vertex numbers."""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from energies.arrays import Bools, Floats, Ints
from energies.graphs import components


def reaching(links: Ints, present: Bools, root: int) -> Bools:
    """Return which of the `present` links lead to the vertex `root`, by way of present links alone."""
    part = components(links[present], max(links.max(initial=0), root) + 1)
    return np.asarray(present & (part[links[:, 0]] == part[root]))


def only_ways_in(links: Ints, root: int) -> Ints:
    """Return, for each link, the nearest other one without which it would be cut off from `root`, or −1."""
    # It takes half a second to import, which a plan need not spend.
    import networkx as nx

    graph = nx.MultiGraph([(a, b, {"link": link}) for link, (a, b) in enumerate(links.tolist()) if a != b])
    graph.add_node(root)
    cut_edges = {frozenset(edge) for edge in nx.bridges(graph)}
    way_in = np.full(max(links.max(initial=0), root) + 1, -1)
    depth = np.zeros(len(way_in), int)
    for before, node in nx.bfs_edges(graph, root):
        is_cut = frozenset((before, node)) in cut_edges
        way_in[node] = graph[before][node][0]["link"] if is_cut else way_in[before]
        depth[node] = depth[before] + 1
    return np.asarray(way_in[links[np.arange(len(links)), depth[links].argmin(axis=1)]])


@dataclass(frozen=True)
class WaysIn:
    """A tree of links: for each, the way to a root whose weakest link is strongest."""

    order: list[int]
    """The links that reach the root, each after its parent."""
    parent: dict[int, int]
    """−1 for a link at the root."""

    @classmethod
    def best(cls, links: Ints, root: int, strength: Floats) -> "WaysIn":
        leaving: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
        for link, (a, b) in enumerate(links.tolist()):
            leaving[a].append((-strength[link], link, b))
            leaving[b].append((-strength[link], link, a))
        parent: dict[int, int] = {}
        frontier = sorted((*each, -1) for each in leaving.pop(root, ()))
        while frontier:
            _, link, far_end, before = heapq.heappop(frontier)
            if link not in parent:
                parent[link] = before
                for each in leaving.pop(far_end, ()):
                    heapq.heappush(frontier, (*each, link))
        return cls(list(parent), parent)

    def weakest(self, values: Floats) -> Floats:
        """Return the least of the `values` on each link's way to the root."""
        least = np.append(values, np.inf)
        for link in self.order:
            least[link] = min(least[link], least[self.parent[link]])
        return least[:-1]

    def pooled(self, values: Floats, weights: Floats) -> Floats:
        """Return the nearest values of which none exceeds its parent's (isotonic regression).

        A link that is weaker than what lies behind it shares one weighted mean with that.
        """
        sums, weights = values * weights, weights.copy()
        behind: dict[int, list[tuple[float, int]]] = defaultdict(list)
        pool = np.arange(len(values))
        for link in reversed(self.order):
            pools = behind.pop(link, [])
            while pools and -pools[0][0] > sums[link] / weights[link]:
                other = heapq.heappop(pools)[1]
                pool[other] = link
                sums[link] += sums[other]
                weights[link] += weights[other]
            heapq.heappush(pools, (-sums[link] / weights[link], link))
            # The smaller heap goes into the larger, so that a long chain of links takes no quadratic time.
            smaller, larger = sorted([pools, behind[self.parent[link]]], key=len)
            for each in smaller:
                heapq.heappush(larger, each)
            behind[self.parent[link]] = larger
        for link in self.order:
            pool[link] = pool[pool[link]]
        return np.asarray((sums / weights)[pool])


def needed_links(staying: Ints, leaving: Ints, confidence: Floats) -> Bools:
    """Return which `leaving` links must stay so that roads which were connected still are: the least surely gone."""
    needed = np.zeros(len(leaving), bool)
    if not len(leaving) or not len(staying):
        return needed
    part = components(staying, int(max(staying.max(), leaving.max())) + 1)
    inhabited = np.bincount(part[staying[:, 0]], minlength=part.max() + 1) > 0
    joins = part[leaving]
    forest = DisjointSet(np.unique(part[leaving]))
    for link in np.argsort(confidence, kind="stable"):
        needed[link] = forest.merge(*joins[link])
    # That forest spans everything. Its branches that lead to no staying road can go after all.
    while True:
        bare = ~inhabited & (np.bincount(joins[needed].ravel(), minlength=len(inhabited)) == 1)
        if not (spare := needed & bare[joins].any(axis=1)).any():
            return needed
        needed &= ~spare


def trapping_links(links: Ints, oneway: Ints, leaving: Bools, confidence: Floats) -> Bools:
    """Return which `leaving` links must stay so that wherever one could drive there and back, one still can.

    `oneway` is 1 for a link that is driven from its first vertex alone, −1 for the reverse, and else 0.
    """
    needed = np.zeros(len(links), bool)
    if not oneway.any():
        return needed
    inhabited = np.unique(links[~leaving])

    def districts(present: Bools) -> Ints:
        arcs = np.concatenate([links[present & (oneway >= 0)], links[present & (oneway <= 0), ::-1]])
        graph = coo_array((np.ones(len(arcs), bool), tuple(arcs.T)), shape=(links.max() + 1,) * 2)
        return np.asarray(connected_components(graph, connection="strong")[1])

    before = districts(np.ones(len(links), bool))
    whole = len(np.unique(before[inhabited]))
    after = districts(~leaving)
    if len(np.unique(after[inhabited])) == whole:
        return needed
    # A link within one district can go in any case. The others are tried, the most surely gone first.
    needed = leaving & (after[links[:, 0]] != after[links[:, 1]])
    for link in np.flatnonzero(needed)[np.argsort(-confidence[needed], kind="stable")]:
        needed[link] = False
        needed[link] = len(np.unique(districts(~leaving | needed)[inhabited])) > whole
    return needed
