"""Which verified ribbons are fit to be labels. Roads look alike; the roofs and hedges among them do not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from energies.arrays import Floats
from energies.snakes.ribbons import normals_of

_BANDWIDTH = 1.0
_MOST_JUDGES = 2000
_KEPT_SHARE = 0.9


@dataclass(frozen=True)
class RibbonColours:
    points: Floats
    """In the scene's pixels."""
    look: Floats
    """Its colour, and how that differs from its verges'."""

    @classmethod
    def of(cls, ribbon: Floats, lab: Floats, origin: tuple[int, int]) -> "RibbonColours":
        def colour(across: float) -> Floats:
            points = (ribbon[:, :2] + across * ribbon[:, 2:] * normals_of(ribbon)).T
            bands = np.moveaxis(lab, -1, 0)
            return np.array([ndimage.map_coordinates(band, points, order=1, mode="nearest").mean() for band in bands])

        inside, verges = (np.mean([colour(each) for each in sides], axis=0) for sides in ((-0.5, 0, 0.5), (-2, 2)))
        return cls(ribbon[:, :2] + origin, np.concatenate([inside, inside - verges]))


def agreeing(candidates: Sequence[RibbonColours]) -> list[RibbonColours]:
    """The share of the length that has the most of the rest looking like it."""
    if not candidates:
        return []
    appearances = np.array([each.look for each in candidates])
    lengths = np.array([len(each.points) for each in candidates])
    appearances /= appearances.std(axis=0) + 0.1
    judges = slice(None, None, len(appearances) // _MOST_JUDGES + 1)
    support = np.exp(-cdist(appearances, appearances[judges], "sqeuclidean") / (2 * _BANDWIDTH**2)) @ lengths[judges]
    order = np.argsort(-support, kind="stable")
    count = np.searchsorted(np.cumsum(lengths[order]), _KEPT_SHARE * lengths.sum()) + 1
    return [candidates[number] for number in np.sort(order[:count])]
