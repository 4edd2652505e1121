"""The phase field with its own result at a coarse level of the Haar pyramid in place of the GIS map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from energies.arrays import Arrays, Floats
from energies.errors import InputError
from energies.lattice import aligned, coarsened, refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.mixture import MixtureLikelihood
from energies.likelihoods.samples import Sample
from energies.methods.base import Evidence, ImageMethod, Region
from energies.methods.phase_field import PhaseField

# In pixels. The field's edge is about this wide, so it cannot hold a narrower road.
_NARROWEST = 2.5


@dataclass(frozen=True)
class CoarseToFine(PhaseField, ImageMethod):
    detail: ClassVar[int | None] = 24

    level: float = 0.0
    contrast: float = 0.0
    omega_road: float = 0.05
    omega_background: float = 0.09
    levels: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.levels <= 5:
            raise InputError("levels must be from 0 to 5.")

    @property
    def coarse_level(self) -> int:
        return max(0, min(self.levels, math.floor(math.log2(self.widths[0] / _NARROWEST))))

    @cached_property
    def coarse(self) -> PhaseField:
        fine = PhaseField(**{each.name: getattr(self, each.name) for each in fields(PhaseField)})
        widths = tuple(width / 2**self.coarse_level for width in self.widths)
        return replace(fine, widths=widths, omega_road=0.0, omega_background=0.0)

    @property
    def halo(self) -> int:
        return self.prior.reach + (MixtureLikelihood.halo + 1) * int(2**self.coarse_level)

    def fit(self, samples: Sequence[Sample], log_odds: Sequence[Floats], fit_settings: FitSettings) -> Arrays:
        return MixtureLikelihood.fit(samples, fit_settings, self.coarse_level).to_arrays()

    def __call__(self, evidence: Evidence) -> Region:
        return super().__call__(replace(evidence, mapped=self.coarse_map(evidence)))

    def coarse_map(self, evidence: Evidence) -> Floats:
        assert evidence.image is not None
        level = self.coarse_level
        image, own = aligned(evidence.image, evidence.origin, 2**level)
        log_odds = MixtureLikelihood.from_arrays(evidence.fitted, level).log_odds(image)
        log_odds[np.isnan(coarsened(image[..., 0], level))] = -self.log_odds_limit
        found = self.coarse(Evidence(log_odds, np.zeros_like(log_odds))).mask
        return refined(found, level)[own].astype(np.float32)
