"""How far a run has come."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """How far the current stage of a run has come."""

    stage: str
    """Its name, such as "likelihood" or "solve"."""
    done: int
    """Its finished tiles, partitions or steps, those of an earlier attempt included."""
    total: int
    """How many it has in all."""
    seconds_left: float | None = None
    """In this stage, at its pace so far."""


Observer = Callable[[Progress], None]
