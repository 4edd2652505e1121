"""Boosted stumps on features of one byte, by Newton steps on the logistic loss.

As in TextonBoost, each round tries only a random part of a large pool. scikit-learn's histogram boosting could fit
this, but keeps its trees private, and a model here must be plain arrays.
"""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from scipy.special import expit

from energies.arrays import Bools, Floats, Ints

_TRIED = 120
_RATE = 0.5
_RIDGE = 5.0


@dataclass(frozen=True)
class Stumps:
    """The log-odds are `bias` plus the `rise` of each stump whose `feature` exceeds its `threshold`."""

    feature: Ints
    threshold: Ints
    rise: Floats
    bias: Floats

    @classmethod
    def fit(cls, features: Ints, positive: Bools, weights: Floats, rounds: int, seed: int) -> Self:
        """`features` is (feature, example)."""
        rng = np.random.default_rng(seed)
        weights = weights / weights.mean()
        bias = float(np.log((weights[positive].sum() + 1) / (weights[~positive].sum() + 1)))
        scores = np.full(len(positive), bias)
        found = []
        for _ in range(rounds):
            chance = expit(scores)
            slopes = np.column_stack([weights * (positive - chance), weights * chance * (1 - chance)])
            tried = rng.choice(len(features), min(_TRIED, len(features)), replace=False)
            feature, threshold, below, above = _best_stump(features, tried, slopes.astype(np.float32))
            scores += _RATE * np.where(features[feature] > threshold, above, below)
            bias += _RATE * below
            found.append((feature, threshold, _RATE * (above - below)))
        chosen, thresholds, rises = map(np.array, zip(*found, strict=True))
        return cls(chosen, thresholds, rises.astype(np.float32), np.array([bias], np.float32))

    def log_odds(self, features: Ints) -> Floats:
        total = np.full(features.shape[1], self.bias[0])
        for feature, threshold, rise in zip(self.feature, self.threshold.tolist(), self.rise, strict=True):
            total += rise * (features[feature] > threshold)
        return total


@numba.njit(cache=True, nogil=True)
def _best_stump(features: Ints, tried: Ints, slopes: Floats) -> tuple[int, int, float, float]:
    """`slopes` holds each example's residual and curvature."""
    residual = np.float64(slopes[:, 0].sum())
    curvature = np.float64(slopes[:, 1].sum())
    best = (tried[0], 255, 0.0, 0.0)
    most = -1.0
    for feature in tried:
        # Four histograms in turn: most values are 0, and sums into one bin would wait for each other.
        sums = np.zeros((256, 4, 2), np.float32)
        values = features[feature]
        for example in range(len(values)):
            sums[values[example], example & 3, 0] += slopes[example, 0]
            sums[values[example], example & 3, 1] += slopes[example, 1]
        left = 0.0
        weight = 0.0
        for threshold in range(255):
            for lane in range(4):
                left = left + sums[threshold, lane, 0]
                weight = weight + sums[threshold, lane, 1]
            below = left / (weight + _RIDGE)
            above = (residual - left) / (curvature - weight + _RIDGE)
            gain = below * left + above * (residual - left)
            if gain > most:
                best = (feature, threshold, below, above)
                most = gain
    return best
