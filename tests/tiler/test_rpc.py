import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from scipy import ndimage

from energies.errors import InputError
from tests.drawing import CRS, NORTH, TRANSFORM, WEST, write_raster
from tests.tiler.imagery import GRID, IMAGE, SHAPE, scene_of, write_piece
from tiler.scenes.scene import Scene

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
# The sensor looks from the west: each metre of height moves the ground by so many columns.
LEAN = 0.4
BASE = 100


def hill(columns, rows):
    return BASE + 30 * np.exp(-((columns - 100) ** 2 + (rows - 80) ** 2) / 50**2)


def flat(columns, rows):
    return np.full(columns.shape, BASE + 10)


def photographed(path, height_of, **profile):
    """IMAGE on that terrain, as the sensor records it."""
    rows, columns = np.indices(SHAPE) + 0.5
    ground = columns
    for _ in range(20):
        ground = columns - LEAN * (height_of(ground, rows) - BASE)
    raw = [ndimage.map_coordinates(band, [rows - 0.5, ground - 0.5], order=1, mode="nearest") for band in IMAGE]
    to_degrees = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform
    longitude, latitude = to_degrees(WEST + 100, NORTH - 80)
    east, north = to_degrees(WEST + 200, NORTH)
    constant = [1] + [0] * 19
    model = RPC(
        height_off=BASE,
        height_scale=100,
        long_off=longitude,
        long_scale=east - longitude,
        lat_off=latitude,
        lat_scale=north - latitude,
        samp_off=99.5,
        samp_scale=100,
        samp_num_coeff=[0, 1, 0, LEAN] + [0] * 16,
        samp_den_coeff=constant,
        line_off=79.5,
        line_scale=80,
        line_num_coeff=[0, 0, -1] + [0] * 17,
        line_den_coeff=constant,
    )
    return write_raster(path, np.array(raw).astype(profile.pop("dtype", "uint8")), None, None, rpcs=model, **profile)


def error_of(scene):
    read = Scene(scene.stacks, GRID).read(GRID.window).transpose(2, 0, 1)
    return np.abs(read - IMAGE)[:, 10:-10, 10:-10].mean()


def test_a_dem_puts_a_hill_back_in_its_place(tmp_path):
    rows, columns = (np.indices((60, 70)) + 0.5) * 4 - 40
    heights = hill(columns, rows).astype(np.float32)
    dem = write_raster(tmp_path / "dem.tif", heights, TRANSFORM @ Affine.translation(-40, -40) @ Affine.scale(4))
    raw = photographed(tmp_path / "raw.tif", hill)
    scene = scene_of(raw, dem=str(dem))
    assert scene.band_names == ("red", "green", "blue")
    assert error_of(scene) < 1.2
    assert error_of(scene_of(raw, dem=BASE)) > 10
    assert scene.stamp() != scene_of(raw, dem=BASE).stamp()


@pytest.mark.parametrize("profile", [{}, {"dtype": "uint16", "nodata": 0}, {"dtype": "float32"}])
def test_one_height_does_for_flat_ground(tmp_path, profile):
    scene = scene_of(photographed(tmp_path / "raw.tif", flat, **profile), dem=BASE + 10)
    assert (rasterio.CRS.from_wkt(scene.grid.crs), len(scene.band_names)) == (CRS, 3)
    assert error_of(scene) < 1.2


def test_rpcs_need_heights_under_the_image(tmp_path):
    raw = photographed(tmp_path / "raw.tif", flat)
    with pytest.raises(InputError, match=r"raw\.tif is not orthorectified.*--dem 100"):
        scene_of(raw)
    with pytest.raises(InputError, match=r"dem\.tif has no heights under"):
        scene_of(raw, dem=str(write_piece(tmp_path / "dem.tif", np.ones(SHAPE, np.float32), 5000)))


def test_rpcs_are_used_beside_corner_points_and_are_warned_of_without_heights(tmp_path):
    raw = photographed(tmp_path / "raw.tif", flat)
    with rasterio.open(raw, "r+") as file:
        corners = [GroundControlPoint(y, x, WEST + x, NORTH - y) for y in (0, 160) for x in (0, 200)]
        file.gcps = corners, rasterio.CRS.from_string(CRS)
    assert error_of(scene_of(raw, dem=BASE + 10)) < 1.2
    with pytest.warns(UserWarning, match=r"raw\.tif has RPCs.*--dem"):
        assert error_of(scene_of(raw)) > 10
