"""How far a run has come."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    stage: str
    done: int
    total: int
    seconds_left: float | None = None
    """In this stage, at its pace so far."""


Observer = Callable[[Progress], None]
