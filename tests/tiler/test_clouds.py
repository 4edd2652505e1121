import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import roadfield
from roadfield.demo.town import Town
from tests.drawing import NEW_STREETS, RING, log_odds_of, photograph, road_frame, texture
from tests.tiler.imagery import scene_of, write_piece
from tiler.grid import Window

SIZE = 640


def disc(row, column, radius, shape=(SIZE, SIZE)):
    rows, columns = np.indices(shape)
    return ndimage.gaussian_filter((np.hypot(rows - row, columns - column) < radius).astype(float), 12)


CLOUD = disc(170, 180, 120)
HAZE = disc(470, 160, 110)
SHADOW = disc(330, 480, 110)
VEILED = np.max([CLOUD, HAZE, SHADOW], axis=0)


def clouded(pixels):
    shaded = pixels * (1 - 0.6 * SHADOW)
    return (shaded + (240 - shaded) * np.maximum(CLOUD, 0.55 * HAZE)).round().astype(np.uint8)


@pytest.fixture(scope="module")
def clear(tmp_path_factory):
    with rasterio.open(Town.at(tmp_path_factory.mktemp("clear")).draw(size=SIZE).scene) as file:
        return file.read()


@pytest.fixture(scope="module")
def cloudy(clear, tmp_path_factory):
    scene = scene_of(write_piece(tmp_path_factory.mktemp("cloudy") / "a.tif", clouded(clear)), find_clouds=True)
    return scene, scene.view(scene.grid.window.grown(40))


def obscured_in(path, **options):
    scene = scene_of(path, **{"find_clouds": True} | options)
    return scene.view(scene.grid.window).obscured


STORAGES = {
    "bytes": lambda pixels: pixels,
    "panchromatic 11 bits": lambda pixels: (pixels.mean(axis=0) * 6 + 200).astype(np.uint16),
    "reflectance": lambda pixels: pixels / np.float32(900),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_cloud_haze_and_shadow_are_found_and_little_else(clear, tmp_path, storage):
    obscured = obscured_in(write_piece(tmp_path / "a.tif", STORAGES[storage](clouded(clear))))
    for veil in (CLOUD, HAZE, SHADOW):
        assert obscured[veil > 0.8].mean() > 0.97
    assert obscured[VEILED < 0.001].mean() < 0.15


@pytest.mark.parametrize("storage", STORAGES)
def test_a_white_roof_and_a_lake_are_ground(clear, tmp_path, storage):
    pixels = np.where(disc(450, 450, 120) > 0.5, np.uint8([[[22]], [[34]], [[40]]]), clear)
    pixels[:, 104:194, 104:244] = 30
    pixels[:, 100:190, 100:240] = 242
    assert not obscured_in(write_piece(tmp_path / "a.tif", STORAGES[storage](pixels))).any()


@pytest.mark.parametrize(
    "pixels",
    [
        texture((300, 400)),
        np.full((3, 300, 400), 120, np.uint8),
        np.full((1, 300, 400), 900, np.uint16),
        photograph(RING, (300, 400)).transpose(2, 0, 1),
        photograph(RING, (300, 400), road=(60, 60, 60), ground=(190, 170, 140)).transpose(2, 0, 1).astype(np.uint8),
    ],
)
def test_plain_ground_is_no_cloud(tmp_path, pixels):
    assert not obscured_in(write_piece(tmp_path / "a.tif", pixels)).any()


@given(top=st.integers(-40, 500), left=st.integers(-40, 500), height=st.integers(1, 180), width=st.integers(1, 180))
def test_what_is_obscured_does_not_depend_on_the_window(cloudy, top, left, height, width):
    scene, whole = cloudy
    window = Window(top, left, top + height, left + width)
    assert np.array_equal(scene.view(window).obscured, whole.obscured[window.within(scene.grid.window.grown(40))])


def test_the_search_can_be_turned_off(clear, tmp_path):
    assert not obscured_in(write_piece(tmp_path / "a.tif", clouded(clear)), find_clouds=False).any()


def test_a_clear_file_shows_through_a_cloud(clear, tmp_path):
    files = [write_piece(tmp_path / "a.tif", clouded(clear)), write_piece(tmp_path / "b.tif", clear)]
    scene = scene_of(files, find_clouds=True)
    assert np.array_equal(scene.read(scene.grid.window).transpose(2, 0, 1)[:, CLOUD > 0.8], clear[:, CLOUD > 0.8])


def test_roads_under_a_cloud_are_kept_though_the_probability_denies_them(tmp_path):
    shape = (300, 400)
    cloud = disc(150, 300, 110, shape)
    pixels = photograph(RING + NEW_STREETS, shape).transpose(2, 0, 1)
    scene = write_piece(tmp_path / "scene.tif", (pixels + (240 - pixels) * cloud).astype(np.uint8))
    seen = (log_odds_of(RING + NEW_STREETS, shape) > 0) & (cloud < 0.5)
    options = {"probability": write_piece(tmp_path / "p.tif", seen.astype(np.uint8)), "workers": 0, "progress": False}
    old = road_frame(RING + NEW_STREETS)
    found = roadfield.update(scene, old, tmp_path / "found", **options).changes
    assert set(zip(found.change, found.reason, strict=True)) == {("unverified", "cloud or mask")}
    assert found.length.sum() == pytest.approx(800, rel=0.15)
