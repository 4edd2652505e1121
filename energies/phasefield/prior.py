"""The parameters of the generic prior E₀ + E_S + E_L."""

import math
from dataclasses import dataclass, replace

import numpy as np

from energies.arrays import Floats


@dataclass(frozen=True)
class Prior:
    """The papers' symbols, with lengths in pixels. `stability.prior_for_widths` derives them from road widths."""

    lam: float
    alpha: float
    beta: float = 0.0
    d: float = 1.0
    beta2: float = 0.0
    d2: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.alpha < self.lam:
            raise ValueError(f"The potential has two wells only for 0 ≤ alpha < lam, got {self.alpha} and {self.lam}.")
        if min(self.d, self.d2) <= 0 or min(self.beta, self.beta2) < 0:
            raise ValueError(f"Ranges must be positive and weights not negative, got {self}.")

    @property
    def neutral(self) -> float:
        """The potential's maximum: both the starting value and the threshold between background and road."""
        return self.alpha / self.lam

    @property
    def reach(self) -> int:
        """The distance in pixels over which two points interact."""
        return math.ceil(2 * max(self.d, self.d2))

    def without_interactions(self) -> "Prior":
        """The standard active contour."""
        return replace(self, beta=0.0, beta2=0.0)


def interaction(r: Floats) -> Floats:
    """Ψ, which falls smoothly from 1 at r = 0 to 0 at r = 2."""
    return np.where(r < 2, (2 - r + np.sin(np.pi * r) / np.pi) / 2, 0.0)
