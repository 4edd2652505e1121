"""Changing the colours of crops, so that the network finds new roads that do not look quite like the mapped ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from energies.arrays import Floats
from energies.likelihoods.samples import Sample, Scaling

_SHARE_REPAVED = 0.3
_MOST_PIXELS = 50_000


class Recolouring(NamedTuple):
    """The standardised colours of the mapped roads. New roads are often darker than these, being freshly paved."""

    paving: Floats
    whitening: Floats
    black: Floats

    @classmethod
    def of(cls, samples: Sequence[Sample], scaling: Scaling) -> "Recolouring":
        colours = np.concatenate([sample.image[sample.road] for sample in samples])
        colours = scaling(colours[:: len(colours) // _MOST_PIXELS + 1])
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(colours.T, bias=True)))
        whitening = axes / np.sqrt((variances + 1e-3) * len(variances))
        black = np.maximum(-scaling.centre / scaling.spread, -3)
        return cls(np.median(colours, axis=0), whitening.astype(np.float32), black)

    def apply(self, images: Floats, rng: np.random.Generator) -> None:
        """Tint each standardised crop of (crop, row, column, band) in place, and darken the paving of some."""
        bands = images.shape[-1]
        for image in images:
            dimming = rng.uniform(0.4, 1.15) if rng.random() < _SHARE_REPAVED else 1.0
            gain = np.exp(rng.normal(0, 0.12) + rng.normal(0, 0.02, bands))
            bias = np.asarray(rng.normal(rng.normal(0, 0.12), 0.03, bands))
            _recolour(image, self.paving, self.whitening, self.black, dimming, gain, bias)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _recolour(
    image: Floats, paving: Floats, whitening: Floats, black: Floats, dimming: float, gain: Floats, bias: Floats
) -> None:
    """Dim whatever has a road's colour, then tint. Going by colour alone tells the network nothing of the labels."""
    bands = len(paving)
    for row, column in np.ndindex(image.shape[:2]):
        change = 0.0
        if dimming != 1:
            remoteness = 0.0
            for axis in range(bands):
                along = 0.0
                for band in range(bands):
                    along += (image[row, column, band] - paving[band]) * whitening[band, axis]
                remoteness += along * along
            change = (dimming - 1) * np.exp(-((remoteness / 1.2) ** 2))
        for band in range(bands):
            value = image[row, column, band]
            image[row, column, band] = (value + change * (value - black[band])) * gain[band] + bias[band]
