"""What the tiling needs to know of a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.samples import Sample


@dataclass(frozen=True)
class FitSettings:
    """How one member of an ensemble is to be fitted."""

    seed: int
    member: int
    steps: int
    roles: tuple[str, ...] = ()
    """Of each band: red, green, blue, nir, or any other name."""


class Likelihood(Protocol):
    halo: ClassVar[int]
    """A pixel's log-odds depend on nothing farther away."""
    stride: ClassVar[int]
    """The edges of the images that it is given must lie on multiples of this."""

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self: ...

    def log_odds(self, image: Floats) -> Floats:
        """Of road against background. Where `image` is NaN the result is finite and means nothing."""

    def to_arrays(self) -> dict[str, np.ndarray]: ...

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self: ...
