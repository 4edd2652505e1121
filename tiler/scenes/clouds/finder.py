"""Finding clouds, haze and their shadows in the image alone, by a rule that is the same in every tile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats
from tiler.grid import Window
from tiler.scenes.clouds import network
from tiler.scenes.clouds.cells import CELL, Levels, binned, describe

COARSEST_METRES = 5.0
"""Coarser imagery shows too little texture to tell a cloud from bare ground."""

_SAMPLE_METRES = 2.0
_MOST_SAMPLE_PIXELS = 4
# In squares.
_RIM = 3
# The log odds of a cloud and of a shadow above which ground counts as obscured. Where a scene has shown no sure cloud,
# what looks a little like one is most likely sand or a roof, and what looks like a shadow is water or forest.
_THRESHOLDS_IF_CLOUDY = (-1.0, -0.7)
_THRESHOLDS_IF_CLEAR = (3.5, 5.0)
# With no colour to go by, dark fields look like shadow too.
_SHADOW_IN_GREY = 0.5
# For two log odds of a cloud: the share of a scene above them that clear ground may reach, and one that proves clouds.
_CLOUDY_SHARES = {2.0: (0.008, 0.02), 5.0: (0.0005, 0.003)}


@dataclass(frozen=True)
class CloudFinder:
    bands: tuple[int, ...]
    """Which are red, green and blue."""
    sample: int
    """Working pixels along a side of a sample."""
    levels: Levels
    cloudiness: float
    """From 0, if the survey of the scene met no sign of clouds, to 1, if it is sure of them."""

    @classmethod
    def surveying(
        cls, images: Sequence[Floats], bands: Sequence[int], sample: int, is_8_bit: bool
    ) -> "CloudFinder | None":
        """Return the finder for the scene that these (row, column, band) squares are spread over.

        Return None if the scene gives nothing to go by.
        """
        pictures = [binned(image, bands, sample) for image in images]
        if not pictures or not (levels := Levels.of(pictures, is_8_bit)):
            return None
        cells = [describe(levels.applied(picture)) for picture in pictures]
        odds = [_telling(each) for each in cells]
        signs = [np.interp(_share_above(odds, level), shares, (0, 1)) for level, shares in _CLOUDY_SHARES.items()]
        return cls(tuple(bands), sample, levels, round(float(max(signs)), 2))

    def context(self, window: Window) -> Window:
        """Return the window whose imagery decides what is obscured in `window`."""
        square = square_pixels(self.sample)
        return window.aligned(square).grown((network.REACH + 1) * square)

    def obscured(self, image: Floats, window: Window) -> Bools:
        """Return the obscured pixels of `window`, given the (row, column, band) image of its context."""
        cells = describe(self.levels.applied(binned(image, self.bands, self.sample)))
        thresholds = np.average(
            [_THRESHOLDS_IF_CLEAR, _THRESHOLDS_IF_CLOUDY], 0, [1 - self.cloudiness, self.cloudiness]
        )
        thresholds[1] += _SHADOW_IN_GREY * (len(set(self.bands)) == 1)
        margin = slice(network.REACH, -network.REACH)
        excess = (network.log_odds(cells)[margin, margin] - thresholds).max(axis=-1).astype(np.float32)
        if not (excess > 0).any():
            return np.zeros(window.shape, bool)
        square = square_pixels(self.sample)
        smooth = _enlarged(_enlarged(excess.T, square).T, square)
        return np.asarray(smooth[window.within(window.aligned(square).grown(square // 2))] > 0)


def sample_pixels(resolution: float, source_metres: float) -> int:
    """Return the working pixels along a side of a sample: 2 m, or two of the imagery's own pixels if that is more."""
    return int(np.clip(round(max(_SAMPLE_METRES, 2 * source_metres) / resolution), 1, _MOST_SAMPLE_PIXELS))


def square_pixels(sample: int) -> int:
    """Return the working pixels along a side of the square that gets one verdict."""
    return sample * CELL * network.STRIDE


def _telling(cells: Floats) -> Floats:
    """Return a block's log odds of a cloud where there is imagery, without two things that pass for one.

    Those are a pale road or roof under three squares across, and the block's rim, which lacks its surroundings.
    """
    inner = np.s_[_RIM:-_RIM, _RIM:-_RIM]
    log_odds = ndimage.grey_opening(network.log_odds(cells)[..., 0], 3)
    return np.asarray(log_odds[inner][cells[:: network.STRIDE, :: network.STRIDE, 0][inner] > 0])


def _share_above(odds: Sequence[Floats], level: float) -> float:
    above = np.concatenate(odds) > level
    return float(above.sum() / max(len(above), 1))


def _enlarged(rows: Floats, factor: int) -> Floats:
    """Return `factor` rows between each row and the next, by linear interpolation."""
    shares = (np.arange(factor, dtype=np.float32)[:, None] + 0.5) / factor
    return np.asarray(rows[:-1, None] * (1 - shares) + rows[1:, None] * shares).reshape(-1, rows.shape[1])
