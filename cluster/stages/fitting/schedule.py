"""How the fine-tuning of a network is shared out. It depends on the data alone, never on the number of workers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.neural.likelihood import PEAK_RATE

_STEPS_PER_KM = 50
_TOWN_STEPS = (150, 300)
_STEPS_WITHOUT_MAP = 240
_STEPS_PER_ROUND = 60
_WINDOWS_PER_LEARNER = 16
_WINDOWS_PER_ROUND = (4, 6)
_LEARNERS = (2, 16)
_PATIENCE = 2
_LEAST_GAIN = 0.002


@dataclass(frozen=True)
class Schedule:
    """In each round, every learner takes the same network and a few windows. Their results are then averaged."""

    windows: int
    learners: int
    steps: int
    """Of each learner, if the fit does not stop early."""

    @classmethod
    def of(cls, source: str, windows: int, road_km: float, steps: int | None = None) -> "Schedule":
        """Return the schedule for `windows` whose labels, `road_km` long, come from `source`."""
        # A power of two, so that usual numbers of cores are all kept busy.
        learners = int(np.clip(2 ** round(math.log2(windows / _WINDOWS_PER_LEARNER)), *_LEARNERS))
        if source != "map":
            return cls(windows, _LEARNERS[0], steps or _STEPS_WITHOUT_MAP)
        for_town = np.clip(road_km * _STEPS_PER_KM, *_TOWN_STEPS)
        return cls(windows, learners, steps or round(for_town * max(1, windows / _WINDOWS_PER_LEARNER) ** 0.25))

    @property
    def rounds(self) -> int:
        return math.ceil(self.steps / _STEPS_PER_ROUND)

    def steps_before(self, round_number: int) -> int:
        return self.steps * round_number // self.rounds

    def rates(self, round_number: int, last: bool) -> Floats:
        """Return the learning rate of each step of a round. It falls evenly, and reaches zero in the `last` round."""
        steps = np.arange(self.steps_before(round_number), self.steps_before(round_number + 1))
        rates = PEAK_RATE * (1 - steps / self.steps)
        return np.linspace(rates[0], 0, len(steps), endpoint=False) if last else rates

    def dealt(self, round_number: int, learner: int, seed: int) -> list[int]:
        """Return the numbers of a learner's windows. All are dealt once before any is dealt again."""
        count = int(np.clip(math.ceil(self.windows / self.learners), *_WINDOWS_PER_ROUND))
        if count >= self.windows:
            return list(range(self.windows))
        first = (round_number * self.learners + learner) * count
        places = (divmod(place, self.windows) for place in range(first, first + count))
        return sorted({int(np.random.default_rng([seed, deal]).permutation(self.windows)[at]) for deal, at in places})


def has_stalled(scores: Sequence[float]) -> bool:
    """Return whether the last rounds' scores on hidden map are no better than the best before them."""
    return len(scores) > _PATIENCE and max(scores[-_PATIENCE:]) < max(scores[:-_PATIENCE]) + _LEAST_GAIN
