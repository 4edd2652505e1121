"""Which kinds of ground can hide a road, such as tree crowns and shadow, as the run's own imagery shows it."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans, vq

from energies.arrays import Floats
from roadgraph.profiles import Profiles, Rasters

_KINDS = 12
_MOST_POINTS = 4000
# Imagined sightings of each kind, so that a handful of gaps prove little.
_SMOOTHING = 60


def looks(profiles: Profiles, rasters: Rasters) -> Floats:
    """Return (point, band + 1): the mean colour across the road at each point, and how much its brightness varies."""
    colours = profiles.across(rasters.image, np.linspace(-0.4, 0.4, 5) * rasters.road_width)
    if not len(profiles):
        return np.empty((0, 1), np.float32)
    return np.column_stack([colours.mean(axis=1), colours.mean(axis=2).std(axis=1)])


@dataclass(frozen=True)
class Cover:
    scale: Floats
    kinds: Floats
    """(kind, band + 1), divided by `scale`."""
    log_ratios: Floats
    """How much more often each kind lies over a gap in a real road than over ground with no road."""

    @classmethod
    def fit(cls, over_gaps: Floats, open_ground: Floats) -> "Cover":
        """Learn from the `looks` of short gaps in roads that otherwise show, and of places with no road."""
        over_gaps, open_ground = (_thinned(each) for each in (over_gaps, open_ground))
        if min(len(over_gaps), len(open_ground)) < _KINDS:
            return cls(np.ones(1), np.empty((0, 1)), np.empty(0))
        both = np.concatenate([over_gaps, open_ground])
        scale = both.std(axis=0) + 1e-9
        kinds = kmeans(both / scale, (both / scale)[:: len(both) // _KINDS][:_KINDS])[0]
        gaps, ground = (
            np.bincount(vq(each / scale, kinds)[0], minlength=len(kinds)) for each in (over_gaps, open_ground)
        )
        usual = (ground + 1) / (ground + 1).sum()
        return cls(scale, kinds, np.log((gaps + _SMOOTHING * usual) / (gaps.sum() + _SMOOTHING) / usual))

    def hiding(self, along: Floats) -> Floats:
        """Return, for `looks` of (line, point, band + 1), how apt each line's ground is to hide a road."""
        if not len(self.kinds) or not len(along):
            return np.zeros(len(along))
        kind = vq(np.nan_to_num(along / self.scale).reshape(-1, along.shape[-1]), self.kinds)[0]
        return np.asarray(self.log_ratios[kind].reshape(along.shape[:2]).mean(axis=1))


def _thinned(points: Floats) -> Floats:
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    return points[:: len(points) // _MOST_POINTS + 1]
