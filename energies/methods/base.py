"""What the tiling needs to know of a method."""

from dataclasses import dataclass
from typing import Protocol

from energies.arrays import Bools, Floats


@dataclass(frozen=True)
class Evidence:
    """One tile with its halo."""

    log_odds: Floats
    """Finite everywhere: mildly negative where there is no imagery."""
    mapped: Floats
    """The old map's roads, from 0 to 1."""


@dataclass(frozen=True)
class Region:
    phase: Floats
    """About 1 on roads and −1 off them."""
    mask: Bools


class Method(Protocol):
    """A frozen dataclass whose first field is `widths`, in pixels. Its other fields are its tuning."""

    @property
    def halo(self) -> int:
        """The context, in pixels, that a first solve is given. Seams are reconciled where it was not enough."""

    def __call__(self, evidence: Evidence) -> Region: ...
