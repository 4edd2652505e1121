import json

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.warp import Resampling, calculate_default_transform, reproject

from cluster.settings import Settings
from energies.errors import InputError
from roadfield.inputs import as_files
from roadgraph.maps.aoi import Area
from tests.drawing import CRS, NORTH, TRANSFORM, WEST, texture, write_raster
from tiler.grid import Grid, Tiling, Window
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import Scene, stacked, working_grid

SHAPE = (120, 150)
GRID = Grid(rasterio.CRS.from_string(CRS).to_wkt(), WEST, NORTH, 1.0, *SHAPE)
ROWS, COLUMNS = np.indices(SHAPE)
# Smooth, so that resampling keeps it, and with no symmetry, so that a flip or a shift shows.
IMAGE = np.array([30 + COLUMNS, 40 + ROWS, 120 + 60 * np.sin(COLUMNS / 17 + ROWS / 11)]).astype(np.uint8)


def read(scenes, crs=None, window=GRID.window):
    with as_files(scenes, Settings(crs=crs)) as (paths, _):
        return Scene(stacked(find_sources(paths, crs)), GRID).read(window).transpose(2, 0, 1)


def warped(path, crs):
    transform, width, height = calculate_default_transform(CRS, crs, *SHAPE[::-1], WEST, NORTH - 120, WEST + 150, NORTH)
    pixels = np.zeros((3, height, width), np.uint8)
    reproject(
        IMAGE, pixels, TRANSFORM, src_crs=CRS, dst_transform=transform, dst_crs=crs, resampling=Resampling.bilinear
    )
    return write_raster(path, pixels, transform, crs, nodata=0)


def with_control_points(folder):
    points = [GroundControlPoint(row, column, WEST + column, NORTH - row) for row in (0, 120) for column in (0, 150)]
    return write_raster(folder / "a.tif", IMAGE, None, gcps=points)


def with_scale(folder):
    with rasterio.open(write_raster(folder / "a.tif", IMAGE.astype(np.int16) * 4 - 40), "r+") as file:
        file.scales = [0.25] * 3
        file.offsets = [10] * 3
    return folder / "a.tif"


def in_two_crss(folder):
    return [write_raster(folder / "a.tif", IMAGE[..., :70]), warped(folder / "b.tif", "EPSG:2154")]


def one_file_a_band(folder):
    for band, number in zip(IMAGE, (2, 3, 10), strict=True):
        write_raster(folder / f"B{number}.tif", band)
    return folder


def in_halves(folder):
    write_raster(folder / "a.tif", IMAGE[:, :50])
    write_raster(folder / "b.tif", IMAGE[:, 50:], TRANSFORM @ Affine.translation(0, 50))
    return str(folder / "*.tif")


def stac_item(folder):
    one_file_a_band(folder)
    assets = {name: {"href": f"./B{number}.tif"} for name, number in (("blue", 10), ("green", 3), ("red", 2))}
    (folder / "item.json").write_text(json.dumps({"type": "Feature", "assets": assets}))
    return folder / "item.json"


def array(folder, **options):
    return rioxarray.open_rasterio(write_raster(folder / "a.tif", IMAGE), **options)


def zarr_store(folder):
    array(folder).to_dataset(name="image").to_zarr(folder / "a.zarr", zarr_format=2)
    return folder / "a.zarr"


def copied(folder, name, driver, **options):
    rasterio.shutil.copy(write_raster(folder / "source.tif", IMAGE), folder / name, driver, **options)
    return folder / name


