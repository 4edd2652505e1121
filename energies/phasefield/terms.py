"""The terms of the energy, each with its value and its gradient. Fields are mirrored at their edges."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from energies.arrays import Floats
from energies.phasefield.kernels import MirroredConvolution
from energies.phasefield.prior import Prior


class Term(Protocol):
    def energy(self, phi: Floats) -> float: ...

    def gradient(self, phi: Floats) -> Floats: ...


@dataclass(frozen=True)
class BasicTerm:
    """E₀ = Σ ½|∇φ|² + λ(φ⁴/4 − φ²/2) + α(φ − φ³/3): boundary length and area."""

    prior: Prior

    def energy(self, phi: Floats) -> float:
        square = phi * phi
        potential = self.prior.lam * square * (square / 4 - 0.5) + self.prior.alpha * phi * (1 - square / 3)
        return _total(potential) + sum(_total(np.diff(phi, axis=axis) ** 2) for axis in (0, 1)) / 2

    def gradient(self, phi: Floats) -> Floats:
        padded = np.pad(phi, 1, mode="edge")
        laplacian = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] - 4 * phi
        return (self.prior.lam * phi - self.prior.alpha) * (phi * phi - 1) - laplacian


@dataclass(frozen=True)
class NonlocalTerm:
    """E_S, E_L or their sum, by the kernel given."""

    convolve: MirroredConvolution

    def energy(self, phi: Floats) -> float:
        return _total(phi * self.convolve(phi)) / 2

    def gradient(self, phi: Floats) -> Floats:
        return self.convolve(phi)


@dataclass(frozen=True)
class GisTerm:
    """E_GIS = Σ ω (φ − φ₀)², where φ₀ is the old map's phase field and ω is ω₊ on its roads and ω₋ off them."""

    map_phase: Floats
    weight: Floats

    @classmethod
    def of(cls, mapped: Floats, omega_road: float, omega_background: Floats | float) -> "GisTerm":
        """`mapped` is the old map's characteristic function, between 0 and 1. ω₋ may differ from pixel to pixel."""
        map_phase = 2 * mapped
        map_phase -= 1
        weight = (omega_road - omega_background) * mapped
        weight += omega_background
        return cls(map_phase, weight)

    def energy(self, phi: Floats) -> float:
        return _total(self.weight * (phi - self.map_phase) ** 2)

    def gradient(self, phi: Floats) -> Floats:
        return 2 * self.weight * (phi - self.map_phase)


@dataclass(frozen=True)
class DataTerm:
    """E_D = −Σ φ₊ ln P₊ + φ₋ ln P₋, less the part that does not depend on φ."""

    log_odds: Floats

    def energy(self, phi: Floats) -> float:
        return -_total(self.log_odds * phi) / 2

    def gradient(self, phi: Floats) -> Floats:
        return self.log_odds / -2


def _total(values: Floats) -> float:
    return float(values.sum(dtype=np.float64))
