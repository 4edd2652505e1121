"""Correcting labels by what the network already sees, so that it does not learn an old map's faults by heart."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from energies.arrays import Bools, Floats, imaged
from energies.likelihoods.samples import Sample, long_parts

# In pixels. Shorter finds are driveways and roofs, which should go on being taught as background.
_SHORTEST_ROAD = 70
_OFF_THE_MAP = 4
_VERGE = 4
# With the missing roads set aside, the rest of the background deserves more trust.
_LEAST_WEIGHT = 0.5
# A mapped road that is out of sight for less than this is under trees or in shadow, which is well worth learning.
_LONGEST_HIDDEN = 50
_UNSEEN_LOG_ODDS = -2.0
_LIKELY_LOG_ODDS = -0.5
_KNOWN_LOG_ODDS = 0.5
_CLEAR_LOG_ODDS = 2.5
_SHORTEST_NETWORK = 180
_NEAR_ROAD = 12
_FAR_WEIGHT = 0.4


def relabelled(sample: Sample, log_odds: Floats) -> Sample:
    """Return the sample with no label on long roads that the network finds and the map lacks.

    Taking them for roads would teach the network its own mistakes.
    """
    trusted = (sample.weight > 0) & ~_unmapped_roads(sample, log_odds > _LIKELY_LOG_ODDS)
    return replace(sample, weight=np.where(trusted, np.maximum(sample.weight, _LEAST_WEIGHT), 0).astype(np.float32))


def without_known_roads(sample: Sample, log_odds: Floats) -> Sample:
    """Return the sample with no label on long unmapped roads that the network saw before it was taught this map.

    A new quarter may look unlike all the mapped ones. Taught once as background, its roads would never be seen again.
    """
    return sample.without(_unmapped_roads(sample, log_odds > _KNOWN_LOG_ODDS))


def _unmapped_roads(sample: Sample, found: Bools) -> Bools:
    free = True if sample.barred is None else ~sample.barred
    roads = long_parts(found & free & (sample.depth < -_OFF_THE_MAP), _SHORTEST_ROAD)
    return np.asarray(ndimage.maximum_filter(roads, 2 * _VERGE + 1) & free & (sample.depth < 0))


def without_unseen_roads(sample: Sample, log_odds: Floats) -> Sample:
    """Return the sample with no label on long stretches of mapped road of which the network sees nothing.

    Such a road is most likely closed, or drawn in the wrong place.
    """
    unseen = (sample.depth > 0) & (ndimage.maximum_filter(log_odds, 5) < _UNSEEN_LOG_ODDS)
    middles = long_parts(unseen & (sample.depth > sample.depth.max() - 2), _LONGEST_HIDDEN)
    return sample.without(ndimage.maximum_filter(middles, 2 * _VERGE + 1))


def self_labelled(image: Floats, log_odds: Floats, road_width: float) -> Sample:
    """Return a sample whose roads are the long, clear ones in `log_odds`, for imagery that has no labels at all.

    They show what this scene's roads look like. Fainter finds are mostly paths and field edges, and are taught as
    doubtful background, unless they lead on from a clear road.
    """
    seen = imaged(image)
    clear = seen & (log_odds > _CLEAR_LOG_ODDS)
    roads = long_parts(clear & long_parts(seen & (log_odds > 1), _SHORTEST_NETWORK), _SHORTEST_ROAD)
    distance = ndimage.distance_transform_edt(~skeletonize(roads)) if roads.any() else np.full(seen.shape, 1e3)
    depth = (road_width / 2 - distance).astype(np.float32)
    onward = ndimage.binary_dilation(roads, np.ones((3, 3)), _LONGEST_HIDDEN, mask=log_odds > _UNSEEN_LOG_ODDS)
    unlabelled = ndimage.maximum_filter(onward & (depth < -_OFF_THE_MAP), 2 * _VERGE + 1) & (depth < 0)
    weight = np.where(depth < -_NEAR_ROAD, _FAR_WEIGHT, 1) * (seen & ~unlabelled)
    return Sample(image, depth, weight.astype(np.float32))
