"""The papers' data model, summed over four levels of the Haar pyramid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from energies.arrays import Arrays, Floats, part_of, under
from energies.lattice import refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.mixture import MixtureLikelihood
from energies.likelihoods.samples import Sample

_LEVELS = range(4)


@dataclass(frozen=True)
class MultiscaleLikelihood:
    stride: ClassVar[int] = 2 ** _LEVELS[-1]
    halo: ClassVar[int] = (MixtureLikelihood.halo + 1) * stride

    levels: tuple[MixtureLikelihood, ...]

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        return cls(tuple(MixtureLikelihood.fit(samples, fit_settings, level) for level in _LEVELS))

    def log_odds(self, image: Floats) -> Floats:
        return np.asarray(sum(refined(each.log_odds(image), each.level) for each in self.levels))

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = (under(f"level{each.level}", each.to_arrays()) for each in self.levels)
        return {name: array for part in parts for name, array in part.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(tuple(MixtureLikelihood.from_arrays(part_of(arrays, f"level{level}"), level) for level in _LEVELS))
