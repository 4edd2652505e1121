"""A fitted network as a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.base import FitSettings
from energies.likelihoods.neural.relabelling import relabelled
from energies.likelihoods.samples import Sample, Scaling

# Each member averages over a different pair of flips, so that two members cover all four.
_FLIPS = (((), (0, 1)), ((0,), (1,)))
_RELABEL_AT = (0.3, 0.6)


@dataclass(frozen=True)
class NeuralLikelihood:
    members: ClassVar[int] = 2
    halo: ClassVar[int] = 96
    stride: ClassVar[int] = 16

    scaling: Scaling
    weights: dict[str, Floats]
    member: int

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        # JAX takes a second and 200 MB to import, which only the workers should pay.
        from energies.likelihoods.neural.training import Training

        scaling = Scaling.of(samples)
        training = Training.start(len(scaling.centre), fit_settings.steps, (fit_settings.seed, fit_settings.member))
        taught = samples
        for share in _RELABEL_AT:
            training = training.advance(taught, scaling, round(share * fit_settings.steps))
            so_far = cls(scaling, training.frozen(), fit_settings.member)
            taught = [relabelled(sample, so_far._view(scaling(sample.image), ())) for sample in samples]
        return cls(scaling, training.advance(taught, scaling, fit_settings.steps).frozen(), fit_settings.member)

    def log_odds(self, image: Floats) -> Floats:
        scaled = self.scaling(image)
        return np.asarray(np.mean([self._view(scaled, axes) for axes in _FLIPS[self.member % len(_FLIPS)]], axis=0))

    def _view(self, scaled: Floats, flipped: tuple[int, ...]) -> Floats:
        from energies.likelihoods.neural.unet import predict

        return np.flip(np.asarray(predict(self.weights, np.flip(scaled, flipped)[None]))[0], flipped)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {"centre": self.scaling.centre, "spread": self.scaling.spread, "member": np.array([self.member])}
        return own | self.weights

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        weights = {name: array for name, array in arrays.items() if name.endswith((".kernel", ".bias"))}
        return cls(Scaling(arrays["centre"], arrays["spread"]), weights, int(arrays["member"][0]))
