from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401 (gives arrays their `rio`)
import xarray as xr
from rasterio.enums import ColorInterp

from cluster.settings import Settings
from energies.errors import InputError
from roadfield.inputs import as_files
from tests.drawing import CRS, NORTH, WEST
from tests.tiler.imagery import IMAGE, SHAPE, landscape, pixels_of, scene_of, write_piece

INFRARED = landscape(1)[:1]
FOUR = np.concatenate([IMAGE, INFRARED])


def dataset_of(planes, **attributes):
    coordinates = {"y": NORTH - 0.5 - np.arange(SHAPE[0]), "x": WEST + 0.5 + np.arange(SHAPE[1])}
    variables = {name: (("y", "x"), plane, attributes) for name, plane in planes.items()}
    return xr.Dataset(variables, coordinates).rio.write_crs(CRS)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_with_shuffled_variables_opened_twenty_times_gives_one_result(tmp_path, zarr_format):
    planes = {"nir": FOUR[3], "blue": FOUR[2], "SCL": FOUR[0] // 30, "red": FOUR[0], "green": FOUR[1]}
    dataset_of(planes).to_zarr(tmp_path / "store", zarr_format=zarr_format)
    copies = set()
    for _ in range(20):
        with as_files(tmp_path / "store", Settings()) as ((path,), _):
            copies.add(path.rpartition("/")[2])
    assert len(copies) == 1
    assert scene_of(tmp_path / "store").band_names == ("red", "green", "blue", "nir")
    assert np.array_equal(pixels_of(tmp_path / "store"), FOUR)


def test_variables_that_are_no_colours_are_ordered_by_name():
    assert scene_of(dataset_of({"c10": FOUR[0], "c2": FOUR[1], "c1": FOUR[2]})).band_names == ("c1", "c2", "c10")


@pytest.mark.parametrize("attribute", ["nodata", "_FillValue"])
@pytest.mark.parametrize("stored", [False, True])
def test_each_variable_keeps_its_nodata_and_scale(tmp_path, attribute, stored):
    dataset = dataset_of(dict(zip("uvw", IMAGE.astype(np.int16) * 2, strict=True)), scale_factor=0.5)
    for row, (name, nodata) in enumerate({"u": -1, "v": 999}.items()):
        dataset[name][row] = nodata
        dataset[name].attrs[attribute] = nodata
    if stored:
        dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    pixels = pixels_of(tmp_path / "a.zarr" if stored else dataset)
    assert np.isnan(pixels[:, :2]).all()
    assert np.array_equal(pixels[:, 2:], IMAGE[:, 2:])


def test_dates_are_not_taken_for_bands():
    dates = np.array(["2024-01-01", "2025-01-01"], "datetime64[ns]")
    with pytest.raises(InputError, match="Select one date"):
        scene_of(dataset_of({"pan": IMAGE[0]}).expand_dims(time=dates))


@pytest.mark.parametrize(
    ("dtype", "value", "tag"),
    [
        ("int16", -9999, -9999),
        ("float32", -9999, None),
        ("uint16", 0, 0),
        ("float32", -3.4e38, -3.4e38),
        ("uint8", 0, 0),
    ],
)
def test_nodata_in_one_band_is_not_imagery(tmp_path, dtype, value, tag):
    pixels = IMAGE.astype(dtype)
    pixels[1, :, :40] = value
    read = pixels_of(write_piece(tmp_path / "a.tif", pixels, nodata=tag))
    assert np.isnan(read[..., :40]).all()
    assert np.array_equal(read[..., 40:], IMAGE[..., 40:])


def test_a_shadow_that_reaches_nodata_in_one_band_of_bytes_is_imagery(tmp_path):
    pixels = IMAGE.copy()
    pixels[2, 50:60, 50:70] = 0
    assert np.array_equal(pixels_of(write_piece(tmp_path / "a.tif", pixels, nodata=0)), pixels)


def test_near_infrared_that_is_tagged_as_alpha_is_a_band(tmp_path):
    pixels = FOUR.copy()
    pixels[3, :30] = 0
    path = write_piece(tmp_path / "a.tif", pixels, photometric="RGB", alpha="YES")
    assert scene_of(path).roles == ("red", "green", "blue", "nir")
    assert np.array_equal(pixels_of(path), pixels)


@pytest.mark.parametrize("bands", ["red,green,blue,nir", "nir=4"])
def test_a_band_that_the_user_names_is_never_alpha(tmp_path, bands):
    path = write_piece(
        tmp_path / "a.tif", np.concatenate([IMAGE, 255 * (INFRARED > 100).astype(np.uint8)]), alpha="YES"
    )
    assert len(scene_of(path).roles) == 3
    assert scene_of(path, bands=bands).roles == ("red", "green", "blue", "nir")


def test_a_feathered_alpha_is_still_alpha(tmp_path):
    alpha = np.broadcast_to(np.clip(8 * (np.arange(SHAPE[1]) - 20), 0, 255), (1, *SHAPE)).astype(np.uint8)
    read = pixels_of(write_piece(tmp_path / "a.tif", np.concatenate([IMAGE, alpha]), alpha="YES"))
    assert np.array_equal(np.isnan(read), [alpha[0] == 0] * 3)


def test_a_model_gets_its_own_bands_in_its_own_order(tmp_path):
    model = SimpleNamespace(band_names=("blue", "red", "green"), resolution=1.0)
    path = write_piece(tmp_path / "a.tif", FOUR, alpha="YES")
    assert np.array_equal(pixels_of(path, model=model), IMAGE[[2, 0, 1]])


def test_pieces_are_matched_by_the_names_of_their_bands(tmp_path):
    with rasterio.open(write_piece(tmp_path / "b.tif", IMAGE[::-1, :, 100:], 100), "r+") as file:
        file.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]
    pieces = [write_piece(tmp_path / "a.tif", IMAGE[..., :100]), tmp_path / "b.tif"]
    assert np.array_equal(pixels_of(pieces), IMAGE)
    with rasterio.open(tmp_path / "b.tif", "r+") as file:
        file.descriptions = ["nir", "red", "green"]
    with pytest.raises(InputError, match=r"b\.tif has 3 band\(s\) \(nir, red, green\)"):
        scene_of(pieces)


