"""Skipped unless ROADFIELD_DATA names the data that docs/measurements.md describes."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.features import rasterize

import roadfield
from roadgraph.maps.read import read_map
from tiler.grid import Window
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import Scene, stacked, working_grid


def test_apls_agrees_with_cosmiq(data):
    for chip, expected in pd.read_csv(data / "apls/expected.csv").to_numpy():
        osm, truth = (data / f"apls/{chip:.0f}_{kind}.geojson" for kind in ("osm", "truth"))
        assert roadfield.evaluate(osm, truth).figures["apls"] == pytest.approx(expected, abs=0.01)


def test_every_raster_is_read_or_refused_with_its_cause(data):
    refused = {}
    for path in sorted((data / "inputs").glob("[rl]*/*.*")):
        if path.suffix == ".msk":
            continue
        try:
            sources = find_sources([str(path)], None)
            scene = Scene(stacked(sources), working_grid(sources, 7 * max(sources[0].pixel_metres), None))
        except roadfield.InputError as error:
            refused[path.name] = str(error)
        else:
            row, column = (size // 2 for size in scene.grid.window.shape)
            window = scene.grid.window if scene.grid.window.area < 4e6 else Window(row, column, row, column).grown(100)
            assert np.isfinite(scene.read(window)).any() == (path.name != "all-nodata.tif"), path.name
    causes = {
        "float_nan.tif": "no CRS",
        "rotated.tif": "no CRS",
        "inverted_lat.tif": "spans",
        "world.byte.tif": "spans",
    }
    assert refused.keys() == causes.keys()
    assert all(cause in refused[name] for name, cause in causes.items())


def test_one_chip_in_three_orientations_reads_alike(data):
    images = []
    for name in ("paris", "paris_south_up", "paris_rotated90"):
        sources = find_sources([str(data / f"inputs/derived/{name}.tif")], None)
        scene = Scene(stacked(sources), working_grid(sources, 7, None))
        images.append(scene.read(scene.grid.window))
    for image in images[1:]:
        assert np.nanmean(np.abs(image - images[0])) < 0.005 * np.nanmean(images[0])


def test_the_cp1252_shapefile_is_the_geojson(data):
    shapefile, geojson = (
        data / f"inputs/derived/paris_roads{ending}" for ending in ("_cp1252_lambert93.shp", ".geojson")
    )
    assert roadfield.evaluate(shapefile, geojson, buffer=0.5).figures["quality"] > 0.99
    assert "é" in read_map(shapefile).frame.to_csv().lower()


def test_the_unlabelled_half_of_the_river_is_found(data, tmp_path):
    case = data / "cases/river"
    options = {"method": "directed", "likelihood": "gaussian", "workers": 0}
    result = roadfield.extract(case / "scene.tif", tmp_path / "out", labels=case / "labels.gpkg", **options)
    with rasterio.open(case / "truth.tif") as file:
        found = rasterize(result.surfaces.to_crs(file.crs).geometry, file.shape, transform=file.transform) > 0
        found, truth = (plane[file.height // 2 :] for plane in (found, file.read(1) > 0))
    assert (found & truth).sum() / (found | truth).sum() > 0.85


def test_a_map_that_is_aged_in_five_ways_is_mended_as_well_as_published(data, tmp_path):
    case = data / "cases/woods-aged"
    result = roadfield.update(case / "scene.vrt", case / "old.gpkg", tmp_path / "out", workers=0)
    figures = roadfield.evaluate(result, case / "truth.gpkg", case / "old.gpkg").figures
    floors = {"precision": 0.94, "new_quality": 0.845, "moved_fixed": 0.7, "kept": 0.99}
    # These hang on a road or two in so small a town. Over four seeds they were 0.65 at the least.
    floors |= {"apls_gain": 0.6, "stale_removed": 0.6}
    assert {name: figures[name] for name, floor in floors.items() if figures[name] < floor} == {}
