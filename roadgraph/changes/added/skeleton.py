"""Centreline pixels and their links. Blocks trace them apart, and they join exactly where they share a pixel."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from energies.arrays import Bools, Floats, Ints
from energies.graphs import Chains, components
from roadgraph.graph.tables import hashed
from roadgraph.topology import distinct_rows
from tiler.files import Files
from tiler.grid import Window

VERTEX = np.dtype(
    [
        ("pixel", np.int32, 2),  # column, row
        ("radius", np.float32),  # half the road's width; 0 across a closed gap
        ("log_odds", np.float32),
        ("clearance", np.float32),  # pixels to the nearest old road
        ("anchored", bool),  # part of an old road
        ("open", bool),  # at the edge of the imagery, where the road may go on
        ("score", np.float32),  # of its candidate, once that has one
    ]
)


@dataclass(frozen=True)
class Skeleton:
    vertices: np.ndarray
    links: Ints

    @classmethod
    def joined(cls, parts: Sequence["Skeleton"]) -> "Skeleton":
        """In an order that depends on the pixels alone. Where parts share a pixel, the first one describes it."""
        vertices = np.concatenate([np.empty(0, VERTEX), *(part.vertices for part in parts)])
        first, number = distinct_rows(vertices["pixel"])
        vertices = vertices[first]
        starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
        numbered = (number[start:][part.links] for part, start in zip(parts, starts, strict=False))
        links = np.concatenate([np.empty((0, 2), np.int32), *numbered])
        links.sort(axis=1)
        return cls(vertices, links[distinct_rows(links)[0]])

    @classmethod
    def path(cls, vertices: np.ndarray) -> "Skeleton":
        return cls(vertices, np.column_stack([np.arange(len(vertices) - 1), np.arange(1, len(vertices))]))

    @classmethod
    def from_bytes(cls, content: bytes) -> "Skeleton":
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return cls(arrays["vertices"], arrays["links"])

    @classmethod
    def stored_in(cls, folders: Sequence[Files]) -> "Skeleton":
        """Return all skeletons that are stored in these folders, joined."""
        files = (folder / name for folder in folders for name in folder.names() if not name.startswith("."))
        return cls.joined([cls.from_bytes(file.read()) for file in files])

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, vertices=self.vertices, links=self.links)
        return buffer.getvalue()

    @cached_property
    def points(self) -> Floats:
        return np.asarray(self.vertices["pixel"] + 0.5)

    @cached_property
    def degree(self) -> Ints:
        return np.bincount(self.links.ravel(), minlength=len(self.vertices)).astype(np.int8)

    @cached_property
    def chains(self) -> Chains:
        return Chains.of(self.links, self.vertices["anchored"])

    @cached_property
    def lengths(self) -> Floats:
        pixels = self.vertices["pixel"]
        steps = np.hypot(*(pixels[self.links[:, 0]] - pixels[self.links[:, 1]]).T)
        return np.bincount(self.chains.chain_of_link, steps, len(self.chains)).astype(float)

    @cached_property
    def chain_ids(self) -> Ints:
        """From the first step of each chain, so that they depend on nothing else."""
        return self.step_ids(self.chains.vertices[self.chains.starts[:-1, None] + np.arange(2)])

    def step_ids(self, steps: Ints) -> Ints:
        """Return an id for each step from one vertex to another, which depends on their pixels alone."""
        return hashed(*self.vertices["pixel"][steps].reshape(-1, 4).T)

    @property
    def chords(self) -> Floats:
        """For each chain, the pixels between its ends as the crow flies."""
        return np.asarray(np.hypot(*np.diff(self.points[self.chains.ends], axis=1)[:, 0].T))

    @property
    def loose(self) -> Bools:
        """The vertices at which a road just stops."""
        return np.asarray((self.degree == 1) & ~self.vertices["anchored"] & ~self.vertices["open"])

    @cached_property
    def parts(self) -> Ints:
        """For each vertex, the number of the connected part that it belongs to."""
        return components(self.links, len(self.vertices))

    def total_of_part(self, values: ArrayLike) -> Floats:
        """Return, for each chain, the sum of the chains' `values` over the connected part that it belongs to."""
        part = self.parts[self.chains.ends[:, 0]]
        return np.asarray(np.bincount(part, values)[part], float)

    def with_links(self, wanted: Bools | Ints) -> "Skeleton":
        used, links = np.unique(self.links[wanted], return_inverse=True)
        return Skeleton(self.vertices[used], links.reshape(-1, 2).astype(np.int32))

    def without_chains(self, unwanted: Bools) -> "Skeleton":
        """In one pass, where `with_links` sorts: most of a whole city's links stay."""
        if not unwanted.any():
            return self
        links = self.links[~unwanted[self.chains.chain_of_link]]
        used = np.zeros(len(self.vertices), bool)
        used[links] = True
        return Skeleton(self.vertices[used], (np.cumsum(used, dtype=np.int32) - 1)[links])

    def within(self, window: Window) -> "Skeleton":
        return self.with_links(np.asarray(window.holds(self.vertices["pixel"])[self.links].all(axis=1)))

    def starting_in(self, window: Window) -> "Skeleton":
        """Return the links that `window` owns. Windows that do not overlap share no link."""
        return self.with_links(window.holds(self.vertices["pixel"][self.links.min(axis=1, initial=len(self.vertices))]))

    def split(self, window: Window) -> tuple["Skeleton", "Skeleton"]:
        """Return the connected parts that lie wholly in `window`, and the rest."""
        leaves = np.isin(self.parts[self.links[:, 0]], self.parts[~window.holds(self.vertices["pixel"])])
        return self.with_links(~leaves), self.with_links(leaves)