OTHER_RADIOMETRIES = {
    "16 bits": lambda pixels: pixels.astype(np.uint16) * 257,
    "11 bits with a floor": lambda pixels: pixels.astype(np.uint16) * 7 + 200,
    "reflectance": lambda pixels: pixels / np.float32(255),
    "darker": lambda pixels: (pixels * 0.6).round().astype(np.uint8),
    "paler": lambda pixels: (pixels * 0.7 + 70).round().astype(np.uint8),
}


@pytest.mark.parametrize("radiometry", OTHER_RADIOMETRIES)
@pytest.mark.parametrize("overlap", [0, 20])
def test_pieces_that_touch_are_brought_to_one_radiometry(tmp_path, radiometry, overlap):
    write_piece(tmp_path / "a.tif", IMAGE[..., : 70 + overlap])
    write_piece(tmp_path / "b.tif", OTHER_RADIOMETRIES[radiometry](IMAGE[..., 70 : 140 + overlap]), 70)
    write_piece(tmp_path / "c.tif", OTHER_RADIOMETRIES[radiometry](IMAGE[..., 140:]), 140)
    with pytest.warns(UserWarning, match=r"b\.tif \(and 1 more\) differs from .*a\.tif in depth, scale or brightness"):
        assert np.abs(pixels_of(tmp_path) - IMAGE).mean() < (0.5 if overlap else 3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cloud_in_the_overlap_is_no_difference_in_brightness(tmp_path):
    clouded = IMAGE.copy()
    clouded[:, :35] = 235
    pieces = [write_piece(tmp_path / "a.tif", clouded[..., :130]), write_piece(tmp_path / "b.tif", IMAGE[..., 70:], 70)]
    assert np.array_equal(pixels_of(pieces)[..., 130:], IMAGE[..., 130:])


def test_pieces_apart_are_refused_if_their_depths_differ_and_not_if_only_their_types_do(tmp_path):
    first = write_piece(tmp_path / "a.tif", IMAGE[..., :80])
    with pytest.raises(InputError, match=r"b\.tif \(uint16.*a\.tif \(uint8.*differ in depth or scale"):
        scene_of([first, write_piece(tmp_path / "b.tif", IMAGE[..., 120:].astype(np.uint16) * 16, 120)])
    wider = write_piece(tmp_path / "c.tif", IMAGE[..., 120:].astype(np.uint16), 120)
    assert np.array_equal(pixels_of([first, wider])[..., 120:], IMAGE[..., 120:])
