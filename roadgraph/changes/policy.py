"""Which candidates are listed, and which of those start ticked. Nothing else in a run decides either."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from energies.arrays import Bools, Floats
from roadgraph.changes.ground import NEVER_SHOWED
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.scoring import Scorer
from roadgraph.changes.table import ADDED, MOVED, REBUILT, RECLASSED, REMOVED
from roadgraph.maps.tags import AISLE, UNCLASSED

LISTED = 0.2
TICKED = {ADDED: 0.35, MOVED: 0.5, RECLASSED: 0.7, REMOVED: 0.6, REBUILT: 0.6}
"""Removing a true road is the worst error. A new one spoils nothing, and is often real where a true map lacks it.

The model for a new class has seen few wrong examples, and is too sure on real maps.
"""
TICKED_AFTER_A_SECOND_LOOK = 0.45
"""For a new road. Without one, confidences are too low, and about half of those at 0.35 are right already."""
TICKED_IF_APT_TO_MISS = 0.65
"""For a removal, where the likelihood sees over `_SELDOM_FAINT` of the mapped roads only faintly."""
_SELDOM_FAINT = 0.01
TICKED_IF_CAUTIOUS = 0.7
OBJECTED = 0.3
"""The most confidence that a change has if there is an objection to it, so that no usual cut-off accepts it."""

# No road is drawn onto these for more than this share of its length, whatever the image shows.
_MAPPED_OTHERWISE = {
    "on_road": "runs along another road",
    "on_railway": "runs along a mapped railway",
    "on_taxiway": "runs along a mapped taxiway",
    "on_waterway": "runs along a mapped waterway",
    "on_path": "runs along a mapped path",
}
_MOST_ON_OTHERS = 0.4
# The streets of a displaced quarter often belong where its pavements are drawn, and those move on too.
_MOST_ON_OTHERS_IN_A_QUARTER = 0.7
_SEVERAL_DIRECTIONS = 0.5
# In road widths. A shorter stretch that does not show is a tree or a shadow.
_SHORTEST_DOUBT = 8.0
_MOSTLY_HIDDEN = 0.5
# What it adds to the log-odds of a removal that the road showed in the earlier image.
_SHOWED_BEFORE = 3.0
WORTH_COMPARING = 0.04
"""A removal that is less likely is not compared with the earlier image, which could not make it an even chance."""


@dataclass(frozen=True)
class Policy:
    scorers: Mapping[str, Scorer]
    restrictions: Restrictions
    road_width: float
    move: bool = True
    """False keeps all old geometry."""
    cautious: bool = False
    """Whether the run cannot be trusted. It then ticks only the surest new roads, and no change to an old one."""
    faint: float = 0.0
    """See `Scale.faint`."""
    rates: Mapping[str, float] = field(default_factory=dict)
    """For each kind, see `scoring.rate_of`."""

    def with_rate(self, kind: str, rate: float) -> "Policy":
        return replace(self, rates={**self.rates, kind: rate})

    def threshold(self, kind: str) -> float:
        """Return the least confidence at which a change starts ticked."""
        if self.cautious:
            return TICKED_IF_CAUTIOUS if kind == ADDED else np.inf
        return self.usual_threshold(kind)

    def usual_threshold(self, kind: str) -> float:
        """Return the `threshold` of a run that is not cautious."""
        if kind == REMOVED and self.faint > _SELDOM_FAINT:
            return TICKED_IF_APT_TO_MISS
        return TICKED_AFTER_A_SECOND_LOOK if kind == ADDED and self.scorers[kind].first else TICKED[kind]

    def probability(self, kind: str, scores: Floats) -> Floats:
        return self.scorers[kind].probability(scores, self.rates[kind])

    def decided(self, kind: str, candidates: pd.DataFrame) -> pd.DataFrame:
        """Return candidates along old lines with their `confidence`, `objection`, `allowed`, `listed` and `ticked`."""
        objection = objections(kind, candidates)
        own = (
            candidates["confidence"] if kind == REBUILT else self.probability(kind, candidates["score"].to_numpy(float))
        )
        own = np.asarray(own, float)
        if kind == REMOVED:
            showed = candidates["ground_changed"].isin([True]).to_numpy()
            own = np.where(showed, expit(logit(own) + _SHOWED_BEFORE).round(6), own)
        confidence = capped(own, objection != "")
        allowed = ~self.forbids(kind, candidates["pixels"].to_numpy())
        listed = confidence >= LISTED
        ticked = allowed & (confidence >= self.threshold(kind))
        return candidates.assign(
            confidence=confidence, objection=objection, allowed=allowed, listed=listed, ticked=ticked
        )

    def forbids(self, kind: str, lines: np.ndarray) -> Bools:
        """Return which changes the settings or the office rule out."""
        return self.restrictions.forbids(kind, lines, self.road_width) | (kind in (MOVED, REBUILT) and not self.move)


def objections(kind: str, candidates: pd.DataFrame) -> np.ndarray:
    """Return why each candidate must not start ticked, in words for a reviewer, or empty."""
    if kind == REBUILT:
        return np.full(len(candidates), "", object)
    if kind == REMOVED:
        showed, never_showed = (candidates["ground_changed"].isin([each]) for each in (True, False))
        is_slight = (candidates["slightness"] >= AISLE) & ~showed
        return np.select([never_showed, is_slight], [NEVER_SHOWED, "is of a class that need not show"], "").astype(
            object
        )
    # A path that becomes a road lies on itself.
    grounds = [name for name in _MAPPED_OTHERWISE if name in candidates and (kind, name) != (RECLASSED, "on_path")]
    shares = candidates[grounds].fillna(0).to_numpy(float)
    words = np.array([_MAPPED_OTHERWISE[name] for name in grounds], object)
    is_quarter = (candidates["spread"] >= _SEVERAL_DIRECTIONS).to_numpy() if kind == MOVED else False
    most = np.where(is_quarter, _MOST_ON_OTHERS_IN_A_QUARTER, _MOST_ON_OTHERS)
    return np.where(shares.max(axis=1, initial=0) > most, words[shares.argmax(axis=1)], "")


def with_objection(reason: str, objection: str) -> str:
    return f"{reason}, but {objection}" if objection else reason


def capped(confidence: Floats, objected: Bools) -> Floats:
    return np.where(objected, np.minimum(confidence, OBJECTED), confidence)


def worth_a_look(absences: pd.DataFrame) -> Bools:
    """Return which unlisted candidates for removal a reviewer should still see: long streets in the open."""
    in_the_open = ~(absences["hidden"] > _MOSTLY_HIDDEN)
    return np.asarray((absences["length"] >= _SHORTEST_DOUBT) & (absences["slightness"] <= UNCLASSED) & in_the_open)
