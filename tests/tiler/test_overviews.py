import tracemalloc

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import Resampling

from tests.drawing import TRANSFORM, write_raster
from tests.tiler.imagery import IMAGE, pixels_of, scene_of, write_piece
from tiler.grid import Window


def write_fine(path, pixels, factor, cut=0):
    fine = pixels.repeat(factor, 1).repeat(factor, 2)[:, : -cut or None, : -cut or None]
    return write_raster(path, fine, TRANSFORM @ Affine.scale(1 / factor), tiled=True)


def test_fine_imagery_is_read_from_the_overview_that_suits(tmp_path):
    # The odd size makes no overview an exact half.
    path = write_fine(tmp_path / "a.tif", IMAGE, 10, cut=3)
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2, 4, 8, 16], Resampling.average)
        file.write(np.full((3, *file.shape), 9, np.uint8))
    assert np.abs(pixels_of(path) - IMAGE)[:, 2:-2, 2:-2].mean() < 1
    assert scene_of(path).sources[0].coarsened(1.0).pixel_metres == pytest.approx((0.8, 0.8), rel=0.01)


def peak_of(scene, window):
    scene.read(Window(0, 0, 1, 1))
    tracemalloc.start()
    try:
        scene.read(window)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_read_without_overviews_is_bounded_and_as_projected(tmp_path):
    scene = scene_of(write_fine(tmp_path / "a.tif", IMAGE[:1, :100, :100], 33))
    peak = peak_of(scene, scene.grid.window)
    assert peak < 3300**2 * 4 / 2
    assert 0.6 < scene.read_bytes(scene.grid.window) / peak < 1.7


@pytest.mark.parametrize("find_clouds", [False, True])
def test_a_read_on_the_files_own_pixels_is_as_projected(tmp_path, find_clouds):
    scene = scene_of(write_piece(tmp_path / "a.tif", np.tile(IMAGE, (1, 8, 6))), find_clouds=find_clouds)
    window = Window(256, 256, 956, 956)
    assert 0.8 < scene.read_bytes(window) / peak_of(scene, window) < 1.25
