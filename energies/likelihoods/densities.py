"""The densities that the papers' likelihoods are made of."""

import warnings
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln

from energies.arrays import Arrays, Floats, part_of, under

_VARIANCE_FLOOR = 1e-4


@dataclass(frozen=True)
class Gaussians:
    """A mixture over standardised vectors."""

    shares: Floats
    means: Floats
    whitening: Floats
    """Per component, the Cholesky factor of its precision."""

    @classmethod
    def fit(cls, values: Floats, components: int, seed: int) -> Self:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = GaussianMixture(components, reg_covar=_VARIANCE_FLOOR, random_state=seed).fit(values.astype(float))
        return cls(found.weights_, found.means_, found.precisions_cholesky_)

    def log_density(self, values: Floats) -> Floats:
        """`values` has the vectors along its last axis."""
        total = np.full(values.shape[:-1], -np.inf)
        for share, mean, whitening in zip(self.shares, self.means, self.whitening, strict=True):
            scale = np.log(share) + np.log(np.diag(whitening)).sum() - len(mean) / 2 * np.log(2 * np.pi)
            total = np.logaddexp(total, scale - np.square((values - mean) @ whitening).sum(axis=-1) / 2)
        return total


@dataclass(frozen=True)
class ClassDensities:
    """A mixture for each class."""

    road: Gaussians
    background: Gaussians

    @classmethod
    def fit(cls, road: Floats, background: Floats, components: int, seed: int) -> Self:
        return cls(Gaussians.fit(road, components, seed), Gaussians.fit(background, components, seed))

    def log_odds(self, values: Floats) -> Floats:
        return (self.road.log_density(values) - self.background.log_density(values)).astype(np.float32)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return under("road", asdict(self.road)) | under("background", asdict(self.background))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(Gaussians(**part_of(arrays, "road")), Gaussians(**part_of(arrays, "background")))


@dataclass(frozen=True)
class Gamma:
    shape: Floats
    scale: Floats

    @classmethod
    def fit(cls, values: Floats) -> Self:
        """Maximum likelihood, by Minka's closed form, which is within 1.5% of it."""
        values = values.astype(float) + _VARIANCE_FLOOR
        spread = max(np.log(values.mean()) - np.log(values).mean(), 1e-3)
        shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
        return cls(np.array([shape]), np.array([values.mean() / shape]))

    def log_density(self, values: Floats) -> Floats:
        relative = (values + _VARIANCE_FLOOR) / self.scale
        return np.asarray((self.shape - 1) * np.log(relative) - relative - gammaln(self.shape) - np.log(self.scale))
