"""What a run learns about its old roads before it judges them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from energies.arrays import Arrays, Floats, Ints
from roadgraph.decisions import moves, removals
from roadgraph.decisions.classes import RoadClasses
from roadgraph.decisions.classifier import Classifier, Features, tempered
from roadgraph.decisions.cover import Cover
from roadgraph.decisions.examples import gathered

# Log-odds that stand in where a scene gives nothing to measure.
USUAL_ROAD = 3.0
_USUAL_GROUND = -4.0
_FAINTEST_ROAD = 0.5
# Below the first of these, all ground is as surely no road.
_GROUNDS = (-8.0, -1.0)
# A road is faint from 0 down to this share of the ground's log-odds. On clear imagery, this share of the map is.
_FAINT = 0.6
_USUALLY_FAINT = 0.04
# The roads that a likelihood misses are mostly tracks and lanes that lead nowhere.
_DOUBT_OF_DEAD_END = 1.6
_DOUBT_OF_THROUGH_ROAD = 0.2


@dataclass(frozen=True)
class Decisions:
    typical: float
    """The log-odds of a road that shows."""
    ground: float
    """The log-odds where there is no road."""
    agreement: float | None
    """The share of the imaged old roads that shows in the image."""
    faint: float
    """The share that neither shows nor looks like bare ground: how apt the likelihood is to miss a real road."""
    cover: Cover
    removal: Classifier
    move: Classifier
    classes: RoadClasses | None

    @classmethod
    def fit(cls, blocks: Sequence[Arrays], seed: int) -> "Decisions":
        """Learn from what `examples_in` gave for each sampled block."""
        evidence = np.concatenate([np.empty(0), *(block["evidence"] for block in blocks if "evidence" in block)])
        gaps, absent, invented, matched, displaced, classed = (
            gathered(blocks, kind) for kind in ("gaps", "absent", "invented", "matched", "displaced", "classed")
        )
        typical = typical_of(evidence)
        ground = float(np.clip(np.median(invented["mean"]), *_GROUNDS)) if invented else _USUAL_GROUND
        none = np.empty((0, 1))
        cover = Cover.fit(gaps.get("looks", none), np.concatenate(invented["looks"]) if invented else none)

        def of_removals(measures: Arrays) -> Features:
            return removals.features_of(measures, ground, typical, cover) if measures else {}

        def of_moves(measures: Arrays) -> Features:
            return moves.features_of(measures, typical) if measures else {}

        return cls(
            typical,
            ground,
            float((evidence > 0).mean()) if len(evidence) else None,
            float(((evidence < 0) & (evidence > _FAINT * ground)).sum() / max(len(evidence), 1)),
            cover,
            Classifier.fit(removals.PRIOR, of_removals(invented), of_removals(absent)),
            Classifier.fit(moves.PRIOR, of_moves(displaced), of_moves(matched)),
            RoadClasses.fit(classed["numbers"], classed["continues"], classed["class"], seed) if classed else None,
        )

    def log_odds_gone(self, measures: Arrays) -> float:
        """Return the log-odds that the road is gone, from the measures of one `Absence`."""
        features = removals.features_of(_as_one_row(measures), self.ground, self.typical, self.cover)
        share = _DOUBT_OF_DEAD_END if measures["dead_end"] else _DOUBT_OF_THROUGH_ROAD
        return float(self.removal.log_odds(features)[0]) - share * self._doubt

    def chance_moved(self, measures: Arrays) -> float:
        """Return the probability that one `Move` is right."""
        log_odds = self.move.log_odds(moves.features_of(_as_one_row(measures), self.typical))
        return float(tempered(log_odds - self._doubt, self.temperature)[0])

    @property
    def temperature(self) -> float:
        """From 1 up. Where the likelihood and the map agree less, what looks certain is wrong more often."""
        return 1 + self._doubt / 2

    @property
    def _doubt(self) -> float:
        """In log-odds. Where more real roads are faint, more of what does not show is real."""
        return float(2 * np.log(max(self.faint / _USUALLY_FAINT, 1)))


def typical_of(log_odds: Floats, counts: Ints | int = 1) -> float:
    """Return the median of those log-odds that speak for a road, each of which occurs `counts` times."""
    weights = counts * (log_odds > 0)
    if not weights.any():
        return USUAL_ROAD
    return max(float(np.quantile(log_odds, 0.5, weights=weights, method="inverted_cdf")), _FAINTEST_ROAD)


def _as_one_row(measures: Arrays) -> Arrays:
    return {name: value[None] for name, value in measures.items()}
