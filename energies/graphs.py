"""Vertices and links: their components, and the chains that run from junction to junction."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from energies.arrays import Bools, Floats, Ints, true_pixels


@dataclass(frozen=True)
class Chains:
    """Chain i runs through `vertices[starts[i]:starts[i + 1]]`. Parallel chains and closed loops are all kept."""

    vertices: Ints
    starts: Ints
    chain_of_link: Ints

    @classmethod
    def of(cls, links: Ints, stops: Bools) -> "Chains":
        """Chains end at junctions, at dead ends, and at the vertices where `stops` is true."""
        return cls(*_walk(links.ravel().astype(np.int32, copy=False), stops))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, chain: int) -> Ints:
        return self.vertices[self.starts[chain] : self.starts[chain + 1]]

    def __iter__(self) -> Iterator[Ints]:
        return (self[chain] for chain in range(len(self)))

    @cached_property
    def ends(self) -> Ints:
        return np.column_stack([self.vertices[self.starts[:-1]], self.vertices[self.starts[1:] - 1]])

    @property
    def owners(self) -> Ints:
        """The chain of each entry of `vertices`."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))

    def mean(self, per_vertex: np.ndarray) -> Floats:
        return np.asarray(
            np.add.reduceat(per_vertex[self.vertices], self.starts[:-1], dtype=float) / np.diff(self.starts)
        )

    def maximum(self, per_vertex: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(per_vertex[self.vertices], self.starts[:-1]))

    def lines(self, points: Floats) -> np.ndarray:
        return np.asarray(shapely.linestrings(points[self.vertices], indices=self.owners), object).reshape(-1)


def components(links: Ints, vertices: int) -> Ints:
    graph = coo_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(vertices, vertices))
    return np.asarray(connected_components(graph, directed=False)[1]) if vertices else np.zeros(0, int)


def pixel_links(centreline: Bools) -> Ints:
    """Between neighbours, numbered in reading order. No diagonal where two straight steps do: that would be a loop."""
    rows, columns = true_pixels(centreline)
    number = np.full((centreline.shape[0] + 1, centreline.shape[1] + 1), -1, np.int32)
    number[rows, columns] = own = np.arange(len(rows))
    east = number[rows, columns + 1]
    west = number[rows, columns - 1]
    south = number[rows + 1, columns]
    south_east = np.where((east < 0) & (south < 0), number[rows + 1, columns + 1], -1)
    south_west = np.where((west < 0) & (south < 0), number[rows + 1, columns - 1], -1)
    links = np.concatenate([np.column_stack([own, other]) for other in (east, south, south_east, south_west)])
    return np.asarray(links[links[:, 1] >= 0])


@numba.njit(cache=True, nogil=True)
def _incidence(ends: Ints, vertices: int) -> tuple[Ints, Ints]:
    """The ends at vertex v are `incident[first[v]:first[v + 1]]`."""
    first = np.zeros(vertices + 1, np.int32)
    incident = np.empty(len(ends), np.int32)
    for vertex in ends:
        first[vertex] += 1
    for vertex in range(vertices):
        first[vertex + 1] += first[vertex]
    for end in range(len(ends) - 1, -1, -1):
        first[ends[end]] -= 1
        incident[first[ends[end]]] = end
    return incident, first


@numba.njit(cache=True, nogil=True)
def _walk(ends: Ints, stops: Bools) -> tuple[Ints, Ints, Ints]:
    """Link k has the ends 2k and 2k + 1. In 32 bits, as the client holds a whole city's."""
    incident, first = _incidence(ends, len(stops))
    stops = stops | (np.diff(first) != 2)
    chain_of_link = np.full(len(ends) // 2, -1, np.int32)
    vertices = np.empty(len(ends), np.int32)
    starts = np.zeros(len(ends) // 2 + 1, np.int32)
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
            starts[count] = size
    return vertices[:size].copy(), starts[: count + 1].copy(), chain_of_link
