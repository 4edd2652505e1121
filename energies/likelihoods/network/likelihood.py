"""A fitted network as a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.base import Lesson
from energies.likelihoods.samples import Sample, Scaling

# Each member averages over a different pair of flips, so that two members cover all four.
_FLIPS = (((), (0, 1)), ((0,), (1,)))


@dataclass(frozen=True)
class NetworkLikelihood:
    members: ClassVar[int] = 2
    halo: ClassVar[int] = 112
    stride: ClassVar[int] = 16

    scaling: Scaling
    weights: dict[str, Floats]
    member: int

    @classmethod
    def fit(cls, samples: Sequence[Sample], lesson: Lesson) -> Self:
        # JAX takes a second and 200 MB to import, which only the workers should pay.
        from energies.likelihoods.network.training import Training

        scaling = Scaling.of(samples)
        training = Training.start(len(scaling.centre), lesson.steps, (lesson.seed, lesson.member))
        return cls(scaling, training.advance(samples, scaling, lesson.steps).frozen(), lesson.member)

    def log_odds(self, image: Floats) -> Floats:
        from energies.likelihoods.network.unet import predict

        scaled, flips = self.scaling(image), _FLIPS[self.member % len(_FLIPS)]
        views = [np.flip(np.asarray(predict(self.weights, np.flip(scaled, axes)[None]))[0], axes) for axes in flips]
        return np.asarray(np.mean(views, axis=0))

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {"centre": self.scaling.centre, "spread": self.scaling.spread, "member": np.array([self.member])}
        return own | self.weights

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        weights = {name: array for name, array in arrays.items() if name.endswith((".kernel", ".bias"))}
        return cls(Scaling(arrays["centre"], arrays["spread"]), weights, int(arrays["member"][0]))
