import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import ndimage

import roadfield
from energies.methods import METHODS
from tests.drawing import (
    CRS,
    NEW_STREETS,
    NORTH,
    RING,
    WEST,
    distance_from,
    on_ground,
    photograph,
    road_frame,
    write_raster,
)
from tiler.scenes.bands import renamed, roles_of

QUIETLY = {"workers": 0, "progress": False}
RIVER = [[(60, -10), (80, 100), (150, 170), (140, 310)], [(260, -10), (230, 90), (150, 170)]]


def street_scene(folder, **colours):
    image = photograph(RING + NEW_STREETS, (300, 400), **colours)
    return write_raster(folder / "streets.tif", np.moveaxis(image, -1, 0).astype(np.uint8))


@pytest.fixture
def river(tmp_path):
    """Four unnamed bands, and a polygon on one reach."""
    image = photograph(RIVER, (300, 300), 16, road=(60, 90, 80, 30), ground=(70, 90, 60, 160))
    reach = on_ground([(62, 1), (80, 100)]).buffer(8, cap_style="flat")
    scene = write_raster(tmp_path / "river.tif", np.moveaxis(40 * image, -1, 0).astype(np.uint16))
    return scene, gpd.GeoDataFrame(geometry=[reach], crs=CRS)


def quality(result):
    return roadfield.evaluate(result, road_frame(RING + NEW_STREETS)).figures["quality"]


@pytest.mark.filterwarnings("ignore:Only .* km")
@pytest.mark.parametrize("method", ["coarse-to-fine", "directed", "crf", "snakes"])
def test_a_method_updates_the_map_alike_in_tiles_and_whole(method, tmp_path):
    options = {"method": method, "likelihood": "gaussian", "resolution": 1} | QUIETLY
    whole, tiled = (
        roadfield.update(street_scene(tmp_path), road_frame(RING), tmp_path / str(tile), tile=tile, **options)
        for tile in (512, 171)
    )
    mask = whole.mosaic["mask"].values > 0
    differs = mask != tiled.mosaic["mask"].values
    if method == "directed":
        # Its flow carries along a road for any distance, and may move the road's edge by a pixel.
        assert differs.sum() <= 0.005 * mask.sum()
        assert not (differs & (ndimage.binary_erosion(mask) | ~ndimage.binary_dilation(mask))).any()
    else:
        assert not differs.any()
    assert tiled.roads.length.sum() == pytest.approx(whole.roads.length.sum(), rel=1e-3)
    # The ring alone, with no road added, would score 0.78.
    assert quality(tiled) > 0.9
    assert tiled.run["kilometres"]["added"] == pytest.approx(road_frame(NEW_STREETS).length.sum() / 1000, rel=0.1)
    assert all(np.nanstd(tiled.mosaic[layer].values) > 0 for layer in METHODS[method].layers)


@pytest.mark.parametrize("road", [(170, 170, 170), (25, 25, 25)], ids=["bright", "dark"])
def test_roads_are_extracted_from_nothing_but_the_scene(tmp_path, road):
    scene = street_scene(tmp_path, road=road, ground=(95, 95, 95))
    result = roadfield.extract(scene, tmp_path / "out", likelihood="gaussian", **QUIETLY)
    assert quality(result) > 0.9
    assert result.run["self_check"]["trust"] == "unknown"


def test_a_scene_without_roads_has_nothing_to_learn_from(tmp_path):
    scene = write_raster(tmp_path / "field.tif", np.moveaxis(photograph([], (200, 200)), -1, 0).astype(np.uint8))
    with pytest.raises(roadfield.InputError, match=r"No clear road .*field\.tif.*`labels`"):
        roadfield.extract(scene, tmp_path / "out", likelihood="gaussian", **QUIETLY)
    assert not (tmp_path / "out").exists()
    # The network knows roads already, and so can say that there are none.
    assert roadfield.extract(scene, tmp_path / "out", steps=5, **QUIETLY).roads.empty


def test_one_labelled_line_is_a_sample_and_not_a_map(tmp_path, cli):
    road_frame([[(60, 40), (200, 40)]]).to_file(tmp_path / "labels.gpkg")
    options = "--labels", tmp_path / "labels.gpkg", "--likelihood", "mixture", "--workers", 0
    assert cli("extract", street_scene(tmp_path), "--out", tmp_path / "out", *options).exit_code == 0
    assert quality(tmp_path / "out") > 0.9


def test_a_river_comes_with_its_flow_and_its_banks(river, tmp_path):
    scene, labels = river
    options = {"method": "directed", "likelihood": "ndwi", "bands": "green=2,nir=4", "tile": 160} | QUIETLY
    result = roadfield.extract(scene, tmp_path / "out", labels=labels, **options)
    truth = shapely.union_all([on_ground(each).buffer(8) for each in RIVER]) & shapely.box(
        WEST, NORTH - 300, WEST + 300, NORTH
    )
    [banks] = result.surfaces.geometry
    assert (banks & truth).area / (banks | truth).area > 0.9
    east, north = (np.abs(result.mosaic[plane].values) for plane in ("flow_east", "flow_north"))
    trunk = distance_from([[(148, 200), (142, 280)]], (300, 300)) < 4
    assert north[trunk].mean() > east[trunk].mean()
    assert north[trunk].mean() > 10 * north[distance_from(RIVER, (300, 300)) > 20].mean()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"likelihood": "ndvi"}, 'needs the bands nir and red.*`bands="nir=1,red=2"`'),
        ({"bands": "red,nir"}, "names 2 band.* has 4"),
        ({"bands": "nir=5"}, "from 1 to 4"),
        ({"bands": "nir=1,nir=2"}, "nir twice"),
        ({"labels": gpd.GeoDataFrame(geometry=[shapely.Point(WEST, NORTH)], crs=CRS)}, "no labels: it has Point"),
        ({"labels": road_frame([[(5000, 0), (5000, 100)]])}, "do not lie on the imagery"),
        ({"method": "directed", "tuning": {"interaction": 1}}, "interaction must be"),
    ],
)
def test_bad_labels_and_bands_are_refused_with_their_cause(river, tmp_path, options, cause):
    with pytest.raises(roadfield.InputError, match=cause):
        roadfield.extract(river[0], tmp_path / "out", **{"labels": river[1]} | QUIETLY | options)


def test_band_roles_come_from_names():
    assert roles_of(["B02", "B03", "B04", "B08", "B11"]) == ("blue", "green", "red", "nir", "b11")
    assert roles_of(["B4", "B5", "B8"]) == ("b4", "b5", "b8")
    assert renamed(["Red", "Green", "Near infrared"], ["nir=1", "red=2"], "") == ("nir", "red", "band3")
