"""Stretches of a section, in the map's exact coordinates and in the image at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph.graph.placing import MapFrame
from roadgraph.lines import interpolated

# In pixels.
_HAIR = 1e-3
_TOLERANCE = 0.4


@dataclass(frozen=True)
class Piece:
    """A stretch of one edge or line."""

    source: Any
    """Its row of `EDGES` or `LINES`."""
    forward: bool
    """Whether it runs as the map draws it."""
    along: Floats
    """Pixels from the start of its section."""
    points: Floats
    """In the map's CRS."""
    pixels: Floats
    """In the image."""

    @classmethod
    def of(cls, source: Any, forward: bool, start: float, frame: MapFrame) -> "Piece":
        direction = 1 if forward else -1
        pixels = shapely.get_coordinates(source.pixels)[::direction]
        pixels = pixels + frame.registration.at(pixels)
        along = np.cumsum([start, *np.hypot(*np.diff(pixels, axis=0).T)])
        return cls(source, forward, along, shapely.get_coordinates(source.geometry)[::direction], pixels)

    def lines(self) -> tuple[shapely.LineString, shapely.LineString]:
        """Return it in the map's CRS and in the image, running as the map draws it."""
        direction = 1 if self.forward else -1
        return shapely.linestrings(self.points[::direction]), shapely.linestrings(self.pixels[::direction])

    def at(self, along: Floats) -> "Piece":
        points, pixels = (interpolated(along, self.along, each) for each in (self.points, self.pixels))
        return Piece(self.source, self.forward, along, points, pixels)

    def between(self, start: float, end: float) -> "Piece":
        """Return the part of it between these distances, with its own vertices bit for bit."""
        start = start if start > self.along[0] + _HAIR else self.along[0]
        end = end if end < self.along[-1] - _HAIR else self.along[-1]
        return self.at(np.concatenate([[start], self.along[(self.along > start) & (self.along < end)], [end]]))

    def displaced(self, along: Floats, shifts: Floats, frame: MapFrame) -> "Piece":
        """Return it moved by `shifts` pixels, which are known at these distances `along` its section."""
        inside = along[(along > self.along[0] + _HAIR) & (along < self.along[-1] - _HAIR)]
        dense = self.at(np.union1d(self.along, inside))
        # Rounded, so that all roads of a junction agree on where it goes.
        shifts = interpolated(dense.along, along, shifts).round(3)
        pixels = shapely.get_coordinates(shapely.simplify(shapely.linestrings(dense.pixels + shifts), _TOLERANCE))
        points = frame.from_image(pixels)
        for side in (0, -1):
            if not shifts[side].any():
                points[side] = self.points[side]
        return Piece(self.source, self.forward, self.along[[0, -1]], points, pixels)


def pieces_of(edges: list[Any], frame: MapFrame) -> list[Piece]:
    """Return a piece for each of a section's `edges`, which are rows of `Sections.edges`."""
    pieces: list[Piece] = []
    for edge in edges:
        pieces.append(Piece.of(edge, edge.forward, pieces[-1].along[-1] if pieces else 0.0, frame))
    return pieces


def within(pieces: list[Piece], start: float, end: float) -> list[Piece]:
    """Return what lies between these distances along the section."""
    overlapping = (each for each in pieces if min(end, each.along[-1]) - max(start, each.along[0]) > _HAIR)
    return [piece.between(start, end) for piece in overlapping]
