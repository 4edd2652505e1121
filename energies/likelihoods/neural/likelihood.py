"""A network as a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from energies.arrays import Floats
from energies.likelihoods.base import FitSettings
from energies.likelihoods.neural.architecture import Weights
from energies.likelihoods.neural.prediction import Predictor
from energies.likelihoods.neural.starter import STARTER_ROLES, for_bands, starter_weights
from energies.likelihoods.samples import Sample, Scaling
from energies.likelihoods.segmenter import ALL_FLIPS, Flips, enlarged, mirrored_mean

PEAK_RATE = 0.025
"""How far a step of fine-tuning moves a kernel at most, as a share of its size."""


class Prediction(NamedTuple):
    """What a likelihood sees at each pixel."""

    log_odds: Floats
    """(row, column): of road against background."""
    cover: Floats | None = None
    """(cover, row, column): the log-odds of each of the `COVERS`. Only a network of model format 3 knows them."""


@dataclass(frozen=True)
class NeuralLikelihood:
    halo: ClassVar[int] = 96
    stride: ClassVar[int] = 16

    scaling: Scaling
    predictor: Predictor
    flips: Flips = ((),)
    """The passes whose log-odds are averaged. A network of model format 1 has two."""

    @classmethod
    def starter(cls, scaling: Scaling, roles: Sequence[str] = ()) -> Self:
        """Return the shipped network, for imagery with this `scaling` whose bands have these `roles`."""
        roles = roles or [f"band{number + 1}" for number in range(len(scaling.centre))]
        return cls(scaling, Predictor(for_bands(starter_weights(), STARTER_ROLES, roles)))

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        """Fine-tune the starter in this process. A run shares the work out instead, in `cluster.stages.fitting`."""
        rates = PEAK_RATE * np.linspace(1, 0, fit_settings.steps, endpoint=False)
        start = cls.starter(Scaling.of(samples), fit_settings.roles)
        return start.taught(samples, rates, np.random.default_rng([fit_settings.seed, fit_settings.member]))

    @property
    def weights(self) -> Weights:
        return self.predictor.weights

    def with_weights(self, weights: Weights) -> Self:
        return replace(self, predictor=Predictor(weights))

    def taught(self, samples: Sequence[Sample], rates: Floats, rng: np.random.Generator) -> Self:
        """Return this network after one step of fine-tuning at each of the learning `rates`."""
        if not any(sample.road.any() for sample in samples):
            return self
        # JAX takes a second and 200 MB to import, which only a worker that fits should pay.
        from energies.likelihoods.neural.descent import descend

        return self.with_weights(descend(self.weights, samples, self.scaling, rates, rng))

    def log_odds(self, image: Floats) -> Floats:
        return enlarged(self._halved(image)[0], image.shape[:2])

    def predict(self, image: Floats) -> Prediction:
        found = self._halved(image)
        cover = found[1:].repeat(2, -1).repeat(2, -2) if len(found) > 1 else None
        return Prediction(enlarged(found[0], image.shape[:2]), cover)

    def _halved(self, image: Floats) -> Floats:
        return mirrored_mean(self.predictor, self.scaling.band_by_band(image), self.flips)

    def to_arrays(self) -> dict[str, np.ndarray]:
        flips = np.array([ALL_FLIPS.index(axes) for axes in self.flips])
        return {"centre": self.scaling.centre, "spread": self.scaling.spread, "flips": flips} | self.weights

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        scaling = Scaling(arrays["centre"], arrays["spread"])
        weights = {name: arrays[name] for name in sorted(arrays) if name.endswith((".kernel", ".bias"))}
        if "member" not in arrays:
            return cls(scaling, Predictor(weights), tuple(ALL_FLIPS[number] for number in arrays["flips"]))
        # Format 1 had two members, each with two of the four flips.
        flips = ALL_FLIPS[2:] if arrays["member"][0] % 2 else ALL_FLIPS[:2]
        return cls(scaling, Predictor(weights | {"stem.kernel": _unfolded(weights["stem.kernel"])}), flips)


def _unfolded(stem: Floats) -> Floats:
    """Format 1's stem read squares of 2 by 2 pixels as channels. Return the same kernel for a stride of 2."""
    size, _, channels, outputs = stem.shape
    by_pixel = stem.reshape(size, size, 2, 2, channels // 4, outputs).swapaxes(1, 2)
    return by_pixel.reshape(2 * size, 2 * size, channels // 4, outputs)
