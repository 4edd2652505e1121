"""The baseline with no prior."""

from dataclasses import dataclass

import numpy as np

from energies.methods.base import Evidence, Method, Region


@dataclass(frozen=True)
class Threshold(Method):
    level: float = 1.0
    """The log-odds above which a pixel is road."""

    @property
    def halo(self) -> int:
        return 0

    def __call__(self, evidence: Evidence) -> Region:
        excess = evidence.log_odds - np.float32(self.level)
        return Region(np.tanh(excess / 2), excess > 0)
