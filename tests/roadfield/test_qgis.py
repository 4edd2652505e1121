"""What can be checked without QGIS. tests/desktop/check.py opens the project in QGIS itself."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import rasterio
import rioxarray
from affine import Affine

import roadfield
from tests.drawing import NORTH, RING, TRANSFORM, WEST, road_frame, texture, write_raster

WHOLE_SITE = (WEST, NORTH - 300, WEST + 400, NORTH)


def layers_of(folder):
    return {
        layer.findtext("layername"): layer
        for layer in ElementTree.parse(Path(folder, "roadfield.qgs")).iter("maplayer")
    }


def update(site, scenes):
    options = {"probability": site.probability, "workers": 0, "progress": False}
    return roadfield.update(scenes, road_frame(RING), site.folder / "out", **options).path


def test_every_layer_opens_after_the_folder_has_moved(site, monkeypatch):
    moved = shutil.move(update(site, site.scene), site.folder / "elsewhere")
    monkeypatch.chdir(moved)
    layers = layers_of(moved)
    assert list(layers) == ["changes", "updated map", "old map", "probability", "imagery"]
    for layer in layers.values():
        source, _, name = layer.findtext("datasource").partition("|layername=")
        if name:
            assert pyogrio.read_info(source, layer=name)["features"] > 0
        else:
            with rasterio.open(source) as raster:
                assert tuple(raster.bounds) == WHOLE_SITE
    assert layers["changes"].find("fieldConfiguration/field[@name='accept']/editWidget").get("type") == "CheckBox"


@pytest.mark.parametrize("split", ["by place", "by band"])
def test_many_files_are_one_layer_in_red_green_and_blue(site, split):
    image = texture((300, 400)).astype(np.uint16) * 9
    if split == "by place":
        west = write_raster(site.folder / "west & <a>.tif", image[:, :, :220])
        scenes = [
            west,
            write_raster(site.folder / "east.tif", image[:, :, 200:], TRANSFORM @ Affine.translation(200, 0)),
        ]
    else:
        scenes = [write_raster(site.folder / f"{number}.tif", band) for number, band in enumerate(image)]
    with rasterio.open(layers_of(update(site, scenes))["imagery"].findtext("datasource")) as mosaic:
        assert tuple(mosaic.bounds) == WHOLE_SITE
        assert np.array_equal(mosaic.read(), image)


def test_imagery_that_is_no_file_gets_an_overview(site):
    with rioxarray.open_rasterio(site.scene) as array:
        folder = update(site, array)
    layers = layers_of(folder)
    assert "imagery" not in layers
    with rasterio.open(Path(folder, layers["imagery (overview)"].findtext("datasource"))) as overview:
        assert tuple(overview.bounds) == WHOLE_SITE
        assert np.corrcoef(overview.read().mean(axis=0).ravel(), texture((300, 400)).mean(axis=0).ravel())[0, 1] > 0.7
