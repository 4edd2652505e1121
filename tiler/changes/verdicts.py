"""Judging each old road on the evidence along its whole length. In doubt it stays."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from energies.arrays import Bools, Floats
from energies.graphs import Chains, components
from tiler.changes.connectivity import needed_links
from tiler.lines import Stations, disc
from tiler.maps.placed import PlacedMap
from tiler.network.rules import Rules

STATION_SPACING = 2.0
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


@dataclass(frozen=True)
class Judgement:
    """`verdicts` and `confidence` are per piece, and `evidence` is per station: log-odds, or NaN with no imagery."""

    stations: Stations
    evidence: Floats
    verdicts: np.ndarray
    confidence: Floats
    """That the road is gone."""

    @property
    def kept(self) -> Bools:
        return np.asarray(self.verdicts != Verdict.CONTRADICTED)

    @property
    def agreement(self) -> float:
        """The share of the imaged old roads that shows in the image."""
        seen = self.stations.stretch[np.isfinite(self.evidence)].sum()
        return float(self.stations.stretch[self.evidence > 0].sum() / seen) if seen else 0.0

    @property
    def typical_evidence(self) -> float | None:
        """The log-odds of a road that shows."""
        shown = self.evidence[self.evidence > 0]
        return float(np.median(shown)) if len(shown) else None

    def removing_nothing(self) -> "Judgement":
        return replace(self, verdicts=np.where(self.kept, self.verdicts, Verdict.DOUBTFUL))


def evidence_at(log_odds: Floats, points: Floats, road_width: float) -> Floats:
    """The best within half a road of each (x, y) of the plane: a map is not drawn to the pixel."""
    pixels = np.floor(points[:, ::-1]).astype(int)
    nearby = np.array([log_odds[*(pixels + step).T] for step in disc(road_width / 2)])
    return np.where(np.isnan(log_odds[*pixels.T]), np.nan, np.fmax.reduce(nearby))


def judge(
    old: PlacedMap, stations: Stations, evidence: Floats, leaves: Bools, rules: Rules, road_width: float
) -> Judgement:
    """`leaves` marks the map's vertices at which it runs off the imagery, which are no dead ends."""
    count, ends = len(old.pieces), old.pieces.ends
    length = np.bincount(stations.line, stations.stretch, count).astype(float)
    seen = np.bincount(stations.line, stations.stretch * np.isfinite(evidence), count)
    shown = np.bincount(stations.line, stations.stretch * (evidence > 0), count)
    # The start of a side road lies on the main road, and says nothing of its own.
    clear = _along(stations, length, old.topology.degree[ends] > 2) > road_width
    along = pd.Series(np.where(clear, evidence, np.nan)).groupby(stations.line)
    median, most = (along.quantile(share).to_numpy() for share in (0.5, _MOST))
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
    verdicts[contradicted] = Verdict.CONTRADICTED
    needed = needed_links(ends[~contradicted], ends[contradicted], confidence[contradicted])
    verdicts[np.flatnonzero(contradicted)[needed]] = Verdict.ONLY_LINK
    return Judgement(stations, evidence, verdicts, confidence)


def _along(stations: Stations, length: Floats, at_junction: Bools) -> Floats:
    """Each station's distance along its piece to the nearer end that is a junction."""
    rank = np.arange(len(stations.line)) - np.searchsorted(stations.line, stations.line)
    from_first = (rank + 0.5) * stations.stretch
    both = np.column_stack([from_first, length[stations.line] - from_first])
    return np.asarray(np.where(at_junction[stations.line], both, np.inf).min(axis=1))


def _dangling(ends: np.ndarray, candidates: Bools, dead_ends: Bools) -> Bools:
    """The candidates that can be peeled away one after another, starting from the dead ends."""
    peeled, tips = np.zeros(len(ends), bool), dead_ends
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
    members = np.split(old.pieces.chain_of_link[links][order], np.cumsum(np.diff(chains.offsets) - 1)[:-1])
    return list(zip(chains, members, strict=False))
