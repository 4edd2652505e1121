"""A table of edges as the plain lines that the raster stages read, and what else the map knows of a place."""

import io
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats
from roadgraph.context import Context
from roadgraph.graph.placing import context_of
from roadgraph.graph.tables import GEOMETRY, PartitionedTable, Table
from roadgraph.lines import BLOCK, LineIndex
from tiler.files import Files
from tiler.grid import Window
from tiler.registration import Registration

CONTEXT = Table("context", {"id": "int64", "kind": "str", "level": "int64", "pixels": GEOMETRY})


@dataclass(frozen=True)
class StoredRoads:
    """`Roads` whose lines are read from their partitions when a window asks for them. Concealed ones are left out."""

    table: PartitionedTable
    lengths: Files
    """Where `store_lengths` has put the length of road in each block."""

    def near(self, window: Window) -> np.ndarray:
        lines, concealed = self.table.columns_near(window, "pixels", "concealed")
        return lines[concealed == ""]

    def length_by_block(self, extent: Window) -> dict[Window, float]:
        rows = np.load(io.BytesIO(self.lengths.read()))
        blocks = (Window(top, left, top + BLOCK, left + BLOCK) for top, left in rows[:, :2].astype(int).tolist())
        return {block: length for block, length in zip(blocks, rows[:, 2].tolist(), strict=True) if block & extent}


@dataclass(frozen=True)
class StoredContext:
    """Context that is read from its partitions when a window asks for it, where the map puts it."""

    layers: PartitionedTable
    """Of `CONTEXT`."""
    lines: PartitionedTable | None
    """The map's own, of `LINES`."""

    def near(self, window: Window) -> Context:
        kinds, shapes, levels = self.layers.columns_near(window, "kind", "pixels", "level")
        found = Context(kinds, shapes, levels.astype(int))
        if not self.lines:
            return found
        names = "kind", "covered", "level", "pixels"
        return found + context_of(dict(zip(names, self.lines.columns_near(window, *names), strict=True)))


@dataclass(frozen=True)
class RegisteredContext:
    """Context where the image shows it."""

    stored: StoredContext
    registration: Registration

    def near(self, window: Window) -> Context:
        shift = int(np.abs(self.registration.shifts).max()) + 1
        return self.stored.near(window.grown(shift)).transformed(self.registration.onto_image)


def lengths_by_block(lines: np.ndarray, extent: Window) -> Floats:
    """Return a row of (top, left, pixels of road) for each block of `extent` that the lines pass through."""
    found = LineIndex(lines).length_by_block(extent)
    return np.reshape([(block.top, block.left, length) for block, length in found.items()], (-1, 3))


def store_lengths(file: Files, lengths: Floats) -> None:
    """Add up rows of (top, left, pixels of road) by block, and store them."""
    blocks, number = np.unique(lengths[:, :2], axis=0, return_inverse=True)
    # Rounded, as the order of the terms depends on the partitions.
    totals = np.bincount(number, lengths[:, 2], len(blocks)).round(3)
    buffer = io.BytesIO()
    np.save(buffer, np.column_stack([blocks, totals]))
    file.write(buffer.getvalue())
