"""Networks that carry a flow, such as rivers: branches of any width, which keep their width and do not end."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from energies.directed.model import DirectedModel
from energies.directed.potential import Potential
from energies.errors import InputError
from energies.methods.base import Evidence, Method, Region

# The flow passes news along a branch much farther than the interaction reaches.
_FLOW_REACH = 64


@dataclass(frozen=True)
class Directed(Method):
    layers: ClassVar[tuple[str, ...]] = ("flow_east", "flow_north")
    outlined: ClassVar[bool] = True
    detail: ClassVar[int | None] = 16
    bytes_per_pixel: ClassVar[int] = 20
    seconds_per_megapixel: ClassVar[float] = 12.0

    data_weight: float = 0.06
    level: float = 0.0
    log_odds_limit: float = 9.0
    lambda04: float = 0.06
    lambda03: float = 0.128
    lambda22: float = 0.07
    lambda21: float = -0.95
    stiffness: float = 0.06
    interaction: float = 0.6
    interaction_range: float = 0.35
    """d, in road widths."""
    smoothness: float = 0.2
    conservation: float = 250.0
    steps: int = 300

    def __post_init__(self) -> None:
        if min(self.data_weight, self.log_odds_limit, self.stiffness, self.steps) <= 0:
            raise InputError("data_weight, log_odds_limit, stiffness and steps must be positive.")
        if not (0 <= self.interaction < 1 and 0.05 <= self.interaction_range <= 4):
            raise InputError("interaction must be from 0 to under 1, and interaction_range from 0.05 to 4.")
        if not (self.smoothness >= 0 and 0 <= self.conservation <= 1000):
            raise InputError("smoothness must not be negative, and conservation must be from 0 to 1,000.")
        _ = self.model

    @cached_property
    def model(self) -> DirectedModel:
        potential = Potential(self.lambda04, self.lambda03, self.lambda22, self.lambda21)
        d = self.interaction_range * float(np.mean(self.widths))
        return DirectedModel(potential, self.stiffness, self.interaction, d, self.smoothness, self.conservation)

    @property
    def halo(self) -> int:
        return self.model.reach + _FLOW_REACH

    def __call__(self, evidence: Evidence) -> Region:
        from energies.directed.solver import solve  # Numba is slow to import

        limited = np.clip(evidence.log_odds - self.level, -self.log_odds_limit, self.log_odds_limit)
        start = self.model.start(limited.shape, evidence.origin, evidence.seed)
        fields = solve(self.model, (self.data_weight / 2 * limited).astype(np.float32), start, self.steps)
        across, down = fields.flow
        return Region(
            fields.phi, fields.phi > self.model.potential.saddle[0], {"flow_east": across, "flow_north": -down}
        )
