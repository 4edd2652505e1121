from unittest.mock import Mock

import numpy as np
import rasterio

from tests.tiler.imagery import IMAGE, scene_of, write_piece
from tiler.grid import Window
from tiler.scenes.reading.access import rasters_kept_open


def test_a_task_opens_a_file_once_and_the_next_one_sees_it_replaced(tmp_path, monkeypatch):
    scene = scene_of(write_piece(tmp_path / "a.tif", IMAGE))
    opening = Mock(wraps=rasterio.open)
    monkeypatch.setattr(rasterio, "open", opening)
    with rasters_kept_open():
        halves = [scene.read(Window(top, 0, top + 80, 200)) for top in (0, 80)]
    assert opening.call_count == 1
    assert np.array_equal(np.concatenate(halves).transpose(2, 0, 1), IMAGE)
    write_piece(tmp_path / "a.tif", IMAGE[::-1])
    with rasters_kept_open():
        assert np.array_equal(scene.read(scene.grid.window).transpose(2, 0, 1), IMAGE[::-1])
