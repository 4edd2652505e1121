"""What a likelihood learns from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import expit

from energies.arrays import Bools, Floats, imaged

COVERS = ("path", "railway", "paving", "roof", "hidden")
"""What a network tells besides road. Paving is a yard or a car park. Hidden ground lies under trees or in shadow."""

_PIXELS_PER_CLASS = 50_000
_MOST_DEVIATIONS = 6
_MOST_SHIFT = 3.0
_MOST_GAIN = 3.0


@dataclass(frozen=True)
class Sample:
    """One window of the scene with its labels."""

    image: Floats
    """(row, column, band), NaN where there is no imagery."""
    depth: Floats
    """Pixels from the edge of the nearest labelled road: positive inside it, negative outside."""
    weight: Floats
    """How far each pixel's label is trusted, from 0 to 1."""
    cover: Floats | None = None
    """(row, column, cover): how surely each of the `COVERS` is there, from 0 to 1, and NaN where that is not known."""
    barred: Bools | None = None
    """Where the map holds a path, a railway, a building or water. That is no road, however like one it looks."""

    @property
    def road(self) -> Bools:
        return (self.depth > 0) & (self.weight > 0)

    @property
    def background(self) -> Bools:
        return (self.depth <= 0) & (self.weight > 0)

    def with_cover_from(self, log_odds: Floats | None) -> "Sample":
        """Return it with the cover that a network sees, as (cover, row, column), wherever none is known."""
        if log_odds is None:
            return self
        seen = expit(log_odds).transpose(1, 2, 0)
        return replace(self, cover=seen if self.cover is None else np.where(np.isnan(self.cover), seen, self.cover))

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
        return cls.of_images([sample.image[::3, ::3] for sample in samples])

    @classmethod
    def of_images(cls, images: Iterable[Floats]) -> "Scaling":
        pixels = np.concatenate([image[imaged(image)] for image in images])
        # Glints and hot pixels would otherwise set the scale of 16-bit imagery.
        pixels = np.clip(pixels, *np.percentile(pixels, [0.5, 99.5], axis=0))
        spread = pixels.std(axis=0)
        return cls(pixels.mean(axis=0).astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32))

    def __call__(self, image: Floats) -> Floats:
        """Return the image standardised, with the mean colour where there is no imagery."""
        scaled = np.clip((image - self.centre) / self.spread, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        scaled[np.isnan(scaled)] = 0
        return scaled

    def band_by_band(self, image: Floats) -> Floats:
        """Return the same values as (band, row, column), which NumPy works through several times faster."""
        bands = np.array(image.transpose(2, 0, 1), np.float32, order="C")
        bands -= self.centre[:, None, None]
        bands /= self.spread[:, None, None]
        np.clip(bands, -_MOST_DEVIATIONS, _MOST_DEVIATIONS, out=bands)
        bands[np.isnan(bands)] = 0
        return bands

    def suits(self, other: "Scaling") -> bool:
        """Return whether imagery with the `other` scaling has values in the range that this one was made for.

        Other land cover, such as forest for town, suits. Another bit depth, gain or offset does not.
        """
        shift = np.abs(other.centre - self.centre) / np.maximum(self.spread, other.spread)
        # A change of gain multiplies the mean and the deviation alike.
        levels = (np.abs(other.centre) + other.spread) / (np.abs(self.centre) + self.spread)
        ratios = np.median([levels, other.spread / self.spread], axis=1)
        other_gain = ratios.min() > _MOST_GAIN or ratios.max() < 1 / _MOST_GAIN
        return bool(np.median(shift) <= _MOST_SHIFT and not other_gain)
