"""What the rasters show along and across lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import ArrayLike

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import LinePoints, points_at, ranks
from tiler.cache import BlockCache

# In road widths.
_SPACING = 0.3


@dataclass(frozen=True)
class Rasters:
    """The rasters that decisions about roads rest on. Floats are NaN where there is no usable imagery."""

    log_odds: BlockCache
    mask: BlockCache
    image: BlockCache
    """(row, column, band)."""
    road_width: float
    """Of the narrowest kind of road, in pixels."""
    cover: BlockCache | None = None
    """(row, column, one of `COVERS`), in per cent. None where the likelihood knows roads alone."""


@dataclass(frozen=True)
class Profiles:
    """Evenly spaced points along lines, line after line."""

    points: Floats
    normals: Floats
    line: Ints
    step: Floats
    """The pixels of line that each point stands for."""
    along: Floats
    """Pixels from the start of its line."""

    @classmethod
    def of(cls, lines: np.ndarray, road_width: float) -> "Profiles":
        samples = LinePoints.along(lines, _SPACING * road_width)
        along = (ranks(np.bincount(samples.line, minlength=len(lines))) + 0.5) * samples.stretch
        lengths = shapely.length(lines)[samples.line]
        behind = points_at(lines, samples.line, np.maximum(along - road_width / 2, 0))
        ahead = points_at(lines, samples.line, np.minimum(along + road_width / 2, lengths))
        headings = (ahead - behind) / np.maximum(np.hypot(*(ahead - behind).T), 1e-9)[:, None]
        # Rounded, so that the pixel under a point does not depend on the other lines.
        return cls(
            samples.points.round(6), (headings[:, ::-1] * [1, -1]).round(6), samples.line, samples.stretch, along
        )

    @classmethod
    def joined(cls, parts: Sequence["Profiles"]) -> "Profiles":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Bools | slice) -> "Profiles":
        return Profiles(*(values[chosen] for values in vars(self).values()))

    def across(self, raster: BlockCache, offsets: ArrayLike) -> np.ndarray:
        """Return (point, offset, ...): the raster's values at these distances to the side, in pixels."""
        return raster.at(self.points[:, None] + np.asarray(offsets)[:, None] * self.normals[:, None])

    def under_and_best(self, rasters: Rasters) -> tuple[Floats, Floats]:
        """Return the log-odds under each point, and the best within half a road: no map is drawn to the pixel."""
        values = self.across(rasters.log_odds, np.linspace(-0.5, 0.5, 5) * rasters.road_width)
        under = values[:, 2]
        return under, np.where(np.isnan(under), np.nan, np.fmax.reduce(values, axis=1))

    def length_where(self, chosen: Bools, lines: int) -> Floats:
        """Return the pixels of each line whose points are `chosen`."""
        return np.bincount(self.line, self.step * chosen, lines).astype(float)


def normals_of(polyline: Floats) -> Floats:
    """Return the unit normal at each of these evenly spaced points."""
    headings = np.gradient(polyline, axis=0)
    return np.asarray(headings[:, ::-1] * [1, -1] / np.maximum(np.hypot(*headings.T), 1e-9)[:, None])


def stretches(chosen: Bools) -> list[slice]:
    """Return the runs of true values."""
    borders = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in borders.tolist()]
