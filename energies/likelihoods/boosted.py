"""The CRF paper's unaries: a Gaussian mixture on Lab colour, plus boosted shape filters on visual words."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import ndimage

from energies.appearance import shape_filters, words
from energies.appearance.boosting import Stumps
from energies.appearance.words import Vocabulary
from energies.arrays import Arrays, Bools, Floats, Ints, part_of, under
from energies.lattice import refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.densities import ClassDensities
from energies.likelihoods.samples import Sample, drawn_pixels

_COLOUR_COMPONENTS = 5
_POOL = 6000
_EXAMPLES = 40_000
_ROUNDS = 1000


@dataclass(frozen=True)
class BoostedLikelihood:
    halo: ClassVar[int] = words.REACH + words.STEP * (shape_filters.REACH + 2)
    stride: ClassVar[int] = words.STEP

    vocabulary: Vocabulary
    colour: ClassDensities
    filters: Ints
    """One for each stump."""
    stumps: Stumps

    @classmethod
    def fit(cls, samples: Sequence[Sample], fit_settings: FitSettings) -> Self:
        vocabulary = Vocabulary.fit([sample.image for sample in samples], fit_settings.roles, fit_settings.seed)
        pixels = drawn_pixels(samples, [sample.image for sample in samples], fit_settings.seed)
        road, background = (vocabulary.colours.lab(each[::3]) for each in pixels)
        colour = ClassDensities.fit(road, background, _COLOUR_COMPONENTS, fit_settings.seed)

        rng = np.random.default_rng(fit_settings.seed)
        pool = shape_filters.random_filters(_POOL, rng)
        chosen, positive = _examples(samples, rng)
        features = np.empty((_POOL, len(chosen)), np.uint8)
        for number in np.unique(chosen[:, 0]):
            own = slice(*np.searchsorted(chosen[:, 0], [number, number + 1]))
            features[:, own] = shape_filters.responses(vocabulary.words(samples[number].image), pool, chosen[own, 1:])
        stumps = Stumps.fit(features, positive, np.ones(len(chosen)), _ROUNDS, fit_settings.seed)
        order = np.argsort(stumps.feature, kind="stable")
        by_word = replace(
            stumps, feature=np.arange(_ROUNDS), threshold=stumps.threshold[order], rise=stumps.rise[order]
        )
        return cls(vocabulary, colour, pool[stumps.feature[order]], by_word)

    def log_odds(self, image: Floats) -> Floats:
        return self.colour.log_odds(self.vocabulary.colours.lab(image)) + self.shape_log_odds(image)

    def shape_log_odds(self, image: Floats) -> Floats:
        stumps = self.stumps
        votes = shape_filters.votes(self.vocabulary.words(image), self.filters, stumps.threshold, stumps.rise)
        tent = np.array([0.25, 0.5, 0.25])
        return np.asarray(ndimage.correlate(refined(votes, 1), np.outer(tent, tent)) + stumps.bias)

    def to_arrays(self) -> dict[str, np.ndarray]:
        stumps = under("stumps", asdict(self.stumps))
        return self.vocabulary.to_arrays() | self.colour.to_arrays() | stumps | {"filters": self.filters}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        stumps = Stumps(**part_of(arrays, "stumps"))
        return cls(Vocabulary.from_arrays(arrays), ClassDensities.from_arrays(arrays), arrays["filters"], stumps)


def _examples(samples: Sequence[Sample], rng: np.random.Generator) -> tuple[Ints, Bools]:
    """Rows of (sample, row, column) on the words' lattice, a quarter of them on roads, and their labels."""
    step = slice(None, None, words.STEP)
    drawn = []
    for on_road, count in ((True, _EXAMPLES // 4), (False, _EXAMPLES - _EXAMPLES // 4)):
        trust = [(each.weight * (each.road if on_road else each.background))[step, step] for each in samples]
        places = np.concatenate([np.insert(np.argwhere(each), 0, number, axis=1) for number, each in enumerate(trust)])
        chances = np.concatenate([each[each > 0] for each in trust]).astype(float)
        picked = places[rng.choice(len(places), count, p=chances / chances.sum())]
        drawn.append(np.column_stack([picked, np.full(count, on_road)]))
    chosen = np.concatenate(drawn)
    chosen = chosen[np.lexsort(chosen.T[::-1])]
    return np.ascontiguousarray(chosen[:, :3]), chosen[:, 3].astype(bool)
