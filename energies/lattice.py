"""Cells and random numbers that are fixed to the scene's pixels, so that every tile has the same."""

import numpy as np

from energies.arrays import Floats, Ints

Places = tuple[Ints, Ints] | Ints
"""Rows, then columns."""


def places(origin: tuple[int, int], shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """The scene's rows and columns of a window, ready to broadcast."""
    return origin[0] + np.arange(shape[0])[:, None], origin[1] + np.arange(shape[1])[None, :]


def cells(at: Places, size: int) -> Ints:
    """A number that two pixels share if they lie in the same square of the lattice."""
    rows, columns = at
    return np.asarray((rows // size).astype(np.int64) * 2**24 + columns // size)


def uniform_at(at: Places, seed: int) -> Floats:
    """In [0, 1), by SplitMix64 of position and seed."""
    rows, columns = at
    state = np.full(np.broadcast_shapes(rows.shape, columns.shape), seed, np.uint64)
    for key in (0, rows, columns):
        state += np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return np.asarray((state >> 11) / 2**53)


def aligned(raster: np.ndarray, origin: tuple[int, int], size: int) -> tuple[np.ndarray, tuple[slice, slice]]:
    """Mirrored outwards to whole squares of the lattice, and the slices that undo that."""
    spans = list(zip(origin, raster.shape, strict=False))
    padding = [(start % size, -(start + length) % size) for start, length in spans]
    rows, columns = (slice(start % size, start % size + length) for start, length in spans)
    return np.pad(raster, padding + [(0, 0)] * (raster.ndim - 2), mode="symmetric"), (rows, columns)


def coarsened(raster: Floats, level: int) -> Floats:
    """Haar's scaling coefficients, as means over squares of 2^level pixels."""
    for _ in range(level):
        raster = ((raster[::2, ::2] + raster[1::2, ::2]) + (raster[::2, 1::2] + raster[1::2, 1::2])) / 4
    return raster


def refined(raster: np.ndarray, level: int) -> np.ndarray:
    return raster.repeat(2**level, axis=0).repeat(2**level, axis=1)
