"""Measuring and reconciling seams.

Every solve keeps its rim: its own answer just outside the window that it wrote. Where a rim differs from what the
neighbour wrote there, one of the two lacked context, so both sides are solved again with a wider halo. Those solves
have rims of their own, and the rounds end when all agree. Nothing is ever blended.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats
from tiler.grid import Tiling, Window

RIM = 4
HALO_GROWTH = 3
_CELL = 32
# Just over one step of the stored phase, which rounding alone can cause.
_PHASE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Disagreement:
    compared: int = 0
    differing: int = 0
    places: tuple[Window, ...] = ()

    def __add__(self, other: "Disagreement") -> "Disagreement":
        return Disagreement(
            self.compared + other.compared, self.differing + other.differing, self.places + other.places
        )


def rims_of(window: Window, solved: Window) -> list[Window]:
    """The strips around `window` that lie within the window that was `solved` for it."""
    outer = window.grown(RIM)
    strips = (
        Window(outer.top, outer.left, window.top, outer.right),
        Window(window.bottom, outer.left, outer.bottom, outer.right),
        Window(window.top, outer.left, window.bottom, window.left),
        Window(window.top, window.right, window.bottom, outer.right),
    )
    return [strip & solved for strip in strips if strip & solved]


def compare(rim: Window, own: Floats, written: Floats) -> Disagreement:
    differs = np.abs(own - written) > _PHASE_TOLERANCE
    cells = np.unique((np.argwhere(differs) + [rim.top, rim.left]) // _CELL, axis=0).tolist()
    places = [
        Window(row * _CELL, column * _CELL, (row + 1) * _CELL, (column + 1) * _CELL) & rim for row, column in cells
    ]
    return Disagreement(int(np.isfinite(written).sum()), int(differs.sum()), tuple(places))


def repairs(places: Iterable[Window], tiling: Tiling, margin: int, halo: int) -> dict[Window, list[Window]]:
    """For each tile, the windows of it to solve again with `halo`: all that lies within `margin` of a disagreement."""
    patches = defaultdict(set)
    for place in places:
        for tile in tiling.touching(place.grown(margin)):
            patches[tile].add(place.grown(margin) & tile)
    return {tile: _merged(sorted(windows), tile, halo) for tile, windows in sorted(patches.items())}


def _merged(windows: list[Window], tile: Window, halo: int) -> list[Window]:
    """Join windows wherever one solve is cheaper than two."""

    def cost(*solved: Window) -> int:
        return sum(window.grown(halo).area for window in solved)

    merged: list[Window] = []
    for window in windows:
        while partner := next((other for other in merged if cost(window | other) <= cost(window, other)), None):
            merged.remove(partner)
            window |= partner
        merged.append(window)
    return [tile] if cost(tile) <= cost(*merged) else sorted(merged)
