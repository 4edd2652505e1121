"""The energy of a phase field and its flow.

The flow lives on the pixels' sides, so that its divergence is exactly what leaves a pixel. It is free on the outer
sides: a river may leave the image.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import k0, k1

from energies.arrays import Floats
from energies.directed.potential import Potential
from energies.lattice import places, uniform_at
from energies.phasefield.kernels import MirroredConvolution, kernel_coordinates, laplacian

# In ranges d. K₀ has 3% of its weight farther out.
_TRUNCATION = 5


class Fields(NamedTuple):
    phi: Floats
    across: Floats
    """The flow towards higher columns, with one column more than `phi`."""
    down: Floats
    """The flow towards higher rows, with one row more."""

    @property
    def divergence(self) -> Floats:
        return np.diff(self.across, axis=1) + np.diff(self.down, axis=0)

    @property
    def speed_squared(self) -> Floats:
        across = self.across**2
        down = self.down**2
        return (across[:, :-1] + across[:, 1:] + down[:-1] + down[1:]) / 2

    @property
    def flow(self) -> tuple[Floats, Floats]:
        """(across, down) at the pixels' centres."""
        return (self.across[:, :-1] + self.across[:, 1:]) / 2, (self.down[:-1] + self.down[1:]) / 2


@dataclass(frozen=True)
class DirectedModel:
    potential: Potential
    stiffness: float
    """D, the weight of |∇φ|²."""
    interaction: float
    """β·ΣΨ / D. Below 1 the terms with derivatives are positive definite, as the paper requires."""
    d: float
    smoothness: float
    """L_v."""
    conservation: float
    """D_v, the weight of the divergence."""

    @property
    def reach(self) -> int:
        return math.ceil(_TRUNCATION * self.d) + 1

    @cached_property
    def kernel(self) -> Floats:
        """K = β ∇²Ψ, such that E_NL = ½ φ·(K ∗ φ)."""
        distance = np.hypot(*kernel_coordinates(self.reach)) / self.d
        psi = np.maximum(k0(distance) - k0(_TRUNCATION), 0)
        # K₀ is singular at 0: take its mean over a disc of the centre pixel's area.
        radius = 1 / (np.sqrt(np.pi) * self.d)
        psi[self.reach, self.reach] = 2 * (1 - radius * k1(radius)) / radius**2 - k0(_TRUNCATION)
        return self.interaction * self.stiffness * laplacian(psi / psi.sum())

    def start(self, shape: tuple[int, ...], origin: tuple[int, int], seed: int) -> Fields:
        """The saddle point, with the flow in a random direction at each pixel."""
        phi, speed = self.potential.saddle
        angle = 2 * np.pi * uniform_at(places(origin, (shape[0] + 1, shape[1] + 1)), seed)
        across = speed * np.cos(angle[:-1])
        down = speed * np.sin(angle[:, :-1])
        return Fields(np.full(shape, phi, np.float32), across.astype(np.float32), down.astype(np.float32))

    def energy(self, fields: Fields, pull: Floats) -> float:
        """`pull` is the data's force on φ: θ/2 times the log-odds."""
        phi = fields.phi
        interaction = phi * MirroredConvolution(self.kernel, phi.shape, np.float64)(phi) / 2
        pointwise = self.potential(phi, fields.speed_squared) + self.conservation / 2 * fields.divergence**2
        rough = self.stiffness * _roughness(phi) + self.smoothness * (
            _roughness(fields.across) + _roughness(fields.down)
        )
        return float((pointwise + interaction - pull * phi).sum(dtype=float)) + rough


def _roughness(raster: Floats) -> float:
    return sum(float(np.square(np.diff(raster, axis=axis)).sum(dtype=float)) for axis in (0, 1)) / 2
