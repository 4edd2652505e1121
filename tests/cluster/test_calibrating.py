import numpy as np
import pytest
import shapely
from scipy.special import expit

import roadfield
from energies.widths import width_classes
from roadgraph.evaluation.centrelines import clearly_best
from tests.drawing import NORTH, WEST, Site, distance_from, photograph, road_frame, write_raster

SHAPE = (420, 520)
STREETS = [[(20, y), (500, y)] for y in (30, 390)] + [[(x, 30), (x, 390)] for x in (20, 500)]
AVENUE = [[(20, 110), (500, 110)]]
NEW_AVENUE = [[(20, 210), (500, 210)]]
CARRIAGEWAYS = [[(20, y), (500, y)] for y in (300, 316)]


def crossings(result, x, top, bottom):
    """The rows at which the result's roads cross the column x."""
    probe = shapely.LineString([(WEST + x, NORTH - top), (WEST + x, NORTH - bottom)])
    return sorted(NORTH - shapely.get_coordinates(shapely.union_all(result.roads.geometry) & probe)[:, 1])


def test_a_wide_road_is_one_centreline_and_two_carriageways_are_two(tmp_path):
    depth = np.maximum(
        3.5 - distance_from(STREETS + CARRIAGEWAYS, SHAPE), 12 - distance_from(AVENUE + NEW_AVENUE, SHAPE)
    )
    grain = np.random.default_rng(0).normal(0, 3, SHAPE)
    write_raster(tmp_path / "scene.tif", (70 + 100 * np.clip(depth + 0.5, 0, 1) + grain).astype(np.uint8))
    # A likelihood is least sure of the middle of a wide road, where it sees no kerb.
    write_raster(tmp_path / "probability.tif", expit(np.where(depth > 6, 1, np.clip(2.5 * depth, -5, 4))))
    site = Site(tmp_path, SHAPE)
    result = site.update(STREETS + AVENUE)
    assert result.run["calibration"]["paved_widths_m"] == pytest.approx([7, 24], abs=1)
    assert result.run["calibration"]["prior_widths_m"] == pytest.approx([7, 24], abs=1)
    for x in (150, 260, 370):
        assert crossings(result, x, 170, 350) == pytest.approx([210, 300, 316], abs=2)
    one_width = site.update(STREETS + AVENUE, "one", road_width=7)
    assert one_width.run["calibration"]["prior_widths_m"] == [7]
    assert not one_width.mosaic["mask"].values[200:220, 260].all()


@pytest.mark.filterwarnings("ignore")
def test_a_faint_likelihood_gets_a_lower_level_unless_the_user_sets_one(tmp_path):
    old = [[(x, 10), (x, 590)] for x in range(40, 600, 130)]
    image = photograph([*old, [(40, 300), (560, 300)]], (600, 600), road=(110,), ground=(100,))
    image += np.random.default_rng(0).normal(0, 8, image.shape)
    scene = write_raster(tmp_path / "scene.tif", image[..., 0].astype(np.uint8))

    def update(out, **options):
        options |= {"likelihood": "gaussian", "workers": 0, "progress": False, "cautious": False, "max_offset": 0}
        return roadfield.update(scene, road_frame(old), tmp_path / out, **options).run

    calibrated = update("calibrated")
    before, after = calibrated["calibration"]["qualities"]
    assert calibrated["parameters"]["tuning"]["level"] < 1.5
    assert after > before + 0.3
    assert update("fixed", tuning={"level": 1.5})["parameters"]["tuning"]["level"] == 1.5


def test_one_lucky_place_does_not_overturn_the_default():
    counts = np.tile([100.0, 70, 10], (10, 3, 1))
    counts[0, 1] = 100, 100, 0
    assert clearly_best(counts) == 0
    counts[:, 2, 1] += 2
    assert clearly_best(counts) == 2


def test_a_few_car_parks_are_no_class_of_road():
    assert width_classes(np.array([7.0] * 30 + [30] * 3)) == (7,)
    assert width_classes(np.array([7.0] * 30 + [30] * 8)) == (7, 30)
    assert width_classes(np.array([7.0, 30])) == ()
