"""Learning from a few examples: what is not labelled is not therefore background."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from energies.arrays import Bools
from energies.likelihoods.densities import ClassDensities
from energies.likelihoods.samples import Sample, Scaling, drawn_pixels, long_parts

_COMPONENTS = 3
# In pixels.
_VERGE = 2
_SHORTEST = 35


def without_lookalikes(samples: Sequence[Sample], seed: int) -> list[Sample]:
    """No label for what has the examples' colours, if it continues one of them or is long and lies far from them.

    A lookalike that is small or stands apart beside an example, as a roof does, stays background.
    """
    scaling = Scaling.of(samples)
    road, rest = drawn_pixels(samples, [sample.image for sample in samples], seed)
    colours = ClassDensities.fit(scaling(road[::5]), scaling(rest[::5]), _COMPONENTS, seed)

    def doubtful(sample: Sample) -> Bools:
        alike = ndimage.gaussian_filter(np.clip(colours.log_odds(scaling(sample.image)), -4, 4), 1) > 0
        # Opened, so that driveways and kerbs do not tie every roof to the road.
        broad = ndimage.binary_opening(alike, np.ones((3, 3))) | sample.road
        patches = ndimage.label(broad)[0]
        suspect = np.isin(patches, patches[sample.road]) | (long_parts(broad, _SHORTEST) & (sample.weight < 1))
        return np.asarray(ndimage.binary_dilation(suspect & ~sample.road, iterations=_VERGE) & ~sample.road)

    return [sample.without(doubtful(sample)) for sample in samples]
