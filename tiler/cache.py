"""Reading many small windows or points of a raster, without reading any block twice."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from energies.arrays import Floats
from tiler.grid import Window


class BlockCache:
    """A raster that is read in squares of `block` pixels, of which the last `most` stay in memory.

    `read_block` returns an array of (row, column, ...) for any window, also beyond the raster's edge.
    """

    def __init__(self, read_block: Callable[[Window], np.ndarray], block: int, most: int) -> None:
        self._block = block
        self._read_block = lru_cache(most)(read_block)

    def read(self, window: Window) -> np.ndarray:
        """Return a new array with the values of `window`, which must not be empty."""
        values = None
        for block in window.blocks(self._block):
            stored = self._read_block(block)
            if values is None:
                values = np.empty(window.shape + stored.shape[2:], stored.dtype)
            overlap = block & window
            values[overlap.within(window)] = stored[overlap.within(block)]
        assert values is not None
        return values

    def at(self, points: Floats) -> np.ndarray:
        """Return the value of the pixel under each point. `points` is (..., 2), as x and y."""
        # A point's last bits depend on what else was computed with it, and must not decide its pixel.
        pixels = np.floor(points.reshape(-1, 2).round(5)).astype(np.int64)
        if not len(pixels):
            return np.empty(points.shape[:-1], np.float32)
        cells = pixels // self._block
        keys = cells[:, 1] * 2**32 + cells[:, 0]
        order = np.argsort(keys, kind="stable")
        values = None
        for chosen in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            left, top = (cells[chosen[0]] * self._block).tolist()
            stored = self._read_block(Window(top, left, top + self._block, left + self._block))
            if values is None:
                values = np.empty((len(pixels), *stored.shape[2:]), stored.dtype)
            values[chosen] = stored[pixels[chosen, 1] - top, pixels[chosen, 0] - left]
        assert values is not None
        return values.reshape(points.shape[:-1] + values.shape[1:])
