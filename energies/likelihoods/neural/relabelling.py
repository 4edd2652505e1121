"""Between stretches of training: roads that the old map lacks must stop being taught as background."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from energies.arrays import Floats
from energies.likelihoods.samples import Sample, long_parts

# In pixels. Shorter finds are driveways and roofs, which should go on being taught as background.
_SHORTEST_ROAD = 70
_OFF_THE_MAP = 4
_VERGE = 4
# With the missing roads set aside, the rest of the background deserves more trust.
_LEAST_WEIGHT = 0.5


def relabelled(sample: Sample, log_odds: Floats) -> Sample:
    """The long unmapped finds get no label at all: taking them for roads would teach the network its own mistakes."""
    finds = long_parts((log_odds > -0.5) & (sample.depth < -_OFF_THE_MAP), _SHORTEST_ROAD)
    suspected = ndimage.maximum_filter(finds, 2 * _VERGE + 1)
    trusted = (sample.weight > 0) & ~(suspected & (sample.depth < 0))
    return replace(sample, weight=np.where(trusted, np.maximum(sample.weight, _LEAST_WEIGHT), 0).astype(np.float32))
