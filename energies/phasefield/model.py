"""The whole energy θ(E₀ + E_S + E_L + E_GIS) + E_D. It is held divided by θ, which moves no minimum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from energies.arrays import Floats
from energies.phasefield.kernels import MirroredConvolution, linear_kernel, standard_kernel
from energies.phasefield.prior import Prior
from energies.phasefield.terms import BasicTerm, DataTerm, GisTerm, NonlocalTerm, Term


@dataclass(frozen=True)
class PhaseFieldModel:
    """Everything that is the same on every tile. Solvers derive their steps from this alone."""

    prior: Prior
    theta: float
    omega_road: float = 0.0
    omega_background: float = 0.0
    log_odds_limit: float = 6.0
    omega_barred: float = 0.0
    """What is added to ω₋ where the map has something else than a road."""

    @cached_property
    def kernel(self) -> Floats:
        return standard_kernel(self.prior) + linear_kernel(self.prior)

    def energy_of(self, log_odds: Floats, mapped: Floats | None = None, barred: Floats | None = None) -> "Energy":
        """The energy on one image, in the precision of `log_odds`."""
        if mapped is None:
            gis = GisTerm.of(np.zeros_like(log_odds), 0, 0)
        else:
            off_roads = self.omega_background if barred is None else self.omega_background + self.omega_barred * barred
            gis = GisTerm.of(mapped.astype(log_odds.dtype, copy=False), self.omega_road, off_roads)
        interactions = None
        if self.kernel.any():
            interactions = NonlocalTerm(MirroredConvolution(self.kernel, log_odds.shape, log_odds.dtype.type))
        data = np.clip(log_odds, -self.log_odds_limit, self.log_odds_limit)
        data /= self.theta
        return Energy(self, interactions, gis, DataTerm(data))


@dataclass(frozen=True)
class Energy:
    model: PhaseFieldModel
    interactions: NonlocalTerm | None
    gis: GisTerm
    data: DataTerm

    @property
    def terms(self) -> list[Term]:
        return [BasicTerm(self.model.prior), self.gis, self.data, *([self.interactions] if self.interactions else [])]

    @cached_property
    def stiffness(self) -> Floats:
        """The data and GIS gradients are affine in φ: together they are stiffness·φ − pull. Both are float32."""
        return (2 * self.gis.weight).astype(np.float32, copy=False)

    @cached_property
    def pull(self) -> Floats:
        pull = self.stiffness * self.gis.map_phase
        pull += self.data.log_odds / 2
        return pull.astype(np.float32, copy=False)

    def neutral_field(self) -> Floats:
        return np.full_like(self.data.log_odds, self.model.prior.neutral)

    def energy(self, phi: Floats) -> float:
        return sum(term.energy(phi) for term in self.terms)

    def gradient(self, phi: Floats) -> Floats:
        total, *others = (term.gradient(phi) for term in self.terms)
        for gradient in others:
            total += gradient
        return total
