"""Dead ends, and pairing those that face each other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from energies.graphs import Chains

# In pixels: how far back from an end its heading is taken.
_HEADING_SPAN = 15.0


@dataclass(frozen=True)
class Ends:
    points: Floats
    headings: Floats
    """Unit vectors that point out of the road."""
    vertices: Ints

    @classmethod
    def of(cls, chains: Chains, points: Floats, chosen: Bools) -> "Ends":
        """Return the ends of the chains that lie at `chosen` vertices."""
        places = np.argwhere(chosen[chains.ends])
        headings = np.empty((len(places), 2))
        for number, (chain, side) in enumerate(places):
            polyline = points[chains[chain][:: -1 if side else 1]]
            along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(polyline, axis=0).T))])
            headings[number] = polyline[0] - [np.interp(_HEADING_SPAN, along, values) for values in polyline.T]
        vertices = chains.ends[*places.T]
        return cls(points[vertices], headings / np.maximum(np.hypot(*headings.T), 1e-9)[:, None], vertices)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Bools | Ints) -> "Ends":
        return Ends(self.points[chosen], self.headings[chosen], self.vertices[chosen])

    def __add__(self, other: "Ends") -> "Ends":
        return Ends(*(np.concatenate(both) for both in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Pairs:
    """Pairs of ends, of which the first lies further left."""

    ends: Ints
    lengths: Floats
    facing: Floats
    """The cosine of the larger angle by which one of the two must turn to reach the other."""

    @classmethod
    def within(cls, ends: Ends, longest: float) -> "Pairs":
        order = np.lexsort(ends.points.T[::-1])
        pairs = order[KDTree(ends.points[order]).query_pairs(longest, output_type="ndarray")]
        spans = ends.points[pairs[:, 1]] - ends.points[pairs[:, 0]]
        lengths = np.maximum(np.hypot(*spans.T), 1e-9)
        ahead = (ends.headings[pairs] * spans[:, None]).sum(axis=2) * [1, -1]
        return cls(pairs, lengths, ahead.min(axis=1) / lengths)

    def __getitem__(self, chosen: Bools) -> "Pairs":
        return Pairs(self.ends[chosen], self.lengths[chosen], self.facing[chosen])


def cheapest_at_ends(links: Ints, costs: Floats, ends: Ends) -> Bools:
    """Return (link, 2): whether each link between two `ends` is the cheapest at its first end, and at its second.

    Unlike a greedy matching, this depends only on a link's own rivals, and so is the same in every partition.
    """
    rank = np.empty(len(links), int)
    rank[np.lexsort((*ends.points[links].reshape(-1, 4).T, costs.round(6)))] = np.arange(len(links))
    best = np.full(len(ends), len(links))
    np.minimum.at(best, links, rank[:, None])
    return np.asarray(best[links] == rank[:, None])
