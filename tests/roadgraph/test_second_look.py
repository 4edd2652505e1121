"""The stronger network that judges candidates again, on strips of fine imagery."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from scipy import ndimage

import roadfield
from energies.likelihoods.samples import Scaling
from roadgraph.changes.second_look import ZOOM, SecondLook
from tests.drawing import NEW_STREETS, RING, TRANSFORM, photograph, road_frame, write_raster
from tiler.cache import BlockCache
from tiler.grid import Window

STREET = [(20, 100), (280, 100)]


def look_at(image):
    padded = np.pad(
        ndimage.zoom(image, (ZOOM, ZOOM, 1), order=1), ((512, 512), (512, 512), (0, 0)), constant_values=np.nan
    )
    whole = Window(-512, -512, *np.subtract(padded.shape[:2], 512))
    detail = BlockCache(lambda window: padded[window.within(whole)], 128, 64)
    scaling = Scaling(image.mean(axis=(0, 1)), image.std(axis=(0, 1)))
    return SecondLook(detail, scaling, ("red", "green", "blue"), 7.0)


def test_it_tells_a_street_from_the_field_beside_it_and_says_nothing_off_the_imagery():
    lines = shapely.linestrings([STREET, np.add(STREET, (0, 50)), np.add(STREET, (0, 200))])
    street, field, unseen = look_at(photograph([STREET], (200, 300))).measure(lines)["seen_road"]
    assert street > field + 2
    assert np.isnan(unseen)


@pytest.mark.parametrize(("pixel", "is_looked_at"), [(0.5, True), (1.0, False)])
def test_only_imagery_with_more_detail_than_the_working_grid_gets_it(tmp_path, pixel, is_looked_at):
    image = ndimage.zoom(photograph(RING + NEW_STREETS, (300, 400)), (1 / pixel, 1 / pixel, 1), order=1)
    bands = image.clip(1, 255).astype(np.uint8).transpose(2, 0, 1)
    scene = write_raster(tmp_path / "scene.tif", bands, TRANSFORM @ Affine.scale(pixel))
    result = roadfield.update(scene, road_frame(RING), tmp_path / "out", steps=1, workers=0, progress=False)

    seen = gpd.read_parquet(tmp_path / "out/candidates/added")["seen_road"]
    assert set(seen.notna()) == {is_looked_at}
    assert result.run["kilometres"]["added"] == pytest.approx(0.31, abs=0.02)
