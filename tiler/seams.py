"""Measuring and reconciling seams.

Every solve keeps its rim: its own answer just outside the window that it wrote. Where a rim differs from what the
neighbour wrote there, one of the two lacked context, so both sides are solved again with a wider halo. Those solves
have rims of their own, and the rounds end when all agree. Nothing is ever blended.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from energies.arrays import Arrays, Floats
from tiler.grid import Tiling, Window

RIM = 4
HALO_GROWTH = 3
_CELL = 32
# Just over one step of the stored phase, which rounding alone can cause.
_PHASE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Disagreement:
    """How many pixels two solves both gave, how many of them differ, and small windows around those."""

    compared: int = 0
    differing: int = 0
    places: tuple[Window, ...] = ()

    @classmethod
    def total(cls, parts: Iterable["Disagreement"]) -> "Disagreement":
        parts = list(parts)
        places = tuple(place for part in parts for place in part.places)
        return cls(sum(part.compared for part in parts), sum(part.differing for part in parts), places)


@dataclass(frozen=True)
class Edges:
    """All of a solved tile that is needed to measure its seams. Each strip is a window and the phase in it."""

    rims: dict[Window, Floats]
    """The tile's own answer just outside the windows that it solved."""
    borders: dict[Window, Floats]
    """What it wrote just inside its edge."""
    inner: Disagreement
    """Between its rims and what it wrote. Only a repair, which solves part of a tile, has rims within the tile."""

    @classmethod
    def of(cls, tile: Window, phase: Floats, rims: dict[Window, Floats]) -> "Edges":
        """`phase` is what was written in `tile`."""
        middle = tile.grown(-RIM)
        strips = _frame(tile, middle) if middle else [tile]
        borders = {strip: phase[strip.within(tile)] for strip in strips}
        return cls(rims, borders, _compare_strips(rims, {tile: phase}))

    def against(self, neighbour: "Edges") -> Disagreement:
        """Return how this tile's rims differ from what `neighbour` wrote."""
        return _compare_strips(self.rims, neighbour.borders)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"counts": np.array([self.inner.compared, self.inner.differing]), "places": _table(self.inner.places)}
        for name, strips in (("rims", self.rims), ("borders", self.borders)):
            arrays[name] = _table(strips)
            arrays[f"{name}_phase"] = np.concatenate([np.empty(0, np.float32), *map(np.ravel, strips.values())])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Edges":
        def strips(name: str) -> dict[Window, Floats]:
            windows = _windows(arrays[name])
            parts = np.split(arrays[f"{name}_phase"], np.cumsum([window.area for window in windows], dtype=int))
            return {window: part.reshape(window.shape) for window, part in zip(windows, parts, strict=False)}

        compared, differing = arrays["counts"].tolist()
        return cls(strips("rims"), strips("borders"), Disagreement(compared, differing, _windows(arrays["places"])))


def rims_of(window: Window, solved: Window) -> list[Window]:
    """Return the strips around `window` that lie within the window that was `solved` for it."""
    return [strip & solved for strip in _frame(window.grown(RIM), window) if strip & solved]


def compare(rim: Window, own: Floats, written: Floats) -> Disagreement:
    """Return where two phases of `rim` differ."""
    differs = np.abs(own - written) > _PHASE_TOLERANCE
    compared = int(np.isfinite(written).sum())
    if not differs.any():
        return Disagreement(compared)
    cells = np.unique((np.argwhere(differs) + [rim.top, rim.left]) // _CELL, axis=0).tolist()
    places = [
        Window(row * _CELL, column * _CELL, (row + 1) * _CELL, (column + 1) * _CELL) & rim for row, column in cells
    ]
    return Disagreement(compared, int(differs.sum()), tuple(places))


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


def _frame(outer: Window, inner: Window) -> list[Window]:
    """Return the four strips of `outer` around `inner`."""
    return [
        Window(outer.top, outer.left, inner.top, outer.right),
        Window(inner.bottom, outer.left, outer.bottom, outer.right),
        Window(inner.top, outer.left, inner.bottom, inner.left),
        Window(inner.top, inner.right, inner.bottom, outer.right),
    ]


def _compare_strips(rims: dict[Window, Floats], written: dict[Window, Floats]) -> Disagreement:
    return Disagreement.total(
        compare(common, rims[rim][common.within(rim)], written[strip][common.within(strip)])
        for rim, strip in product(rims, written)
        if (common := rim & strip)
    )


def _table(windows: Iterable[Window]) -> np.ndarray:
    return np.array([astuple(window) for window in windows], int).reshape(-1, 4)


def _windows(table: np.ndarray) -> tuple[Window, ...]:
    return tuple(Window(*row) for row in table.tolist())
