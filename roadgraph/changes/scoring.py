"""The models that give each candidate its probability. Scripts in `training` write their weights."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from energies.arrays import Arrays, Floats
from roadgraph.graph.tables import GEOMETRY, Table

WEIGHTS = Path(__file__).with_name("weights.json")
CROSSING_WEIGHTS = WEIGHTS.with_name("crossings.json")
FORMAT = 1
FIRST_SCORE = "first_score"
# Beyond these shares of the map, more or fewer likely changes tell nothing further.
_RATES = (0.002, 0.1)


def candidates_table(kind: str, features: Iterable[str], **columns: str) -> Table:
    """Return the table of a kind's candidates. `score` is the log-odds that one is right, from its features alone."""
    common = {"id": "int64", "geometry": GEOMETRY, "pixels": GEOMETRY, "score": "float64"}
    return Table(f"candidates/{kind}", common | columns | dict.fromkeys(features, "float32"))


@dataclass(frozen=True)
class Curve:
    """The log-odds that one feature adds: straight between its knots, level beyond them, and 0 if it is missing."""

    knots: list[float]
    adds: list[float]

    def __call__(self, values: Floats) -> Floats:
        return np.where(np.isnan(values), 0, np.interp(values, self.knots, self.adds))


@dataclass(frozen=True)
class Scorer:
    """An additive logistic model. It carries over to new towns better than boosted trees do, and has no steps."""

    bias: float
    curves: Mapping[str, Curve]
    """By feature."""
    calibration: tuple[float, ...] = (1.0, 0.0, 0.0)
    """The weights of the score and of the logarithm of the rate, and a bias."""
    first: "Scorer | None" = None
    """The model whose score this one corrects. That score is its feature `FIRST_SCORE` too."""

    @classmethod
    def of(cls, stored: Mapping[str, Any], first: "Scorer | None" = None) -> "Scorer":
        curves = {name: Curve(**each) for name, each in stored["curves"].items()}
        return cls(stored["bias"], curves, tuple(stored["calibration"]), first)

    def score(self, candidates: pd.DataFrame) -> Floats:
        """Return the log-odds that each candidate is right."""
        first = self.first.score(candidates) if self.first else np.asarray(candidates.get(FIRST_SCORE, 0.0))
        features = candidates.assign(**{FIRST_SCORE: first})
        # As they are stored, so that a table gives the same scores again.
        added = [curve(features[name].to_numpy(np.float32)) for name, curve in self.curves.items()]
        return np.asarray(first + self.bias + np.sum(added, axis=0)).round(4)

    def probability(self, scores: Floats, rate: float) -> Floats:
        """Return the chance that each is right, in a run whose candidates of this kind come to `rate` of the map.

        On a map with few faults, a doubtful candidate is more likely a false alarm than on a map with many.
        """
        of_score, of_rate, bias = self.calibration
        return np.asarray(expit(of_score * scores + of_rate * log_rate(rate) + bias)).round(6)


def scorers(second_look: bool = False) -> dict[str, Scorer]:
    """Return the model for each kind of change, with or without what a `second_look` has seen."""
    stored = json.loads(WEIGHTS.read_text())
    first = {kind: Scorer.of(each) for kind, each in stored["kinds"].items()}
    again = stored.get("second_look", {}) if second_look else {}
    return first | {kind: Scorer.of(each, first[kind]) for kind, each in again.items()}


def crossing_scorers() -> dict[str, Scorer]:
    """Return the two models that tell whether a road passes over or under what it crosses."""
    return {name: Scorer.of(each) for name, each in json.loads(CROSSING_WEIGHTS.read_text())["models"].items()}


def likely_length(candidates: pd.DataFrame) -> Arrays:
    """Return the summary from which `rate_of` tells how much is wrong with a map. Doubtful candidates hardly count."""
    lengths = candidates["length"].to_numpy(np.float32) * expit(candidates["score"].to_numpy(float)) ** 2
    # Whole numbers add up alike in any order.
    return {"likely": np.rint(100 * lengths).astype(np.int64).sum()}


def rate_of(summaries: Iterable[Arrays], map_length: float) -> float:
    """Return the likely length of one kind of candidates as a share of `map_length`, which is in road widths."""
    return sum(int(each.get("likely", 0)) for each in summaries) / 100 / max(map_length, 1)


def log_rate(rate: Floats | float) -> Floats:
    """Return the rate as the calibration takes it: 0 for a map that is badly out of date, and less for a better one."""
    return np.asarray(np.log(np.clip(rate, *_RATES) / _RATES[1]))
