"""What a likelihood learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats, imaged

_PIXELS_PER_CLASS = 50_000


@dataclass(frozen=True)
class Sample:
    """One window of the scene with its labels."""

    image: Floats
    """(row, column, band), NaN where there is no imagery."""
    depth: Floats
    """Pixels from the edge of the nearest labelled road: positive inside it, negative outside."""
    weight: Floats
    """How far each pixel's label is trusted, from 0 to 1."""

    @property
    def road(self) -> Bools:
        return (self.depth > 0) & (self.weight > 0)

    @property
    def background(self) -> Bools:
        return (self.depth <= 0) & (self.weight > 0)

    def without(self, hidden: Bools) -> "Sample":
        return replace(self, weight=np.where(hidden, np.float32(0), self.weight))


def drawn_pixels(samples: Sequence[Sample], rasters: Sequence[Floats], seed: int) -> tuple[Floats, Floats]:
    """Equally many road and background pixels of `rasters`, which hold one raster for each sample."""
    rng = np.random.default_rng(seed)

    def among(masks: list[Bools]) -> Floats:
        pixels = np.concatenate([raster[mask] for raster, mask in zip(rasters, masks, strict=True)])
        return pixels[rng.integers(len(pixels), size=_PIXELS_PER_CLASS)]

    return among([each.road for each in samples]), among([each.background for each in samples])


def long_parts(mask: Bools, shortest: float) -> Bools:
    """The connected parts whose bounding box has a diagonal of at least `shortest`."""
    parts = ndimage.label(mask)[0]
    boxes = ndimage.find_objects(parts)
    spans = [np.hypot(rows.stop - rows.start, columns.stop - columns.start) for rows, columns in boxes]
    return np.asarray((np.array([0, *spans]) >= shortest)[parts])


@dataclass(frozen=True)
class Scaling:
    """Per-band standardisation, fixed when the model is fitted so that no tile has its own."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Scaling":
        pixels = np.concatenate([sample.image[::3, ::3][imaged(sample.image[::3, ::3])] for sample in samples])
        # Glints and hot pixels would otherwise set the scale of 16-bit imagery.
        pixels = np.clip(pixels, *np.percentile(pixels, [0.5, 99.5], axis=0))
        spread = pixels.std(axis=0)
        return cls(pixels.mean(axis=0).astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32))

    def __call__(self, image: Floats) -> Floats:
        """Standardised, with the mean colour where there is no imagery."""
        scaled = np.clip((image - self.centre) / self.spread, -6, 6)
        scaled[np.isnan(scaled)] = 0
        return scaled
