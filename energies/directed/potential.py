"""The fourth-order potential W(φ, v), with wells at (φ, |v|) = (−1, 0) and (1, 1)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from energies.arrays import Floats
from energies.errors import InputError

_PHASES = np.linspace(-4, 4, 8001)


@dataclass(frozen=True)
class Potential:
    """W = |v|⁴/4 + coupling(φ)·|v|²/2 + own(φ). The places of its wells fix three of its seven coefficients."""

    lambda04: float
    lambda03: float
    lambda22: float
    lambda21: float

    def __post_init__(self) -> None:
        floor = self._valley(_PHASES)
        wells = _PHASES[1:-1][(floor[1:-1] < floor[:-2]) & (floor[1:-1] < floor[2:])]
        bounded = self.lambda04 > min(self.lambda22, 0) ** 2 / 4
        if not (bounded and len(wells) == 2 and np.allclose(wells, [-1, 1]) and self.coupling(-1) > 0):
            raise InputError(
                "With these lambda04, lambda03, lambda22 and lambda21 the potential does not have just its two wells, "
                "at the background and the network. Stay nearer to the defaults."
            )
        if self(1.0, 1.0) <= self(-1.0, 0.0):
            raise InputError("The network's well must lie higher than the background's. Lower lambda03.")

    @cached_property
    def coupling(self) -> Polynomial:
        return Polynomial([-1 - self.lambda22 / 2 - self.lambda21, self.lambda21, self.lambda22 / 2])

    @cached_property
    def own(self) -> Polynomial:
        shared = (self.lambda22 + self.lambda21) / 4
        lambda01 = -self.lambda03 - shared
        lambda02 = -self.lambda04 - shared
        return Polynomial([0, lambda01, lambda02 / 2, self.lambda03 / 3, self.lambda04 / 4])

    @cached_property
    def saddle(self) -> tuple[float, float]:
        """(φ, |v|) of the pass between the wells: the neutral start, and the threshold."""
        between = _PHASES[np.abs(_PHASES) < 1]
        phi = float(between[self._valley(between).argmax()])
        return phi, float(np.sqrt(max(-self.coupling(phi), 0)))

    def __call__(self, phi: Floats | float, speed_squared: Floats | float) -> Floats:
        return np.asarray(speed_squared * (speed_squared / 4 + self.coupling(phi) / 2) + self.own(phi))

    def _valley(self, phi: Floats) -> Floats:
        """W at the best |v| for each φ."""
        return self(phi, np.maximum(-self.coupling(phi), 0))
