"""The baseline with no prior."""

from dataclasses import dataclass

import numpy as np

from energies.errors import InputError
from energies.methods.base import Evidence, Method, Region
from energies.phasefield.contrast import contrast_of, contrast_reach


@dataclass(frozen=True)
class Threshold(Method):
    level: float = 1.0
    """The log-odds above which a pixel is road."""
    contrast: float = 0.0
    """The weight with which each pixel's contrast with its surroundings is added first, as in `PhaseField`."""

    def __post_init__(self) -> None:
        if self.contrast < 0:
            raise InputError("contrast must not be negative.")

    @property
    def halo(self) -> int:
        return contrast_reach(min(self.widths)) if self.contrast else 0

    def __call__(self, evidence: Evidence) -> Region:
        excess = evidence.log_odds - np.float32(self.level)
        if self.contrast:
            excess += np.float32(self.contrast) * contrast_of(evidence.log_odds, min(self.widths))
        return Region(np.tanh(excess / 2), excess > 0)
