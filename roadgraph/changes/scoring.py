"""The models that give each candidate its probability. `training.decisions` writes their weights."""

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
FORMAT = 1
# Beyond these shares of the map, more or fewer likely changes tell nothing further.
_RATES = (0.002, 0.1)


def candidates_table(kind: str, features: Iterable[str], **columns: str) -> Table:
    """Return the table of a kind's candidates. `score` is the log-odds that one is right, from its features alone."""
    common = {"id": "int64", "geometry": GEOMETRY, "pixels": GEOMETRY, "score": "float64"}
    return Table(f"candidates/{kind}", common | columns | dict.fromkeys(features, "float32"))


@dataclass(frozen=True)
class Scorer:
    """Boosted trees, all of one depth. Node n has the children 2n + 1 and 2n + 2."""

    features: tuple[str, ...]
    bias: float
    tested: np.ndarray
    """(tree, inner node): the number of a feature."""
    limits: Floats
    """(tree, inner node): a greater value goes to the second child."""
    missing_is_greater: np.ndarray
    leaves: Floats
    """(tree, leaf), in log-odds."""
    calibration: tuple[float, ...]
    """The weights of the score and of the logarithm of the rate, and a bias."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Scorer":
        trees = (np.array(stored[name]) for name in ("tested", "limits", "missing_is_greater", "leaves"))
        tested, limits, missing_is_greater, leaves = trees
        features, calibration = tuple(stored["features"]), tuple(stored["calibration"])
        return cls(features, stored["bias"], tested, limits, missing_is_greater.astype(bool), leaves, calibration)

    def score(self, candidates: pd.DataFrame) -> Floats:
        """Return the log-odds that each candidate is right."""
        # As they are stored, and rounded so that a last bit cannot tip a tree.
        values = candidates[list(self.features)].to_numpy(np.float32).round(4)
        trees, inner_nodes = self.tested.shape
        tree = np.arange(trees)
        node = np.zeros((len(values), trees), int)
        for _ in range(inner_nodes.bit_length()):
            value = np.take_along_axis(values, self.tested[tree, node], axis=1)
            greater = np.where(np.isnan(value), self.missing_is_greater[tree, node], value > self.limits[tree, node])
            node = 2 * node + 1 + greater
        return np.asarray(self.bias + self.leaves[tree, node - inner_nodes].sum(axis=1)).round(4)

    def probability(self, scores: Floats, rate: float) -> Floats:
        """Return the chance that each is right, in a run whose candidates of this kind come to `rate` of the map.

        On a map with few faults, a doubtful candidate is more likely a false alarm than on a map with many.
        """
        of_score, of_rate, bias = self.calibration
        return np.asarray(expit(of_score * scores + of_rate * log_rate(rate) + bias)).round(6)


def scorers() -> dict[str, Scorer]:
    """Return the model for each kind of change."""
    return {kind: Scorer.of(each) for kind, each in json.loads(WEIGHTS.read_text())["kinds"].items()}


def likely_length(candidates: pd.DataFrame) -> Arrays:
    """Return the summary from which `rate_of` tells how much is wrong with a map. Doubtful candidates hardly count."""
    lengths = candidates["length"].to_numpy(np.float32) * expit(candidates["score"].to_numpy(float)) ** 3
    # Whole numbers add up alike in any order.
    return {"likely": np.rint(100 * lengths).astype(np.int64).sum()}


def rate_of(summaries: Iterable[Arrays], map_length: float) -> float:
    """Return the likely length of one kind of candidates as a share of `map_length`, which is in road widths."""
    return sum(int(each.get("likely", 0)) for each in summaries) / 100 / max(map_length, 1)


def log_rate(rate: Floats | float) -> Floats:
    """Return the rate as the calibration takes it: 0 for a map that is badly out of date, and less for a better one."""
    return np.asarray(np.log(np.clip(rate, *_RATES) / _RATES[1]))
