"""Networks as vertices and links, and the chains of links that run from junction to junction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from energies.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Chains:
    """Chain i runs through `vertices[offsets[i]:offsets[i + 1]]`. Parallel chains and closed loops are all kept."""

    vertices: Ints
    offsets: Ints
    chain_of_link: Ints

    @classmethod
    def of(cls, links: Ints, stops: Bools) -> "Chains":
        """Chains end at junctions, at dead ends, and at the vertices where `stops` is true."""
        ends = links.ravel().astype(np.int64)
        degree = np.bincount(ends, minlength=len(stops))
        first = np.concatenate([[0], np.cumsum(degree)])
        return cls(*_walk(ends, np.argsort(ends, kind="stable"), first, stops | (degree != 2)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, chain: int) -> Ints:
        return self.vertices[self.offsets[chain] : self.offsets[chain + 1]]

    def __iter__(self) -> Iterator[Ints]:
        return (self[chain] for chain in range(len(self)))

    @cached_property
    def ends(self) -> Ints:
        return np.column_stack([self.vertices[self.offsets[:-1]], self.vertices[self.offsets[1:] - 1]])

    @cached_property
    def owners(self) -> Ints:
        """The chain of each entry of `vertices`."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def mean(self, per_vertex: np.ndarray) -> Floats:
        return np.asarray(np.bincount(self.owners, per_vertex[self.vertices], len(self)) / np.diff(self.offsets))

    def maximum(self, per_vertex: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(per_vertex[self.vertices], self.offsets[:-1]))

    def lines(self, points: Floats) -> np.ndarray:
        return np.asarray(shapely.linestrings(points[self.vertices], indices=self.owners), object).reshape(-1)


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
    """The first of each distinct row, and each row's number among those. Far faster than `np.unique(axis=0)`."""
    _, first, number = np.unique(pairs[:, 0] + 1j * pairs[:, 1], return_index=True, return_inverse=True)
    return first, number


def components(links: Ints, vertices: int) -> Ints:
    graph = coo_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(vertices, vertices))
    return np.asarray(connected_components(graph, directed=False)[1]) if vertices else np.zeros(0, int)


def cut_at(ends: Ints, lengths: Floats, edge: Ints, distance: Floats, stops: Ints) -> tuple[Ints, Floats]:
    """The links and their lengths when each vertex of `stops` is put at its `distance` along its `edge`."""
    every = np.arange(len(ends))
    owners, vertices = np.concatenate([every, edge, every]), np.concatenate([ends[:, 0], stops, ends[:, 1]])
    places = np.concatenate([np.zeros(len(ends)), np.clip(distance, 0, lengths[edge]), lengths])
    order = np.lexsort((places, owners))
    along = np.diff(owners[order]) == 0
    return np.column_stack([vertices[order][:-1], vertices[order][1:]])[along], np.diff(places[order])[along]


def weighted_graph(links: Ints, lengths: Floats, vertices: int) -> csr_array:
    """Symmetric. Of parallel links only the shortest counts, where a sparse matrix would add them up."""
    links, shortest = np.sort(links, axis=1).astype(np.int32), np.argsort(lengths, kind="stable")
    shortest = shortest[distinct_rows(links[shortest])[0]]
    one_way = csr_array((np.maximum(lengths[shortest], 1e-9), tuple(links[shortest].T)), shape=(vertices, vertices))
    return one_way + one_way.T


@numba.njit(cache=True, nogil=True)
def _walk(ends: Ints, incident: Ints, first: Ints, stops: Bools) -> tuple[Ints, Ints, Ints]:
    """Link k has the ends 2k and 2k + 1. Those at vertex v are `incident[first[v]:first[v + 1]]`."""
    chain_of_link = np.full(len(ends) // 2, -1)
    vertices, offsets = np.empty(len(ends), np.int64), np.zeros(len(ends) // 2 + 1, np.int64)
    count = size = 0
    # What is left after the chains between stops is closed loops.
    for from_stops in (True, False):
        for end in incident:
            if chain_of_link[end // 2] >= 0 or stops[ends[end]] != from_stops:
                continue
            vertices[size] = ends[end]
            size += 1
            while chain_of_link[end // 2] < 0:
                chain_of_link[end // 2] = count
                arrival = end ^ 1
                vertex = vertices[size] = ends[arrival]
                size += 1
                if not stops[vertex]:
                    end = incident[first[vertex]] + incident[first[vertex] + 1] - arrival
            count += 1
            offsets[count] = size
    return vertices[:size], offsets[: count + 1], chain_of_link
