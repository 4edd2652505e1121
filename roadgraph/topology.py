"""Lines as a network of vertices and links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import csr_array

from energies.arrays import Bools, Floats, Ints
from energies.graphs import Chains


@dataclass(frozen=True)
class Topology:
    """Lines connect where they share a vertex and nowhere else, so a bridge stays apart from what it crosses."""

    points: Floats
    links: Ints
    source_of_point: Ints
    """For each point, its place among the coordinates of the lines."""
    line_of_link: Ints

    @classmethod
    def of(cls, lines: np.ndarray, precision: float) -> "Topology":
        coordinates, line = shapely.get_coordinates(lines, return_index=True)
        first, vertex = distinct_rows(np.round(coordinates / precision))
        steps = (line[:-1] == line[1:]) & (vertex[:-1] != vertex[1:])
        links = np.column_stack([vertex[:-1], vertex[1:]])[steps]
        once = np.sort(distinct_rows(np.sort(links, axis=1))[0])
        return cls(coordinates[first], links[once], first, line[:-1][steps][once])

    @cached_property
    def degree(self) -> Ints:
        return np.bincount(self.links.ravel(), minlength=len(self.points))

    def chains(self, stops: Bools | None = None) -> Chains:
        return Chains.of(self.links, np.zeros(len(self.points), bool) if stops is None else stops)


def distinct_rows(pairs: np.ndarray) -> tuple[Ints, Ints]:
    """The first of each distinct row, and each row's number among those. Far leaner than `np.unique(axis=0)`."""
    order = np.lexsort(pairs.T[::-1])
    new = np.zeros(len(pairs), bool)
    new[:1] = True
    for column in pairs.T:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    number = np.empty(len(pairs), np.int32)
    number[order] = np.cumsum(new, dtype=np.int32) - 1
    return order[new], number


def cut_at(ends: Ints, lengths: Floats, edge: Ints, distance: Floats, stops: Ints) -> tuple[Ints, Floats]:
    """The links and their lengths when each vertex of `stops` is put at its `distance` along its `edge`."""
    every = np.arange(len(ends))
    owners = np.concatenate([every, edge, every])
    vertices = np.concatenate([ends[:, 0], stops, ends[:, 1]])
    places = np.concatenate([np.zeros(len(ends)), np.clip(distance, 0, lengths[edge]), lengths])
    order = np.lexsort((places, owners))
    along = np.diff(owners[order]) == 0
    return np.column_stack([vertices[order][:-1], vertices[order][1:]])[along], np.diff(places[order])[along]


def weighted_graph(links: Ints, lengths: Floats, vertices: int) -> csr_array:
    """Symmetric. Of parallel links only the shortest counts, where a sparse matrix would add them up."""
    links = np.sort(links, axis=1).astype(np.int32)
    shortest = np.argsort(lengths, kind="stable")
    shortest = shortest[distinct_rows(links[shortest])[0]]
    one_way = csr_array((np.maximum(lengths[shortest], 1e-9), tuple(links[shortest].T)), shape=(vertices, vertices))
    return one_way + one_way.T
