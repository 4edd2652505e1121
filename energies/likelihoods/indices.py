"""Normalised differences of two bands, cut at the threshold that fits the labels best."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, Self

import numpy as np

from energies.arrays import Arrays, Floats, Ints
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample, drawn_pixels

_THRESHOLDS = np.linspace(-1, 1, 401)


@dataclass(frozen=True)
class IndexLikelihood:
    """The log-odds are slope·(index − threshold). The slope's sign tells on which side the network lies."""

    halo: ClassVar[int] = 0
    stride: ClassVar[int] = 1
    roles: ClassVar[tuple[str, str]]
    """The index is (first − second) / (first + second)."""

    bands: Ints
    threshold: Floats
    slope: Floats

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        bands = np.array([fit_settings.roles.index(role) for role in cls.roles])
        road, background = drawn_pixels(samples, [_index(sample.image, bands) for sample in samples], fit_settings.seed)
        # Fisher's discriminant: the slope that two Gaussians of one variance would give.
        slope = 2 * (road.mean() - background.mean()) / (road.var() + background.var() + 1e-6)
        side = -1 if slope < 0 else 1
        found, mistaken = (_share_above(side * values) for values in (road, background))
        rarity = sum(each.background.sum() for each in samples) / sum(each.road.sum() for each in samples)
        quality = found / (1 + rarity * mistaken)
        threshold = side * np.median(_THRESHOLDS[quality == quality.max()])
        return cls(bands, np.array([threshold], np.float32), np.array([slope], np.float32))

    def log_odds(self, image: Floats) -> Floats:
        return self.slope * (_index(image, self.bands) - self.threshold)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return asdict(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["bands"], arrays["threshold"], arrays["slope"])


class VegetationIndex(IndexLikelihood):
    roles = ("nir", "red")


class WaterIndex(IndexLikelihood):
    roles = ("green", "nir")


def _index(image: Floats, bands: Ints) -> Floats:
    first = image[..., bands[0]]
    second = image[..., bands[1]]
    # Corrected reflectances can be a little negative.
    total = np.abs(first) + np.abs(second)
    return np.asarray(np.divide(first - second, total, out=np.zeros_like(total), where=total > 0))


def _share_above(values: Floats) -> Floats:
    return 1 - np.searchsorted(np.sort(values), _THRESHOLDS, side="right") / len(values)
