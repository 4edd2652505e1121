"""The papers' data model: two Gaussians on intensity and a Gamma density on local variance, for each class."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import ndimage

from energies.arrays import Floats
from energies.likelihoods.base import Lesson
from energies.likelihoods.densities import Gamma, Gaussians
from energies.likelihoods.samples import Sample, Scaling

_VARIANCE_WINDOW = 5
_VARIANCE_WEIGHT = 0.02
_PIXELS_PER_CLASS = 50_000


@dataclass(frozen=True)
class _Appearance:
    intensity: Gaussians
    variance: Gamma

    def log_density(self, features: Floats) -> Floats:
        texture = self.variance.log_density(features[..., -1])
        return self.intensity.log_density(features[..., :-1]) + _VARIANCE_WEIGHT * texture


@dataclass(frozen=True)
class MixtureLikelihood:
    members: ClassVar[int] = 1
    halo: ClassVar[int] = _VARIANCE_WINDOW // 2
    stride: ClassVar[int] = 1

    scaling: Scaling
    road: _Appearance
    background: _Appearance

    @classmethod
    def fit(cls, samples: Sequence[Sample], lesson: Lesson) -> Self:
        scaling, rng = Scaling.of(samples), np.random.default_rng(lesson.seed)
        features = [_features(scaling(sample.image)) for sample in samples]

        def appearance(masks: list[np.ndarray]) -> _Appearance:
            pixels = np.concatenate([plane[mask] for plane, mask in zip(features, masks, strict=True)])
            pixels = pixels[rng.integers(len(pixels), size=_PIXELS_PER_CLASS)]
            return _Appearance(Gaussians.fit(pixels[:, :-1], 2, lesson.seed), Gamma.fit(pixels[:, -1]))

        return cls(
            scaling, appearance([each.road for each in samples]), appearance([each.background for each in samples])
        )

    def log_odds(self, image: Floats) -> Floats:
        features = _features(self.scaling(image))
        return (self.road.log_density(features) - self.background.log_density(features)).astype(np.float32)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = asdict(self.scaling)
        for side, appearance in (("road", self.road), ("background", self.background)):
            fields = asdict(appearance.intensity) | asdict(appearance.variance)
            arrays |= {f"{side}.{name}": array for name, array in fields.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        def appearance(side: str) -> _Appearance:
            intensity = Gaussians(*(arrays[f"{side}.{name}"] for name in ("shares", "means", "whitening")))
            return _Appearance(intensity, Gamma(arrays[f"{side}.shape"], arrays[f"{side}.scale"]))

        return cls(Scaling(arrays["centre"], arrays["spread"]), appearance("road"), appearance("background"))


def local_variance(plane: Floats) -> Floats:
    """By direct sums: `uniform_filter`'s running sum would round differently from tile to tile."""

    def mean(values: Floats) -> Floats:
        box = np.full(_VARIANCE_WINDOW, 1 / _VARIANCE_WINDOW)
        return np.asarray(ndimage.correlate1d(ndimage.correlate1d(values, box, 0), box, 1))

    return np.maximum(mean(plane * plane) - mean(plane) ** 2, 0)


def _features(scaled: Floats) -> Floats:
    """The bands, then the local variance of their mean."""
    return np.dstack([scaled, local_variance(scaled.mean(axis=-1))])
