"""Judging each old road on the evidence along its whole length. In doubt it stays."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from energies.arrays import Bools, Floats
from energies.graphs import Chains, components
from roadgraph.changes.connectivity import needed_links
from roadgraph.lines import ranks
from roadgraph.maps.placed import PlacedMap
from roadgraph.profiles import Profiles
from roadgraph.tracing.rules import Rules

# An old road is contradicted where this share of it lacks evidence. The rest may cross real roads.
_MOST = 0.7
_SEEN_ENOUGH = 0.8
_SUPPORT_ENOUGH = 0.3
# In road widths. A shorter stretch without evidence is a tree or a shadow.
_SHORTEST_DOUBT = 3.0


class Verdict(IntEnum):
    SUPPORTED = 0
    UNSEEN = 1
    DOUBTFUL = 2
    ONLY_LINK = 3
    CONTRADICTED = 4
    COVERED = 5


@dataclass(frozen=True)
class Judgement:
    """Of each piece."""

    profiles: Profiles
    verdicts: np.ndarray
    confidence: Floats
    """That the road is gone."""

    @property
    def kept(self) -> Bools:
        return np.asarray(self.verdicts != Verdict.CONTRADICTED)

    @property
    def agreement(self) -> float:
        """The share of the imaged old roads that shows in the image."""
        seen, shown = (float(each.sum()) for each in _seen_and_shown(self.profiles))
        return shown / seen if seen else 0.0

    @property
    def typical_evidence(self) -> float | None:
        """The log-odds of a road that shows."""
        shown = self.profiles.evidence[self.profiles.evidence > 0]
        return float(np.median(shown)) if len(shown) else None

    def removing_nothing(self) -> "Judgement":
        return replace(self, verdicts=np.where(self.kept, self.verdicts, Verdict.DOUBTFUL))


def judge(old: PlacedMap, profiles: Profiles, leaves: Bools, rules: Rules, road_width: float) -> Judgement:
    """`leaves` marks the map's vertices at which it runs off the imagery, which are no dead ends."""
    count = len(old.pieces)
    ends = old.pieces.ends
    length = profiles.lengths
    covered = old.covered
    # What lies above a tunnel says nothing of it.
    profiles = profiles.without(covered)
    seen, shown = _seen_and_shown(profiles)
    at_junction = old.topology.degree[ends] > 2
    median, most = np.hstack([_quantiles(batch, at_junction[own], road_width) for own, batch in profiles.batches()])
    lacking = (seen >= _SEEN_ENOUGH * length) & (most < 0)
    dead_ends = (old.topology.degree == 1) & ~leaves
    dangling = _dangling(ends, lacking & (median < rules.dead_end_contradiction), dead_ends)
    suspect = dangling | (lacking & (most < rules.link_contradiction))
    weight = _summed_over_runs(ends, suspect, np.nan_to_num(-median) * length / road_width)
    contradicted = suspect & (weight >= rules.removal_weight)
    # Even odds at the weight that a removal needs, and less for a road that stays.
    confidence = np.where(contradicted, weight, np.maximum(np.nan_to_num(-median), 0)) / max(rules.removal_weight, 1)
    confidence = 1 - 0.5**confidence
    verdicts = np.full(count, Verdict.SUPPORTED)
    faint = (seen > 0) & (shown < _SUPPORT_ENOUGH * seen)
    verdicts[faint & (_summed_over_runs(ends, faint, length) >= _SHORTEST_DOUBT * road_width)] = Verdict.DOUBTFUL
    verdicts[seen == 0] = Verdict.UNSEEN
    verdicts[covered] = Verdict.COVERED
    verdicts[contradicted] = Verdict.CONTRADICTED
    needed = needed_links(ends[~contradicted], ends[contradicted], confidence[contradicted])
    verdicts[np.flatnonzero(contradicted)[needed]] = Verdict.ONLY_LINK
    return Judgement(profiles, verdicts, confidence)


def _seen_and_shown(profiles: Profiles) -> tuple[Floats, Floats]:
    """The length of each piece that is imaged, and that looks like road."""
    seen = np.isfinite(profiles.evidence)
    shown = profiles.evidence > 0
    return profiles.lengths * profiles.mean(seen), profiles.lengths * profiles.mean(shown)


def _quantiles(profiles: Profiles, at_junction: Bools, road_width: float) -> Floats:
    """Each piece's median evidence, and that which most of it stays below."""
    counts = np.diff(profiles.starts)
    piece = np.repeat(np.arange(len(counts)), counts)
    from_first = (ranks(counts) + 0.5) * (profiles.lengths / counts)[piece]
    from_ends = np.column_stack([from_first, profiles.lengths[piece] - from_first])
    # The start of a side road lies on the main road, and says nothing of its own.
    clear = np.where(at_junction[piece], from_ends, np.inf).min(axis=1) > road_width
    along = pd.Series(np.where(clear, profiles.evidence, np.nan)).groupby(piece)
    return np.array([along.quantile(share) for share in (0.5, _MOST)])


def _dangling(ends: np.ndarray, candidates: Bools, dead_ends: Bools) -> Bools:
    """The candidates that can be peeled away one after another, starting from the dead ends."""
    peeled = np.zeros(len(ends), bool)
    tips = dead_ends
    while (peel := candidates & ~peeled & tips[ends].any(axis=1)).any():
        peeled |= peel
        bared = np.bincount(ends[peeled].ravel(), minlength=len(tips)) > 0
        tips = dead_ends | (bared & (np.bincount(ends[~peeled].ravel(), minlength=len(tips)) == 1))
    return peeled


def _summed_over_runs(ends: np.ndarray, chosen: Bools, values: Floats) -> Floats:
    """For each chosen piece, the sum over it and all the chosen ones that it is connected to."""
    run = components(ends[chosen], int(ends.max()) + 1)[ends[:, 0]]
    return np.asarray(np.bincount(run, values * chosen)[run])


def runs(old: PlacedMap, chosen: Bools) -> list[tuple[np.ndarray, np.ndarray]]:
    """The chosen pieces joined from junction to junction: the vertices and the pieces of each run."""
    links = chosen[old.pieces.chain_of_link]
    chains = Chains.of(old.topology.links[links], old.topology.degree != 2)
    order = np.argsort(chains.chain_of_link, kind="stable")
    members = np.split(old.pieces.chain_of_link[links][order], np.cumsum(np.diff(chains.starts) - 1)[:-1])
    return list(zip(chains, members, strict=False))
