"""Finding how far the old map is displaced against the image, from the road probability."""

import numpy as np

from cluster.stages.vectors.partitions import Partitions
from energies.arrays import Arrays
from energies.matching import match_probability
from roadgraph.labels import spread_choice
from roadgraph.lines import Roads, drawn
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.registration import Registration

# One block in four is matched, within these bounds.
_BLOCKS = (64, 1024)


def register(partitions: Partitions, roads: Roads, mosaic: Mosaic, reach: int) -> Registration:
    """Return the shift, of up to `reach` pixels, that lays the roads on the probability.

    The network learned at every angle, so it has not learned the offset.
    """
    if not reach:
        return Registration.none()
    lengths = roads.length_by_block(mosaic.grid.window)
    blocks = spread_choice(lengths, int(np.clip(len(lengths) // 4, *_BLOCKS)))
    found = partitions.each("register", _match_block, (roads, mosaic, reach), blocks)
    surfaces = {block: each["surface"] for block, each in found.items()}
    return partitions.once("register", _pooled, (surfaces, mosaic.tiling.imaged))


def _match_block(shared: tuple[Roads, Mosaic, int], block: Window) -> Arrays:
    roads, mosaic, reach = shared
    # Points near the block's edge are left out, to spare reading the eight chunks around it.
    pixels = np.argwhere(drawn(roads.near(block), block.grown(-reach))) + reach
    return {"surface": match_probability(mosaic.read("probability", block), pixels, reach).astype(np.float32)}


def _pooled(shared: tuple[dict[Window, np.ndarray], tuple[Window, ...]]) -> Registration:
    return Registration.of(*shared)
