"""Where the field needs solving. Most of a country is so surely background that no prior could make a road of it.

Doubt is kept by square cells that are fixed to the scene, and a cell's doubt depends only on the data near it. So every
tile skips the same pixels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats, Ints
from energies.lattice import aligned

CELL = 16


@dataclass(frozen=True)
class Doubt:
    """The cells of a window that are solved."""

    cells: Bools
    offset: tuple[int, int]
    """The row and column, within the first cell, of the window's first pixel."""
    shape: tuple[int, ...]
    """Of the window, in pixels."""

    @classmethod
    def around(cls, is_doubtful: Bools, origin: tuple[int, int]) -> "Doubt":
        """Return the cells that hold a doubtful pixel, and their neighbours. `origin` is the first pixel's place."""
        whole, _ = aligned(is_doubtful, origin, CELL)
        by_rows = np.logical_or.reduce(whole.reshape(-1, CELL, whole.shape[1]), axis=1)
        cells = by_rows.reshape(len(by_rows), -1, CELL).any(axis=2)
        offset = (origin[0] % CELL, origin[1] % CELL)
        return cls(ndimage.binary_dilation(cells, np.ones((3, 3), bool)), offset, is_doubtful.shape)

    @classmethod
    def everywhere(cls, field: Floats) -> "Doubt":
        return cls.around(np.ones(field.shape, bool), (0, 0))

    def touches(self, rows: slice, columns: slice) -> bool:
        """Return whether any pixel of this part of the window is solved."""
        cell_rows, cell_columns = (
            slice((span.start + offset) // CELL, (span.stop - 1 + offset) // CELL + 1)
            for span, offset in zip((rows, columns), self.offset, strict=True)
        )
        return bool(self.cells[cell_rows, cell_columns].any())

    def runs(self) -> tuple[Ints, Ints]:
        """Return the solved pixels as runs along rows.

        The first array is (run, 2): a first column and the one after the last. The second is (row, 2): the first of a
        row's runs and the one after its last.
        """
        cell_rows, edges = np.nonzero(np.diff(self.cells, axis=1, prepend=False, append=False))
        columns = np.clip(edges.reshape(-1, 2) * CELL - self.offset[1], 0, self.shape[1])
        of_row = (np.arange(self.shape[0]) + self.offset[0]) // CELL
        ranges = [np.searchsorted(cell_rows[::2], of_row, side) for side in ("left", "right")]
        return columns, np.column_stack(ranges)
