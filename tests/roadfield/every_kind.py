"""An old map and a cloud that give every kind of change, on a site that shows RING and NEW_STREETS."""

import numpy as np

from tests.drawing import RING, RING_WITH_LANE, write_raster

# The ring's south side, drawn 12 m north of where it is.
MISPLACED = [(360, 260), (310, 248), (90, 248), (40, 260)]
OLD_MAP = [MISPLACED if road == RING[2] else road for road in RING_WITH_LANE]


def write_cloud(site):
    """A mask over a part of the ring's west side."""
    cloud = np.zeros(site.shape, np.uint8)
    cloud[110:190, :80] = 1
    return write_raster(site.folder / "cloud.tif", cloud)
