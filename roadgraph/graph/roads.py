"""A table of edges as the plain lines that the raster stages read."""

import io
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import BLOCK, LineIndex
from tiler.files import Files
from tiler.grid import Window


@dataclass(frozen=True)
class StoredRoads:
    """`Roads` whose lines are read from their partitions when a window asks for them. Tunnels are left out."""

    table: PartitionedTable
    lengths: Files
    """Where `store_lengths` has put the length of road in each block."""

    def near(self, window: Window) -> np.ndarray:
        lines, covered = self.table.columns_near(window, "pixels", "covered")
        return lines[~covered.astype(bool)]

    def length_by_block(self, extent: Window) -> dict[Window, float]:
        rows = np.load(io.BytesIO(self.lengths.read()))
        blocks = (Window(top, left, top + BLOCK, left + BLOCK) for top, left in rows[:, :2].astype(int).tolist())
        return {block: length for block, length in zip(blocks, rows[:, 2].tolist(), strict=True) if block & extent}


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
