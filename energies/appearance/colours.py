"""Any imagery as CIE Lab, or as the nearest thing to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from energies.arrays import Floats, imaged

_RGB = ("red", "green", "blue")
_STEPS_PER_UNIT = 8


@dataclass(frozen=True)
class Colours:
    """An affine map from the bands to RGB between 0 and 1. It is fixed once, so that no tile has its own."""

    mixing: Floats
    offset: Floats
    mean: Floats
    """Stands in where there is no imagery."""

    @classmethod
    def of(cls, images: Sequence[Floats], roles: Sequence[str]) -> Self:
        pixels = np.concatenate([image[::3, ::3][imaged(image[::3, ::3])] for image in images]).astype(float)
        bands = pixels.shape[1]
        if set(_RGB) <= set(roles):
            mixing = np.eye(bands)[:, [list(roles).index(role) for role in _RGB]]
        else:
            # Neighbouring bands are averaged, which keeps a spectrum's shape as a hue.
            groups = np.array_split(np.arange(bands), 3) if bands >= 3 else [[0], [0], [bands - 1]]
            mixing = np.column_stack([np.isin(np.arange(bands), group) / len(group) for group in groups])
        black, white = np.percentile(pixels @ mixing, [0.1, 99.9], axis=0)
        span = np.where(white > black, white - black, 1)
        return cls(*(each.astype(np.float32) for each in (mixing / span, -black / span, pixels.mean(axis=0))))

    def rgb(self, image: Floats) -> Floats:
        filled = np.where(np.isnan(image), self.mean, image)
        # Band by band: a matrix product may round differently from tile to tile.
        mixed = sum(filled[..., band, None] * weights for band, weights in enumerate(self.mixing))
        return np.asarray(np.clip(mixed + self.offset, 0, 1))

    def lab(self, image: Floats) -> Floats:
        from skimage.color import rgb2lab

        return np.asarray(np.round(rgb2lab(self.rgb(image)) * _STEPS_PER_UNIT) / _STEPS_PER_UNIT, np.float32)
