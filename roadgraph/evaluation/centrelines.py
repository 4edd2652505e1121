"""Comparing masks with a drawn map by their centrelines, quickly enough to choose among many."""

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats
from energies.likelihoods.samples import long_parts
from roadgraph.thinning import skeleton_of

# In road widths: how near two centrelines match, and the shortest piece that tracing would keep.
_MATCH = 5 / 7
_SHORTEST = 7
_STANDARD_ERRORS = 2.0
_LEAST_GAIN = 0.01


class CentrelineMatch:
    """The map's pixels `mapped`, against which masks of the same shape are counted within the part `counted`."""

    def __init__(self, mapped: Bools, counted: tuple[slice, slice], road_width: float) -> None:
        self._counted = counted
        self._road_width = road_width
        self._mapped = skeleton_of(mapped)[0]
        self._near_map = self._near(self._mapped)

    def counts(self, mask: Bools) -> Floats:
        """Return the pixels of the map, those of them that `mask` finds, and those of its centrelines off the map."""
        centrelines = skeleton_of(long_parts(mask, _SHORTEST * self._road_width))[0]
        parts = self._mapped, self._mapped & self._near(centrelines), centrelines & ~self._near_map
        return np.array([part[self._counted].sum() for part in parts], float)

    def _near(self, raster: Bools) -> Bools:
        return np.asarray(raster.any() & (ndimage.distance_transform_edt(~raster) <= _MATCH * self._road_width))


def quality(counts: Floats) -> Floats:
    """Return found / (mapped + extra), from `CentrelineMatch.counts` along the last axis."""
    return np.asarray(counts[..., 1] / np.maximum(counts[..., 0] + counts[..., 2], 1))


def clearly_best(counts: Floats) -> int:
    """Return the candidate that beats the first by the most beyond chance, or 0. `counts` is (place, candidate, 3).

    Chance is the jackknife's standard error over the places, so that one odd place cannot decide.
    """
    total = counts.sum(axis=0)
    gains = quality(total) - quality(total[0])
    without_each = quality(total - counts)
    errors = np.sqrt(len(counts) - 1) * np.std(without_each - without_each[:, :1], axis=0)
    is_clear = (gains > _STANDARD_ERRORS * errors) & (gains >= _LEAST_GAIN) & (len(counts) > 1)
    return int(np.argmax(np.where(is_clear, gains, 0)))
