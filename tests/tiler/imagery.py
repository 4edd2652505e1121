"""A small image with features at several scales, and opening scenes as a run does."""

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from cluster.inputs.imagery import open_scene
from cluster.settings import Settings
from roadfield.inputs import as_files
from tests.drawing import CRS, NORTH, TRANSFORM, WEST, write_raster
from tiler.grid import Grid

SHAPE = (160, 200)
GRID = Grid(rasterio.CRS.from_string(CRS).to_wkt(), WEST, NORTH, 1.0, *SHAPE)


def landscape(seed=0, shape=SHAPE):
    """(band, row, column) bytes, smooth enough to survive resampling, but not a shift by a pixel."""
    noise = np.random.default_rng(seed).normal(size=(4, *shape))
    blobs = ndimage.gaussian_filter(noise[:3] + 2 * noise[3], (0, 4, 4))
    return np.clip(120 + 40 * blobs / blobs.std(), 10, 240).astype(np.uint8)


IMAGE = landscape()


def write_piece(path, pixels, left=0, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_raster(path, pixels, TRANSFORM @ Affine.translation(left, 0), **profile)


def scene_of(scenes, model=None, **options):
    settings = Settings.of({"find_clouds": False} | options)
    with as_files(scenes, settings) as (paths, settings):
        return open_scene(paths, settings, 7, model)


def pixels_of(scenes, model=None, **options):
    """(band, row, column) of the usable imagery, on the scene's own grid."""
    with as_files(scenes, Settings.of({"find_clouds": False} | options)) as (paths, settings):
        scene = open_scene(paths, settings, 7, model)
        return scene.read(scene.grid.window).transpose(2, 0, 1)
