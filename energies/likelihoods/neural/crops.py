"""Training batches: crops of the samples at any angle, with a little zoom and colour change."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from energies.arrays import Floats
from energies.likelihoods.samples import Sample, Scaling

SIZE = 96
BATCH = 8
_SHARE_ON_ROADS = 0.7
_ZOOM = 0.15
_SHARE_REPAVED = 0.35


class Batch(NamedTuple):
    images: Floats
    labels: Floats
    weights: Floats


class _Paving(NamedTuple):
    """The colours of the mapped roads. New roads are often darker than any old one, being freshly paved."""

    mean: Floats
    whitening: Floats
    black: Floats

    @classmethod
    def of(cls, colours: Floats, scaling: Scaling) -> "_Paving":
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(colours.T, bias=True)))
        whitening = axes / np.sqrt((variances + 1e-3) * len(variances))
        return cls(
            np.median(colours, axis=0), whitening.astype(np.float32), np.maximum(-scaling.centre / scaling.spread, -3)
        )


class Crops:
    def __init__(self, samples: Sequence[Sample], scaling: Scaling, rng: np.random.Generator) -> None:
        self._rng = rng
        self._stacks = [
            np.dstack([scaling(sample.image), np.clip(sample.depth + 0.5, 0, 1), sample.weight]).astype(np.float32)
            for sample in samples
        ]
        self._on_roads = _places([sample.road for sample in samples])
        self._anywhere = _places([sample.weight > 0 for sample in samples])
        colours = np.concatenate([stack[sample.road, :-2] for stack, sample in zip(self._stacks, samples, strict=True)])
        self._paving = _Paving.of(colours[:: len(colours) // 50_000 + 1], scaling)

    def draw(self) -> Batch:
        rng = self._rng
        crops = np.stack([self._crop() for _ in range(BATCH)])
        images = np.empty_like(crops[..., :-2])
        for crop, image in zip(crops, images, strict=True):
            bands = image.shape[-1]
            dimming = rng.uniform(0.4, 1.15) if rng.random() < _SHARE_REPAVED else 1.0
            gain = np.exp(rng.normal(0, 0.12) + rng.normal(0, 0.02, bands))
            _recolour(crop, *self._paving, dimming, gain, rng.normal(0, 0.12) + rng.normal(0, 0.03, bands), image)
        return Batch(images, crops[..., -2], crops[..., -1])

    def _crop(self) -> Floats:
        rng = self._rng
        on_road = rng.random() < _SHARE_ON_ROADS and len(self._on_roads)
        places = self._on_roads if on_road else self._anywhere
        index, *centre = places[rng.integers(len(places))]
        angle = rng.uniform(0, 2 * np.pi)
        zoom = np.exp(rng.uniform(-_ZOOM, _ZOOM))
        axes = (
            zoom
            * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            * [1, rng.choice([-1, 1])]
        )
        crop = np.zeros((SIZE, SIZE, self._stacks[index].shape[2]), np.float32)
        _resample(self._stacks[index], centre + rng.uniform(-SIZE / 3, SIZE / 3, 2), axes, crop)
        return crop


def _places(masks: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of (sample, row, column), thinned: crops are displaced at random anyway."""
    found = [np.insert(2 * np.argwhere(mask[::2, ::2]), 0, index, axis=1) for index, mask in enumerate(masks)]
    return np.concatenate(found).astype(np.int32)


@numba.njit(cache=True, nogil=True)
def _resample(stack: Floats, centre: Floats, axes: Floats, crop: Floats) -> None:
    """Bilinear. Outside the stack the crop stays zero: the mean colour, with no weight."""
    middle = (len(crop) - 1) / 2
    for row in range(crop.shape[0]):
        for column in range(crop.shape[1]):
            y = centre[0] + axes[0, 0] * (row - middle) + axes[0, 1] * (column - middle)
            x = centre[1] + axes[1, 0] * (row - middle) + axes[1, 1] * (column - middle)
            if not (0 <= y < stack.shape[0] - 1 and 0 <= x < stack.shape[1] - 1):
                continue
            top = int(y)
            left = int(x)
            down = y - top
            right = x - left
            for band in range(crop.shape[2]):
                upper = (1 - right) * stack[top, left, band] + right * stack[top, left + 1, band]
                lower = (1 - right) * stack[top + 1, left, band] + right * stack[top + 1, left + 1, band]
                crop[row, column, band] = (1 - down) * upper + down * lower


@numba.njit(cache=True, nogil=True)
def _recolour(
    crop: Floats,
    mean: Floats,
    whitening: Floats,
    black: Floats,
    dimming: float,
    gain: Floats,
    bias: Floats,
    image: Floats,
) -> None:
    """Dim whatever has a road's colour, then tint. Going by colour alone tells the network nothing of the labels."""
    bands = len(mean)
    for row, column in np.ndindex(image.shape[:2]):
        remoteness = 0.0
        for axis in range(bands if dimming != 1 else 0):
            along = 0.0
            for band in range(bands):
                along += (crop[row, column, band] - mean[band]) * whitening[band, axis]
            remoteness += along * along
        change = (dimming - 1) * np.exp(-((remoteness / 1.2) ** 2)) if dimming != 1 else 0.0
        for band in range(bands):
            value = crop[row, column, band]
            image[row, column, band] = (value + change * (value - black[band])) * gain[band] + bias[band]
