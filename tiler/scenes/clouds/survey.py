"""One look over a whole scene, before any tile, for what the cloud finder needs to know of it."""

import math
from dataclasses import replace

import numpy as np

from energies.arrays import Floats
from tiler.grid import Window
from tiler.locations import is_remote
from tiler.remote.parallel import THREADS, in_parallel
from tiler.scenes.bands import visible_bands
from tiler.scenes.clouds.finder import COARSEST_METRES, CloudFinder, sample_pixels, square_pixels
from tiler.scenes.reading.access import rasters_kept_open
from tiler.scenes.scene import Scene

_BLOCK_SQUARES = 24
_MOST_BLOCKS = 20
_FEWEST_BLOCKS = 3
# Fine imagery without overviews is slow to read, so less of it is surveyed.
_MOST_SOURCE_PIXELS = 100e6
_TRIED_POINTS = 400
# Steps of the R2 sequence, whose points spread evenly however many are taken.
_STEPS = (0.7548776662, 0.5698402910, 0.6180339887)


def with_clouds_found(scene: Scene) -> Scene:
    """Return the scene with a cloud finder, unless its imagery is too coarse or too flat for one."""
    first = scene.sources[0]
    resolution = scene.grid.resolution
    metres = math.sqrt(math.prod(first.coarsened(resolution).pixel_metres))
    if max(metres, resolution) > COARSEST_METRES:
        return scene
    sample = sample_pixels(resolution, metres)
    side = _BLOCK_SQUARES * square_pixels(sample)
    count = int(np.clip(_MOST_SOURCE_PIXELS / (side * resolution / metres) ** 2, _FEWEST_BLOCKS, _MOST_BLOCKS))
    images = _images_of(scene, _spread(scene, side, count))
    is_8_bit = first.dtype == "uint8" and set(first.decoding.scales) == {1}
    return replace(scene, clouds=CloudFinder.surveying(images, visible_bands(scene.roles), sample, is_8_bit))


def _images_of(scene: Scene, blocks: list[Window]) -> list[Floats]:
    """Each thread reads several blocks, as opening a VRT of many sheets takes far longer than reading one."""

    def read(own: list[Window]) -> dict[Window, Floats]:
        with rasters_kept_open():
            return {block: scene.view(block).image for block in own}

    if not (scene.is_resampled or any(is_remote(source.path) for source in scene.sources)):
        return list(read(blocks).values())
    shares = [blocks[:1], *(blocks[1 + thread :: THREADS] for thread in range(THREADS))]
    images = {block: image for found in in_parallel(read, shares) for block, image in found.items()}
    return [images[block] for block in blocks]


def _spread(scene: Scene, side: int, count: int) -> list[Window]:
    """Return at most `count` blocks of the lattice of `side` pixels, spread over the imagery of interest."""
    windows = [window for window in dict.fromkeys(scene.windows) if window]
    shares = np.cumsum([window.area for window in windows], dtype=float)
    blocks: dict[Window, None] = {}
    for down, across, share in (0.5 + np.arange(_TRIED_POINTS * bool(windows))[:, None] * _STEPS) % 1:
        window = windows[int(np.searchsorted(shares, share * shares[-1]))]
        row = window.top + int(down * window.shape[0])
        column = window.left + int(across * window.shape[1])
        block = Window(row, column, row + 1, column + 1).aligned(side)
        if block not in blocks and scene.is_of_interest(block):
            blocks[block] = None
    return list(blocks)[:count]
