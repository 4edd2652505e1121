"""The higher-order active contour with the GIS prior, and the ordinary active contour as its baseline."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from energies.arrays import Floats
from energies.errors import InputError
from energies.methods.base import Evidence, Method, Region
from energies.phasefield.contrast import contrast_of, contrast_reach
from energies.phasefield.model import Energy, PhaseFieldModel
from energies.phasefield.prior import Prior
from energies.phasefield.solvers import doubt_of, solve
from energies.phasefield.stability import prior_for_widths


@dataclass(frozen=True)
class PhaseField(Method):
    seconds_per_megapixel: ClassVar[float] = 0.35

    theta: float = 2.0
    """The weight of the priors against the data."""
    level: float = 1.5
    """The log-odds at which the data favour neither side."""
    log_odds_limit: float = 9.0
    lam: float = 2.0
    alpha: float = 1.0
    """β and β₂ grow with it. At the papers' 0.15 boundary length outweighs them, and dual carriageways merge."""
    straightness: float = 3.0
    linear_share: float = 0.2
    omega_road: float = 0.02
    omega_background: float = 0.0
    steps: int = 100
    contrast: float = 1.0
    """The weight of E_C against the data. It lifts every road, which `level` makes up for."""
    wide_share: float = 0.5
    """With two widths, the part of E_C that is taken at the wide one. Without it a wide road's middle drops out."""
    omega_barred: float = 0.2
    """ω₋ where the map has a path, a railway, a building or water."""

    def __post_init__(self) -> None:
        if min(self.theta, self.log_odds_limit, self.straightness, self.steps) <= 0 or not 0 < self.alpha < self.lam:
            raise InputError("theta, log_odds_limit, straightness and steps must be positive, and 0 < alpha < lam.")
        if min(self.omega_road, self.omega_background, self.omega_barred, self.contrast) < 0:
            raise InputError("omega_road, omega_background, omega_barred and contrast must not be negative.")
        if not (0 <= self.linear_share <= 1 and 0 <= self.wide_share <= 1):
            raise InputError("linear_share and wide_share must be from 0 to 1.")

    @cached_property
    def prior(self) -> Prior:
        return prior_for_widths(self.widths, self.lam, self.alpha, self.straightness, self.linear_share)

    @cached_property
    def model(self) -> PhaseFieldModel:
        omegas = self.omega_road, self.omega_background
        return PhaseFieldModel(self.prior, self.theta, *omegas, self.log_odds_limit, self.omega_barred)

    @property
    def halo(self) -> int:
        has_wide_contrast = len(self.widths) > 1 and self.contrast and self.wide_share
        return max(self.prior.reach, contrast_reach(max(self.widths)) if has_wide_contrast else 0)

    def energy_of(self, log_odds: Floats, mapped: Floats | None = None, barred: Floats | None = None) -> Energy:
        data = log_odds - np.float32(self.level)
        wide_share = self.wide_share if len(self.widths) > 1 else 0.0
        for width, share in ((min(self.widths), 1 - wide_share), (max(self.widths), wide_share)):
            if weight := self.contrast * share:
                data += np.float32(weight) * contrast_of(log_odds, width)
        return self.model.energy_of(data, mapped, barred)

    def __call__(self, evidence: Evidence) -> Region:
        energy = self.energy_of(evidence.log_odds, evidence.mapped, evidence.barred)
        phase = solve(energy, self.steps, doubt=doubt_of(energy, evidence.origin))
        # How deep the background lies says nothing, and would show where the solver stopped looking.
        np.maximum(phase, -1, out=phase)
        return Region(phase, phase > self.prior.neutral)


@dataclass(frozen=True)
class Contour(PhaseField):
    level: float = -1.5
    """Lower, as no interaction offsets the cost of a road's area."""

    @cached_property
    def prior(self) -> Prior:
        return super().prior.without_interactions()
