"""Logistic regression that learns from made-up examples of a change, and from candidates of unknown truth.

A run can make examples of what a right change looks like, but none of a wrong one: its candidates are a mixture of
both. If s(x) is the probability that a candidate is right, then examples are denser than candidates by a factor
proportional to s(x). Telling the two apart therefore reveals s (Lancaster and Imbens, 1996: case-control studies with
contaminated controls). A town gives few of either, so each weight is held near a default.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from energies.arrays import Floats

Features = Mapping[str, Floats]
"""For each name, one value a change."""

# Made-up examples are never quite like real changes, so a great many must not outweigh the defaults.
_MOST_EXAMPLES = 60


class Weight(NamedTuple):
    default: float
    spread: float
    """How far the run's own examples are expected to move it. With 0 they do not."""


@dataclass(frozen=True)
class Classifier:
    weights: Mapping[str, float]
    """By feature, and `bias`."""

    @classmethod
    def default(cls, prior: Mapping[str, Weight]) -> "Classifier":
        return cls({name: weight.default for name, weight in prior.items()})

    @classmethod
    def fit(cls, prior: Mapping[str, Weight], examples: Features, candidates: Features) -> "Classifier":
        """Return the likeliest weights, given the `prior`, `examples` of right changes, and unjudged `candidates`."""
        known, unknown = (_matrix(list(prior), each) for each in (examples, candidates))
        if not len(known) or not len(unknown):
            return cls.default(prior)
        defaults, spreads = np.array(list(prior.values())).T
        rows = np.concatenate([known, unknown])
        is_example = np.arange(len(rows)) < len(known)
        share = np.where(is_example, min(1, _MOST_EXAMPLES / len(known)), min(1, 4 * _MOST_EXAMPLES / len(unknown)))

        def loss(parameters: Floats) -> tuple[float, Floats]:
            departures = parameters[:-1]
            scores = rows @ (defaults + spreads * departures)
            odds_of_example = parameters[-1] + log_expit(scores)
            errors = share * (expit(odds_of_example) - is_example)
            misfit = -share @ log_expit(np.where(is_example, odds_of_example, -odds_of_example))
            gradient = spreads * ((errors * expit(-scores)) @ rows) + departures
            return float(misfit + departures @ departures / 2), np.append(gradient, errors.sum())

        departures = minimize(loss, np.zeros(len(prior) + 1), jac=True, method="L-BFGS-B").x[:-1]
        return cls(dict(zip(prior, (defaults + spreads * departures).round(3).tolist(), strict=True)))

    def log_odds(self, features: Features) -> Floats:
        return _matrix(list(self.weights), features) @ np.array(list(self.weights.values()))


def tempered(log_odds: Floats, temperature: float) -> Floats:
    """Return the probabilities, with those above a half drawn towards it if the `temperature` is above 1."""
    return np.asarray(expit(np.minimum(log_odds, log_odds / temperature)))


def _matrix(names: list[str], features: Features) -> Floats:
    count = max((np.size(values) for values in features.values()), default=0)
    if not count:
        return np.empty((0, len(names)))
    return np.column_stack([np.ones(count) if name == "bias" else features[name] for name in names])
