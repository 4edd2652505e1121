import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from scipy.special import expit

from energies.errors import InputError
from tests.drawing import NORTH, TRANSFORM, WEST, write_raster
from tests.tiler.imagery import GRID, IMAGE, SHAPE, scene_of, write_piece
from tiler.scenes.finding import find_sources
from tiler.scenes.probability import ProbabilityRaster

ROWS, COLUMNS = np.indices(SHAPE)
ROAD = np.abs(ROWS - 80) < 4
GRADED = 0.98 * expit(5 - np.abs(ROWS - 80))
CLOUD = (ROWS >= 40) & (ROWS < 100) & (COLUMNS >= 60) & (COLUMNS < 140)


@pytest.fixture
def probability(tmp_path):
    scene = scene_of(write_piece(tmp_path / "scene.tif", IMAGE))

    def read(values, dtype, **profile):
        path = write_piece(tmp_path / "probability.tif", np.asarray(values).astype(dtype), **profile)
        return expit(ProbabilityRaster.of(find_sources([str(path)], None), scene).log_odds(GRID.window))

    return read


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [
        (100, "uint8"),
        (100, "float32"),
        (255, "uint8"),
        (255, "float32"),
        (255, "int16"),
        (10_000, "uint16"),
        (65_535, "uint16"),
    ],
)
def test_the_scale_of_a_probability_is_recognised(probability, scale, dtype):
    assert np.abs(probability(np.round(GRADED * scale), dtype) - GRADED).max() < 0.006


@pytest.mark.parametrize(("road", "nodata"), [(1, 0), (255, 0), (100, 0), (7, 0), (255, 255), (1, 1)])
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_nodata_tag_that_hides_half_a_mask_is_ignored(probability, road, nodata, dtype):
    with pytest.warns(UserWarning, match=f"nodata={nodata}.*ignored"):
        assert np.abs(probability(ROAD * road, dtype, nodata=nodata) - ROAD).max() < 1e-3


def test_true_nodata_stays_unknown(probability):
    assert np.array_equal(np.isnan(probability(np.where(CLOUD, 255, ROAD), "uint8", nodata=255)), CLOUD)
    with pytest.warns(UserWarning, match="nodata=0, so nothing changes"):
        assert np.array_equal(np.isnan(probability(np.where(CLOUD, 0, GRADED + 1e-3), "float32", nodata=0)), CLOUD)


@pytest.mark.parametrize("values", [ROAD + 1, ROAD + 2 * CLOUD, np.where(CLOUD, 255, ROAD)])
def test_classes_are_not_taken_for_a_faint_probability(probability, values):
    with pytest.raises(InputError, match="holds the classes"):
        probability(values, "uint8")


def with_palette(path):
    with rasterio.open(write_piece(path, CLOUD.astype(np.uint8)), "r+") as file:
        file.write_colormap(1, {0: (255, 255, 255), 1: (0, 0, 0)})


MASKS = {
    "0 and 1": lambda path: write_piece(path, CLOUD.astype(np.uint8)),
    "0 is nodata": lambda path: write_piece(path, CLOUD * np.uint8(255), nodata=0),
    "the mask is nodata": lambda path: write_piece(path, CLOUD * np.uint8(255), nodata=255),
    "classes": lambda path: write_piece(path, (CLOUD * (1 + ROWS % 3)).astype(np.uint8)),
    "percent": lambda path: write_piece(path, (CLOUD * 60 + ROWS % 30).astype(np.uint8)),
    "palette": with_palette,
    "only the cloud": lambda path: write_raster(
        path, np.ones((60, 80), np.uint8), TRANSFORM @ Affine.translation(60, 40)
    ),
}


@pytest.mark.filterwarnings("ignore:.*is tagged nodata")
@pytest.mark.parametrize("form", MASKS)
def test_masked_ground_is_shown_but_not_used(tmp_path, form):
    MASKS[form](tmp_path / "mask.tif")
    scene = scene_of(write_piece(tmp_path / "scene.tif", IMAGE), mask=str(tmp_path / "mask.tif"))
    view = scene.view(GRID.window)
    assert np.array_equal(view.image.transpose(2, 0, 1), IMAGE)
    assert np.array_equal(np.isnan(scene.read(GRID.window)).all(axis=-1), CLOUD)
    assert shapely.union_all(view.areas).equals(shapely.box(WEST + 60, NORTH - 100, WEST + 140, NORTH - 40))


def test_a_coarse_mask_covers_all_that_it_names(tmp_path):
    mask = write_raster(tmp_path / "mask.tif", CLOUD[::20, ::20].astype(np.uint8), TRANSFORM @ Affine.scale(20))
    obscured = scene_of(write_piece(tmp_path / "scene.tif", IMAGE), mask=str(mask)).view(GRID.window).obscured
    assert obscured[CLOUD].all()
    assert obscured.sum() < 1.4 * CLOUD.sum()


def test_a_mask_is_part_of_what_identifies_a_scene_and_must_overlap_it(tmp_path):
    path = write_piece(tmp_path / "scene.tif", IMAGE)
    near, far = (str(write_piece(tmp_path / f"{left}.tif", CLOUD.astype(np.uint8), left)) for left in (0, 900))
    assert scene_of(path).stamp() == scene_of(path).stamp() != scene_of(path, mask=near).stamp()
    with pytest.raises(InputError, match=r"900\.tif does not overlap"):
        scene_of(path, mask=far)
