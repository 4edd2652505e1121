"""Centrelines as straight segments: those detected, and those that a constrained triangulation adds across gaps."""

from dataclasses import dataclass

import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from energies.crf.delaunay import constrained_edges
from energies.graphs import Chains, pixel_links
from energies.lattice import cells, uniform_at

# In road widths. Chains are cut at a lattice, so that a segment depends on its own surroundings only.
_CELL = 6
_SHORTEST = 0.7
_TOLERANCE = 0.2


@dataclass(frozen=True)
class Segments:
    points: Ints
    """(row, column)."""
    ends: Ints

    @classmethod
    def of(cls, centreline: Bools, origin: tuple[int, int], road_width: float) -> "Segments":
        pixels = np.argwhere(centreline)
        links = pixel_links(centreline)
        if not len(links):
            return cls(pixels[:0], links)
        cell = cells((pixels + origin).T, round(_CELL * road_width))
        cut = np.zeros(len(pixels), bool)
        cut[links[cell[links[:, 0]] != cell[links[:, 1]], 0]] = True
        chains = Chains.of(links, cut)
        alone = (np.bincount(links.ravel(), minlength=len(pixels))[chains.ends] == 1).all(axis=1)
        lines = chains.lines(pixels.astype(float))
        lines = lines[~alone | (shapely.length(lines) >= _SHORTEST * road_width)]
        simple = shapely.simplify(lines, _TOLERANCE * road_width, preserve_topology=False)
        corners, line = shapely.get_coordinates(simple, return_index=True)
        points, vertex = np.unique(corners.astype(int), axis=0, return_inverse=True)
        ends = np.sort(np.column_stack([vertex[:-1], vertex[1:]])[line[:-1] == line[1:]], axis=1)
        return cls(points, np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0))

    def completed(self, probability: Floats, origin: tuple[int, int], longest: float, least: float) -> "Segments":
        """With the triangulation's edges that leave a loose end, and whose mean probability is at least `least`."""
        # Pixels often lie on one line or circle. The jitter settles those ties alike in every tile.
        jitter = np.column_stack([uniform_at((self.points + origin).T, axis) for axis in (0, 1)])
        edges = constrained_edges(self.points + jitter / 10, self.ends)
        detected = np.isin(edges @ [len(self.points), 1], self.ends @ [len(self.points), 1])
        steps = np.diff(self.points[edges], axis=1)[:, 0]
        heading = np.zeros(self.points.shape)
        np.add.at(heading, self.ends, self.points[self.ends] - self.points[self.ends[:, ::-1]])
        loose = np.bincount(self.ends.ravel(), minlength=len(self.points)) == 1
        onward = _ahead(heading[edges[:, 0]], steps) & loose[edges[:, 0]]
        onward |= _ahead(heading[edges[:, 1]], -steps) & loose[edges[:, 1]]
        gaps = Segments(self.points, edges[~detected & onward & (np.hypot(*steps.T) <= longest)])
        pixels, owner = gaps.pixels()
        likely = np.bincount(owner, probability[*pixels.T]) >= least * np.bincount(owner)
        return Segments(self.points, np.concatenate([self.ends, gaps.ends[likely]]))

    def pixels(self) -> tuple[Ints, Ints]:
        """The pixels along the segments, and the segment of each."""
        starts = self.points[self.ends[:, 0]]
        steps = np.diff(self.points[self.ends], axis=1)[:, 0]
        counts = np.abs(steps).max(axis=1, initial=0) + 1
        owner = np.repeat(np.arange(len(counts)), counts)
        share = (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]) / (counts[owner] - 1)
        return starts[owner] + np.round(steps[owner] * share[:, None]).astype(int), owner


def _ahead(heading: Floats, step: Ints) -> Bools:
    return np.asarray((heading * step).sum(axis=1) > 0.7 * np.hypot(*heading.T) * np.hypot(*step.T))
