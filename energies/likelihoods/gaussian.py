"""One multivariate Gaussian on all bands for each class."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar, Self

import numpy as np

from energies.arrays import Arrays, Floats
from energies.likelihoods.base import FitSettings
from energies.likelihoods.densities import ClassDensities
from energies.likelihoods.samples import Sample, Scaling, drawn_pixels


@dataclass(frozen=True)
class GaussianLikelihood:
    halo: ClassVar[int] = 0
    stride: ClassVar[int] = 1

    scaling: Scaling
    densities: ClassDensities

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        scaling = Scaling.of(samples)
        road, background = drawn_pixels(samples, [sample.image for sample in samples], fit_settings.seed)
        return cls(scaling, ClassDensities.fit(scaling(road), scaling(background), 1, fit_settings.seed))

    def log_odds(self, image: Floats) -> Floats:
        return self.densities.log_odds(self.scaling(image))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return asdict(self.scaling) | self.densities.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(Scaling(arrays["centre"], arrays["spread"]), ClassDensities.from_arrays(arrays))
