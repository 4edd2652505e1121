"""The imagery summed up in square cells: their brightness, colour and texture.

A cloud lifts the darkest pixels of a cell, a shadow lowers the brightest, and both flatten its texture.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats

CELL = 4
"""Samples along a side of a cell. A sample is the mean of a few pixels, and about 2 m wide."""
FEATURES = 9

_SHARPEST_SHARE = 0.25
# 8-bit imagery has been stretched for the eye, so its black and white are near the ends of the range.
_BYTE_BLACK = 40
_BYTE_WHITE = 200
# Other imagery has room for clouds to be brighter than any ground.
_HEADROOM = 1.2
_FAINTEST_EDGES = 0.04


@dataclass(frozen=True)
class Levels:
    """The values of black and of white ground in the red, green and blue of one scene."""

    black: tuple[float, ...]
    white: tuple[float, ...]

    @classmethod
    def of(cls, pictures: Sequence[Floats], is_8_bit: bool) -> "Levels | None":
        """Measure them in the sharpest cells of (row, column, 3) samples, as those are not cloud.

        Return None if nothing in the pictures tells what white is.
        """
        cells = np.concatenate([_by_cell(picture).reshape(CELL**2, -1, 3) for picture in pictures], axis=1)
        cells = cells[:, ~np.isnan(cells).any(axis=(0, 2))]
        if not cells.size:
            return None
        contrast = np.ptp(cells.mean(axis=2), axis=0)
        sharpest = cells[:, contrast >= np.quantile(contrast, 1 - _SHARPEST_SHARE)]
        black, white = np.percentile(sharpest, [1, 99], axis=(0, 1))
        if is_8_bit:
            return cls(tuple(np.minimum(black, _BYTE_BLACK).tolist()), tuple(np.maximum(white, _BYTE_WHITE).tolist()))
        if (white <= black).any() or np.quantile(contrast, 0.99) < _FAINTEST_EDGES * np.mean(white - black):
            return None
        return cls(tuple(black.tolist()), tuple((black + _HEADROOM * (white - black)).tolist()))

    def applied(self, samples: Floats) -> Floats:
        """Return the samples with black at 0 and white at 1."""
        black = np.array(self.black, np.float32)
        return np.asarray((samples - black) / (np.array(self.white, np.float32) - black))


def binned(image: Floats, bands: Sequence[int], size: int) -> Floats:
    """Return (row, column, band) samples: the means of some bands over squares of `size` pixels."""
    rows = _mean([image[offset::size] for offset in range(size)])
    return np.stack([_mean([rows[:, offset::size, band] for offset in range(size)]) for band in bands], axis=-1)


def describe(samples: Floats) -> Floats:
    """Return (row, column, feature) for the cells of samples that run from 0 to 1. A cell with a gap is all 0."""
    red, green, blue = (_by_cell(np.clip(samples[..., band], -0.4, 1.5)) for band in range(3))
    grey = (red + green + blue) / 3
    mean = _mean(grey)
    square = grey.reshape(CELL, CELL, *mean.shape)
    steps = [np.abs(np.diff(square, axis=axis)).reshape(-1, *mean.shape) for axis in (0, 1)]
    features = np.stack(
        [
            np.ones_like(mean),
            3 * (mean - 0.5),
            3 * (grey.min(axis=0) - 0.4),
            3 * (grey.max(axis=0) - 0.6),
            np.log(np.maximum(mean, 0) + 0.05) + 1,
            np.log(_mean(np.abs(grey - mean)) + 0.003) + 3.5,
            np.log(_mean(np.concatenate(steps)) + 0.003) + 3.5,
            10 * _mean(red - blue),
            10 * _mean(green - grey),
        ],
        axis=-1,
    )
    features[np.isnan(mean)] = 0
    return features


def _by_cell(samples: Floats) -> Floats:
    """Return (sample of the cell, cell row, cell column, ...)."""
    return np.stack([samples[row::CELL, column::CELL] for row in range(CELL) for column in range(CELL)])


def _mean(planes: Floats | list[Floats]) -> Floats:
    """Plane by plane, since the order in which NumPy sums depends on the shape, and so on the tile."""
    return np.asarray(sum(planes) / len(planes))