FORMS = {
    "cog": lambda folder: copied(folder, "a.tif", "COG"),
    "vrt": lambda folder: copied(folder, "a.vrt", "VRT"),
    "jpeg 2000": lambda folder: copied(folder, "a.jp2", "JP2OpenJPEG", quality=100, reversible=True),
    "south up": lambda folder: write_raster(folder / "a.tif", IMAGE[:, ::-1], Affine(1, 0, WEST, 0, 1, NORTH - 120)),
    "rotated": lambda folder: write_raster(
        folder / "a.tif", IMAGE.transpose(0, 2, 1), Affine(0, 1, WEST, -1, 0, NORTH)
    ),
    "finer": lambda folder: write_raster(
        folder / "a.tif", IMAGE.repeat(3, 1).repeat(3, 2), TRANSFORM @ Affine.scale(1 / 3)
    ),
    "degrees": lambda folder: warped(folder / "a.tif", "EPSG:4326"),
    "feet": lambda folder: warped(folder / "a.tif", "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"),
    "control points": with_control_points,
    "scale and offset": with_scale,
    "two CRSs": in_two_crss,
    "one file a band": one_file_a_band,
    "glob": in_halves,
    "stac": stac_item,
    "array": lambda folder: array(folder).transpose("x", "band", "y").expand_dims("time"),
    "lazy array, south up": lambda folder: array(folder, chunks=64).sortby("y"),
    "zarr": zarr_store,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_same_image(tmp_path, form):
    assert np.abs(read(FORMS[form](tmp_path)) - IMAGE)[:, 4:-4, 4:-4].max() < 3


def test_a_world_file_needs_the_crs_named(tmp_path):
    path = write_raster(tmp_path / "a.png", IMAGE, crs=None, driver="PNG", worldfile=True)
    with pytest.raises(InputError, match=r"a\.png has no CRS.*--crs"):
        read(path)
    assert np.array_equal(read(path, CRS), IMAGE)


def test_a_palette_reads_as_colours(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", (COLUMNS % 2).astype(np.uint8)), "r+") as file:
        file.write_colormap(1, {0: (10, 20, 30), 1: (200, 100, 50)})
    assert read(tmp_path / "a.tif")[:, 0, :2].T.tolist() == [[10, 20, 30], [200, 100, 50]]


@pytest.mark.parametrize("marking", ["nodata", "nan", "alpha", "mask", "black", "white"])
def test_what_is_not_imagery_is_nan(tmp_path, marking):
    blank = COLUMNS > 100 + ROWS // 4
    path = tmp_path / "a.tif"
    value = {"nodata": 7, "nan": np.nan, "black": 0, "white": 255}.get(marking, 99)
    pixels = np.where(blank, value, IMAGE).astype(np.float32 if marking == "nan" else np.uint8)
    if marking == "alpha":
        pixels = np.concatenate([pixels, [255 * ~blank]]).astype(np.uint8)
    with rasterio.open(write_raster(path, pixels, nodata=7 if marking == "nodata" else None), "r+") as file:
        if marking == "mask":
            file.write_mask(~blank)
        if marking == "alpha":
            file.colorinterp = [*file.colorinterp[:3], ColorInterp.alpha]
    assert np.array_equal(np.isnan(read(path)), [blank] * 3)


def test_black_shadows_and_white_cars_are_imagery(tmp_path):
    pixels = IMAGE.copy()
    pixels[:, 40:55, 20:120] = 0
    pixels[:, :4, 70:74] = 255
    assert np.array_equal(read(write_raster(tmp_path / "a.tif", pixels)), pixels)


def test_fill_in_one_file_does_not_hide_the_next(tmp_path):
    first = write_raster(tmp_path / "a.tif", np.where(COLUMNS > 80, 255, IMAGE).astype(np.uint8))
    assert np.array_equal(read([first, write_raster(tmp_path / "b.tif", IMAGE)]), IMAGE)


@given(top=st.integers(-20, 100), left=st.integers(-20, 140), height=st.integers(1, 90), width=st.integers(1, 90))
def test_a_pixel_does_not_depend_on_the_window(tmp_path, top, left, height, width):
    pixels = np.where(np.indices((400, 400)).sum(axis=0) > 450, 0, texture((400, 400))).astype(np.uint8)
    path = write_raster(tmp_path / "a.tif", pixels, TRANSFORM @ Affine.rotation(8) @ Affine.scale(0.37))
    window = Window(top, left, top + height, left + width)
    whole = Window(-20, -20, 200, 240)
    assert np.array_equal(read(path, window=window), read(path, window=whole)[:, *window.within(whole)], equal_nan=True)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"])
def test_the_working_grid_is_in_true_metres(tmp_path, crs):
    grid = working_grid(find_sources([str(warped(tmp_path / "a.tif", crs))], None), 7, None)
    assert (rasterio.CRS.from_wkt(grid.crs).to_epsg(), grid.resolution) == (32631, 1)
    assert grid.window.shape == pytest.approx(SHAPE, abs=4)


def test_an_area_of_interest_limits_the_grid(tmp_path):
    sources = find_sources([str(write_raster(tmp_path / "a.tif", IMAGE))], None)
    aoi = Area.of(f"{WEST + 20},{NORTH - 90},{WEST + 100},{NORTH - 30}").moved(GRID.crs, GRID.crs)
    grid = working_grid(sources, 7, None, aoi)
    assert np.array_equal(
        Scene(stacked(sources), grid, aoi).read(grid.window).transpose(2, 0, 1), IMAGE[:, 30:90, 20:100]
    )


@given(height=st.integers(1, 200), width=st.integers(1, 200), size=st.integers(16, 120))
def test_tiles_cover_each_pixel_once(height, width, size):
    extent = Window(0, 0, height, width)
    covered = np.zeros((height, width), int)
    for tile in Tiling(extent, size, (extent, Window(0, 0, 1, 1))).tiles():
        covered[tile.slices] += 1
    assert (covered == 1).all()
