"""Salient roads: the stretches of a line along which a ribbon keeps its width."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from energies.arrays import Floats
from energies.lattice import cells
from energies.snakes.ribbons import Edges, Forces, normals_of
from energies.snakes.steger import Line

# A snake moves as a whole, so a line is optimised cell by cell of a lattice, with some vertices of context.
CELL = 48
CONTEXT = 12
_TENSION = 0.3
_RIGIDITY = 1.0
_EXPANSION = 0.08
# An edge's gradient is about this much steeper at the ribbons' scale than at the line detector's.
_STEEPER = 2.0


def fitted(line: Line, edges: Edges, origin: tuple[int, int]) -> Floats:
    """A ribbon with a vertex for each point of the line, expanded from within until it meets the sides."""
    if tuple(line.pixels[0]) > tuple(line.pixels[-1]):
        line = Line(line.pixels[::-1], line.points[::-1], line.width[::-1], line.edge[::-1])
    cuts = np.flatnonzero(np.diff(cells((line.pixels + origin).T, CELL))) + 1
    parts = []
    for start, stop in pairwise([0, *cuts.tolist(), len(line.points)]):
        span = slice(max(start - CONTEXT, 0), stop + CONTEXT)
        points = line.points[span]
        ribbon = np.column_stack([points, np.full(len(points), 0.3 * np.median(line.width[span]))])
        free = np.ones(ribbon.shape, bool)
        free[[0, -1], :2] = False
        forces = Forces(_TENSION, _RIGIDITY, _EXPANSION, _STEEPER * line.edge[span].mean())
        parts.append(edges.optimised(ribbon, free, forces)[start - span.start : stop - span.start])
    return np.concatenate(parts)


@dataclass(frozen=True)
class Salience:
    """What a window of a ribbon must meet. Lengths are in pixels."""

    window: int
    deviation: float
    """Of the half width."""
    turn: float
    """The spread of the directions, in radians."""
    narrowest: float
    widest: float

    def stretches(self, ribbon: Floats) -> list[Floats]:
        """Those that are covered by windows which pass."""
        if len(ribbon) < self.window:
            return []
        halves, directions = (
            np.lib.stride_tricks.sliding_window_view(values, self.window)
            for values in (ribbon[:, 2], np.unwrap(np.arctan2(*normals_of(ribbon).T)))
        )
        widths = 2 * halves.mean(axis=1)
        steady = (halves.std(axis=1, ddof=1) <= self.deviation) & (directions.std(axis=1) <= self.turn)
        covered = np.convolve(steady & (widths >= self.narrowest) & (widths <= self.widest), np.ones(self.window)) > 0
        return [ribbon[span] for (span,) in ndimage.find_objects(ndimage.label(covered)[0])]
