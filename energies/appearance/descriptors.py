"""Dense descriptors at every second pixel: textons, local binary patterns, multi-scale SIFT and opponent SIFT.

They hold small whole numbers, whose products float32 sums exactly. A word thus never depends on the tile.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Floats
from energies.lattice import coarsened

_ORIENTATIONS = 8
_SIFT_NORM = 256
_SIFT_CLIP = 0.2
# In units of Lab. Without it, normalising would blow up the noise of flat ground.
_LEAST_CONTRAST = 4.0
_PATTERNS = 10

Descriptors = Callable[[slice], Floats]
"""(row, column, value) for some rows. All rows at once would take a kilobyte for each pixel."""


class Picture(NamedTuple):
    rgb: Floats
    lab: Floats


def textons(picture: Picture) -> Descriptors:
    """The 17 filters of Winn, Criminisi and Minka, at half their scale."""
    lab = picture.lab
    lightness = picture.lab[..., 0]
    blur = ndimage.gaussian_filter
    rasters = [blur(lab[..., band], sigma) for band in range(3) for sigma in (0.5, 1, 2)]
    rasters += [2 * sigma**2 * ndimage.gaussian_laplace(lightness, sigma) for sigma in (0.7, 1, 2, 4)]
    rasters += [2 * sigma * blur(lightness, sigma, order) for sigma in (1, 2) for order in ((0, 1), (1, 0))]
    return _stored(np.round(2 * np.dstack([coarsened(raster, 1) for raster in rasters])))


def binary_patterns(picture: Picture) -> Descriptors:
    """Counts of the ten rotation-invariant uniform patterns in a square of 6 pixels, at two radii."""
    lightness = picture.lab[..., 0]
    counts = []
    ring = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
    for radius in (1, 3):
        shifted = np.lib.stride_tricks.sliding_window_view(np.pad(lightness, radius, mode="edge"), lightness.shape)
        bits = np.stack([shifted[*(radius * (1 - step))] >= lightness for step in ring])
        uniform = (bits != np.roll(bits, 1, 0)).sum(axis=0, dtype=np.uint8) <= 2
        codes = np.where(uniform, bits.sum(axis=0, dtype=np.uint8), np.uint8(_PATTERNS - 1))
        counts += [4 * coarsened((codes == code).astype(np.float32), 1) for code in range(_PATTERNS)]
    return _stored(_pooled(np.dstack(counts), np.ones(3)))


def sift(picture: Picture) -> Descriptors:
    lightness = picture.lab[..., 0]
    return _sift_of([(lightness, 1), (lightness, 3)])


def opponent_sift(picture: Picture) -> Descriptors:
    red, green, blue = np.moveaxis(100 * picture.rgb, -1, 0)
    channels = (red - green) / 2**0.5, (red + green - 2 * blue) / 6**0.5, (red + green + blue) / 3**0.5
    return _sift_of([(channel.astype(np.float32), 2) for channel in channels])


KINDS = {"textons": textons, "patterns": binary_patterns, "sift": sift, "opponent": opponent_sift}


def _stored(values: Floats) -> Descriptors:
    return lambda rows: values[rows]


def _pooled(rasters: Floats, weights: Floats) -> Floats:
    return np.asarray(ndimage.correlate1d(ndimage.correlate1d(rasters, weights, 0), weights, 1))


def _sift_of(channels: list[tuple[Floats, int]]) -> Descriptors:
    """For each raster, 4 × 4 cells of eight orientations. A cell's side is given in steps of two pixels."""
    pooled = []
    for raster, cell in channels:
        down, across = np.gradient(ndimage.gaussian_filter(raster, cell / 2))
        tent = (1 - np.abs(np.arange(1 - cell, cell)) / cell) / 4
        pooled.append(_pooled(_by_orientation(down, across), tent) / np.float32(cell))

    def describe(rows: slice) -> Floats:
        span = np.arange(len(pooled[0]))[rows]
        out = np.empty((len(span), pooled[0].shape[1], len(channels), 16 * _ORIENTATIONS), np.float32)
        for number, (rasters, (_, cell)) in enumerate(zip(pooled, channels, strict=True)):
            _gather(rasters, span, cell, out, number)
        return out.reshape(*out.shape[:2], -1)

    return describe


@numba.njit(cache=True, nogil=True)
def _by_orientation(down: Floats, across: Floats) -> Floats:
    """The gradient's strength, shared between the two nearest orientations and summed over squares of two pixels."""
    rasters = np.zeros((down.shape[0] // 2, down.shape[1] // 2, _ORIENTATIONS), np.float32)
    for row, column in np.ndindex(down.shape):
        y = down[row, column]
        x = across[row, column]
        turn = (np.arctan2(y, x) / (2 * np.pi) + 1) * _ORIENTATIONS
        strength = np.sqrt(x * x + y * y)
        lower = int(turn)
        rasters[row // 2, column // 2, lower % _ORIENTATIONS] += strength * (lower + 1 - turn)
        rasters[row // 2, column // 2, (lower + 1) % _ORIENTATIONS] += strength * (turn - lower)
    return rasters


# Reordering a sum within one descriptor is safe: it is the same wherever the descriptor lies.
@numba.njit(cache=True, nogil=True, fastmath=True)
def _gather(rasters: Floats, rows: np.ndarray, cell: int, out: Floats, slot: int) -> None:
    height, width = rasters.shape[:2]
    for number, column in np.ndindex(out.shape[:2]):
        values = out[number, column, slot]
        for square in range(16):
            y = min(max(rows[number] + (square // 4 - 2) * cell + (cell + 1) // 2, 0), height - 1)
            x = min(max(column + (square % 4 - 2) * cell + (cell + 1) // 2, 0), width - 1)
            for orientation in range(_ORIENTATIONS):
                values[square * _ORIENTATIONS + orientation] = rasters[y, x, orientation]
        energy = np.float32(_LEAST_CONTRAST**2)
        for at in range(len(values)):
            energy += values[at] * values[at]
        scale = np.float32(_SIFT_NORM) / np.sqrt(energy)
        ceiling = np.float32(_SIFT_CLIP * _SIFT_NORM)
        for at in range(len(values)):
            values[at] = np.floor(min(values[at] * scale, ceiling))
