"""The higher-order CRF: cliques along centrelines fill gaps, and cliques of background clear stray finds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from energies.appearance.boosting import Stumps
from energies.appearance.words import STEP, Vocabulary
from energies.arrays import Arrays, Floats, Ints, imaged, part_of, under
from energies.crf import potentials
from energies.crf.cliques import Cliques, ribbons_of
from energies.crf.meanshift import segmented
from energies.crf.segments import Segments
from energies.crf.symmetry import centreline_pixels
from energies.errors import InputError
from energies.lattice import aligned, cells, places, refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample
from energies.methods.base import Evidence, ImageMethod, Region

# Of each segmentation: the spatial bandwidth and the cell in road widths, and the range bandwidth in contrasts.
_SEGMENTATIONS = ((0.3, 3.3, 0.7), (0.45, 4.1, 1.0), (0.6, 5.0, 1.4))
_ROUNDS = 200
# A clique that the map lacks may yet be a road, while one that it holds nearly always is.
_ROAD_WEIGHT = 8.0


@dataclass(frozen=True)
class HigherOrderCrf(ImageMethod):
    bytes_per_pixel: ClassVar[int] = 330
    seconds_per_megapixel: ClassVar[float] = 9.0
    # Studying a block costs as much as solving it, and one worker does it while the others wait.
    sample_blocks: ClassVar[int] = 4

    level: float = 0.0
    log_odds_limit: float = 9.0
    pairwise: float = 1.0
    """λ_p, with λ_u = 1."""
    higher_order: float = 0.1
    """λ_h. At 0 the field is the pairwise CRF."""
    truncation: float = 0.7
    """α_h: a clique has a say where the classifier gives its label more than exp(−α_h)."""
    longest_gap: float = 6.0
    """In road widths."""
    gap_probability: float = 0.15

    def __post_init__(self) -> None:
        if not (0 <= self.pairwise <= 100 and 0 <= self.higher_order <= 10 and 0 < self.truncation <= 3):
            raise InputError("pairwise must be from 0 to 100, higher_order from 0 to 10, and 0 < truncation ≤ 3.")
        if not (self.log_odds_limit > 0 and 0 <= self.longest_gap <= 20 and 0 <= self.gap_probability <= 1):
            raise InputError("log_odds_limit must be positive, longest_gap from 0 to 20 and gap_probability 0 to 1.")

    @property
    def halo(self) -> int:
        return math.ceil(self.widths[0] * (self.longest_gap + 8 if self.higher_order else 3))

    def fit(self, samples: Sequence[Sample], log_odds: Sequence[Floats], fit_settings: FitSettings) -> Arrays:
        vocabulary = Vocabulary.fit([sample.image for sample in samples], fit_settings.roles, fit_settings.seed)
        differences = [
            potentials.squared_differences(vocabulary.colours.lab(sample.image))[1][imaged(sample.image)[:, 1:]]
            for sample in samples
        ]
        contrast = max(math.sqrt(np.concatenate(differences).mean()), 0.5)
        fitted = vocabulary.to_arrays() | {"contrast": np.array([contrast])}
        if not self.higher_order:
            return fitted
        features = []
        road = []
        weights = []
        for sample, own in zip(samples, log_odds, strict=True):
            for cliques, seen in self._described(Evidence(own, own, image=sample.image, fitted=fitted)):
                features.append(seen)
                road.append(cliques.mean(sample.depth > 0) > 0.5)
                weights.append(
                    cliques.mean(sample.weight) * np.sqrt(cliques.sizes) * np.where(road[-1], _ROAD_WEIGHT, 1)
                )
        stumps = Stumps.fit(
            np.hstack(features), np.concatenate(road), np.concatenate(weights), _ROUNDS, fit_settings.seed
        )
        return fitted | under("stumps", asdict(stumps))

    def __call__(self, evidence: Evidence) -> Region:
        assert evidence.image is not None
        consensus = []
        for cliques, features in self._described(evidence) if self.higher_order else ():
            verdicts = Stumps(**part_of(evidence.fitted, "stumps")).log_odds(features)
            weights = self.higher_order * cliques.weights
            consensus.append(potentials.Consensus.of(cliques.members, verdicts, weights, self.truncation))
        colours = Vocabulary.from_arrays(evidence.fitted).colours.lab(evidence.image)
        below, right = potentials.potts_weights(colours, float(evidence.fitted["contrast"][0]))
        mask = potentials.likeliest(self._unaries(evidence), self.pairwise * below, self.pairwise * right, consensus)
        return Region(np.where(mask, np.float32(1), np.float32(-1)), mask)

    def _unaries(self, evidence: Evidence) -> Floats:
        return np.clip(evidence.log_odds - np.float32(self.level), -self.log_odds_limit, self.log_odds_limit)

    def _described(self, evidence: Evidence) -> Iterator[tuple[Cliques, Ints]]:
        """The cliques of each segmentation, with their features."""
        assert evidence.image is not None
        width = self.widths[0]
        origin = evidence.origin
        log_odds = self._unaries(evidence)
        vocabulary = Vocabulary.from_arrays(evidence.fitted)
        contrast = float(evidence.fitted["contrast"][0])
        colours = vocabulary.colours.lab(evidence.image)
        probability = expit(log_odds)
        padded, own = aligned(evidence.image, origin, STEP)
        words = np.stack([refined(kind, 1)[own] for kind in vocabulary.words(padded)])
        detected = Segments.of(centreline_pixels(colours, probability, width, contrast), origin, width)
        segments = detected.completed(probability, origin, self.longest_gap * width, self.gap_probability)
        ribbons = ribbons_of(segments, log_odds.shape, 0.4 * width)
        for spatial, side, bandwidth in _SEGMENTATIONS:
            cell = cells(places(origin, log_odds.shape), round(side * width))
            superpixels = segmented(
                colours, cell, math.ceil(spatial * width - 0.5), bandwidth * contrast, round(2 * width)
            )
            cliques = Cliques.of(superpixels, segments, ribbons, probability, cell)
            yield cliques, cliques.features(words, log_odds)
