"""The papers' data model: two Gaussians on intensity and a Gamma density on local variance, for each class."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import ndimage

from energies.arrays import Floats, under
from energies.lattice import coarsened, refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.densities import Gamma, Gaussians
from energies.likelihoods.samples import Sample, Scaling, drawn_pixels

_VARIANCE_WINDOW = 5
_VARIANCE_WEIGHT = 0.02


@dataclass(frozen=True)
class _Appearance:
    intensity: Gaussians
    variance: Gamma

    def log_density(self, features: Floats) -> Floats:
        texture = self.variance.log_density(features[..., -1])
        return self.intensity.log_density(features[..., :-1]) + _VARIANCE_WEIGHT * texture


@dataclass(frozen=True)
class MixtureLikelihood:
    halo: ClassVar[int] = _VARIANCE_WINDOW // 2
    stride: ClassVar[int] = 1

    scaling: Scaling
    road: _Appearance
    background: _Appearance
    level: int = 0
    """Of the Haar pyramid. Above 0 the images' edges must lie on multiples of 2^level."""

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings, level: int = 0) -> Self:
        scaling = Scaling.of(samples)
        features = [refined(_features(coarsened(scaling(sample.image), level)), level) for sample in samples]
        road, background = (
            _Appearance(Gaussians.fit(pixels[:, :-1], 2, fit_settings.seed), Gamma.fit(pixels[:, -1]))
            for pixels in drawn_pixels(samples, features, fit_settings.seed)
        )
        return cls(scaling, road, background, level)

    def log_odds(self, image: Floats) -> Floats:
        """One for each pixel of its level."""
        features = _features(coarsened(self.scaling(image), self.level))
        return (self.road.log_density(features) - self.background.log_density(features)).astype(np.float32)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = asdict(self.scaling)
        for side, appearance in (("road", self.road), ("background", self.background)):
            arrays |= under(side, asdict(appearance.intensity) | asdict(appearance.variance))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], level: int = 0) -> Self:
        def appearance(side: str) -> _Appearance:
            intensity = Gaussians(*(arrays[f"{side}.{name}"] for name in ("shares", "means", "whitening")))
            return _Appearance(intensity, Gamma(arrays[f"{side}.shape"], arrays[f"{side}.scale"]))

        return cls(Scaling(arrays["centre"], arrays["spread"]), appearance("road"), appearance("background"), level)


def local_variance(raster: Floats) -> Floats:
    """By direct sums: `uniform_filter`'s running sum would round differently from tile to tile."""

    def mean(values: Floats) -> Floats:
        box = np.full(_VARIANCE_WINDOW, 1 / _VARIANCE_WINDOW)
        return np.asarray(ndimage.correlate1d(ndimage.correlate1d(values, box, 0), box, 1))

    return np.maximum(mean(raster * raster) - mean(raster) ** 2, 0)


def _features(scaled: Floats) -> Floats:
    """The bands, then the local variance of their mean."""
    return np.dstack([scaled, local_variance(scaled.mean(axis=-1))])
