"""Judging old road sections: each stays, moves, goes or cannot be verified. In doubt it stays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import expit
from shapely.ops import substring

from energies.arrays import Arrays
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.table import MOVED, REMOVED
from roadgraph.decisions.fitting import Decisions
from roadgraph.decisions.moves import STILL, Match, Move, Shift
from roadgraph.decisions.old_roads import OldRoads
from roadgraph.tracing.rules import Rules

# The least probabilities at which a change is listed at all.
_LISTED_MOVE = 0.15
_LISTED_REMOVAL = 0.4
# Log-odds that a doubtful road gains if one that it meets has surely gone: roads close together.
_GONE_NEIGHBOUR = 2.0
_SURELY = 1.5


@dataclass(frozen=True)
class Finding:
    """Of a stretch of a section, from `start` to `end` pixels along it."""

    start: float
    end: float
    confidence: float
    allowed: bool = True
    """False where the settings or the office forbid the change."""


@dataclass(frozen=True)
class Verdict:
    """What the image says against one section."""

    moves: list[Finding] = field(default_factory=list)
    match: Match | None = None
    """Its displacement is zero outside the `moves`."""
    absence: Finding | None = None
    """The stretch that does not show, and the probability that it is gone."""


@dataclass(frozen=True)
class Policy:
    rules: Rules
    restrictions: Restrictions
    move: bool
    """False keeps all old geometry."""


class _Weighed(NamedTuple):
    """The stretch of a section that does not show."""

    start: float
    end: float
    log_odds_gone: float
    passes_rules: bool


class Judge:
    """A verdict depends only on its section, those that meet it, and the lines near them."""

    def __init__(self, old: OldRoads, decisions: Decisions, policy: Policy) -> None:
        self._old = old
        self._decisions = decisions
        self._policy = policy
        self._doubtful_junctions = set(old.doubtful_junctions().tolist())
        # Not `functools.cache`: its cycle through `self` would keep the rasters in memory long after the task.
        self._junctions: dict[int, tuple[Shift, float]] = {}
        self._absences: dict[int, _Weighed | None] = {}

    def verdict(self, section: int) -> Verdict:
        junctions = [self._junction(node) for node in self._old.sections.nodes[section].tolist()]
        match, candidates = self._old.moves(section, [shift for shift, _ in junctions])
        if match is None:
            return Verdict()
        moves = []
        displaced = np.zeros(len(match.along), bool)
        for move in candidates:
            reaches = move.points.start == 0, move.points.stop == len(match.along)
            with_junction = max(chance * reached for (_, chance), reached in zip(junctions, reaches, strict=True))
            if (confidence := with_junction or self._chance(move)) >= _LISTED_MOVE:
                displaced[move.points] = True
                moves.append(self._finding(match, move, confidence, is_settled=with_junction > 0))
        if moves:
            return Verdict(moves, Match(match.along, match.points, match.displacement * displaced[:, None]))
        return Verdict(absence=self._absence(section))

    def _chance(self, move: Move) -> float:
        return self._decisions.chance_moved(move.measures) if move.measures else 0.0

    def _finding(self, match: Match, move: Move, confidence: float, is_settled: bool) -> Finding:
        """From the last point that stays to the next one. A junction's move `is_settled` for all of its roads."""
        span = slice(max(move.points.start - 1, 0), move.points.stop + 1)
        allowed = self._policy.move and (is_settled or self._allows(match, span))
        return Finding(float(match.along[span][0]), float(match.along[span][-1]), confidence, allowed)

    def _allows(self, match: Match, span: slice) -> bool:
        old, new = shapely.linestrings([match.points[span], (match.points + match.displacement)[span]])
        restrictions = self._policy.restrictions
        forbidden = restrictions.forbids(MOVED, np.array([new]), self._old.rasters.road_width)
        return not (forbidden[0] or restrictions.excludes(np.array([old]))[0])

    def _junction(self, node: int) -> tuple[Shift, float]:
        if node not in self._junctions:
            self._junctions[node] = self._place_junction(node)
        return self._junctions[node]

    def _place_junction(self, node: int) -> tuple[Shift, float]:
        """Its shift, and the probability of the surest move among its roads that the shift makes possible."""
        if node not in self._doubtful_junctions or (shift := self._old.junction_shift(node)) == STILL:
            return STILL, 0.0
        chance = 0.0
        for section, side in self._old.sections.meeting_at(node):
            match, moves = self._old.moves(section, (STILL, shift) if side else (shift, STILL))
            assert match is not None
            if not moves or not self._allows(match, slice(None)):
                return STILL, 0.0
            chance = max(chance, self._chance(moves[-side]))
        return (shift, chance) if chance >= 0.5 else (STILL, 0.0)

    def _absence(self, section: int) -> Finding | None:
        if (found := self._gone(section)) is None:
            return None
        start, end, log_odds, passes_rules = found
        line = self._old.sections.lines[section]
        reached = self._old.sections.nodes[section][[start == 0, end == line.length]]
        neighbours = {other for node in reached for other, _ in self._old.sections.meeting_at(node)} - {section}
        if any((theirs := self._gone(other)) and theirs.log_odds_gone > _SURELY for other in neighbours):
            log_odds += _GONE_NEIGHBOUR
        stretch = np.array([substring(line, start, end)])
        forbidden = self._policy.restrictions.forbids(REMOVED, stretch, self._old.rasters.road_width)[0]
        confidence = float(expit(log_odds))
        return Finding(start, end, confidence, passes_rules and not forbidden and confidence >= _LISTED_REMOVAL)

    def _gone(self, section: int) -> _Weighed | None:
        if section not in self._absences:
            self._absences[section] = self._weigh_absence(section)
        return self._absences[section]

    def _weigh_absence(self, section: int) -> _Weighed | None:
        if (absence := self._old.absence(section)) is None:
            return None
        log_odds = self._decisions.log_odds_gone(absence.measures)
        return _Weighed(absence.start, absence.end, log_odds, _passes(absence.measures, self._policy.rules))


def _passes(measures: Arrays, rules: Rules) -> bool:
    contradicted = measures["upper"] < rules.link_contradiction
    if measures["dead_end"]:
        contradicted |= measures["median"] < rules.dead_end_contradiction
    return bool(contradicted and -measures["median"] * measures["length"] >= rules.removal_weight)
