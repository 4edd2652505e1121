"""Earlier imagery: what it says of the ground, and what that does to the decisions."""

import base64
import re

import numpy as np
import pandas as pd
import pytest
import rioxarray
from affine import Affine
from scipy import ndimage

import roadfield
from roadfield import InputError
from tests.drawing import (
    CRS,
    RING,
    RING_WITH_LANE,
    TRANSFORM,
    Site,
    on_ground,
    photograph,
    road_frame,
    texture,
    write_raster,
)
from tests.roadfield.test_qgis import layers_of

SHAPE = (300, 400)
BUILT = [(220, 40), (220, 260)]
LEFT_OUT = [(290, 260), (290, 130)]
PLOUGHED_UP = [(100, 40), (110, 160)]
NEVER_THERE = [(160, 260), (160, 130)]
OLD_MAP = [*RING_WITH_LANE, NEVER_THERE]
ROADS = {"built": BUILT, "left out": LEFT_OUT, "ploughed up": PLOUGHED_UP, "never there": NEVER_THERE}
THEN = photograph([*RING, LEFT_OUT, PLOUGHED_UP], SHAPE).transpose(2, 0, 1)


def as_bytes(bands):
    return np.clip(bands, 1, 255).astype(np.uint8)


def changes_by_name(result):
    changes = result.changes.to_crs(CRS)
    distances = {name: changes.distance(on_ground(road).centroid) for name, road in ROADS.items()}
    return {name: changes.loc[each.idxmin()] for name, each in distances.items() if each.min() < 5}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    now = [*RING, BUILT, LEFT_OUT]
    return Site.showing(tmp_path_factory.mktemp("before"), now, image=photograph(now, SHAPE))


@pytest.fixture(scope="module")
def earlier(site):
    return write_raster(site.folder / "then.tif", as_bytes(THEN))


@pytest.fixture(scope="module")
def result(site, earlier):
    return site.update(OLD_MAP, before=earlier)


def test_only_what_has_changed_on_the_ground_is_ticked(result):
    changes = changes_by_name(result)
    assert {name: (row["ground_changed"], row["accept"]) for name, row in changes.items()} == {
        "built": (True, True),
        "left out": (False, False),
        "ploughed up": (True, True),
        "never there": (False, False),
    }
    assert "not in the earlier image" in changes["built"]["reason"]
    assert "there in the earlier image too" in changes["left out"]["reason"]
    assert "showed in the earlier image" in changes["ploughed up"]["reason"]
    assert "did not show in the earlier image either" in changes["never there"]["reason"]


def test_without_it_nothing_is_said_of_the_ground(site, result):
    plain = site.update(OLD_MAP, "plain")
    assert plain.changes["ground_changed"].isna().all()
    assert changes_by_name(plain)["left out"]["accept"]
    assert changes_by_name(plain)["ploughed up"]["confidence"] < changes_by_name(result)["ploughed up"]["confidence"]


def test_a_grey_coarse_and_shifted_array_says_the_same(site, result):
    grey = 9 * ndimage.zoom(THEN.mean(axis=0), 0.8, order=1, grid_mode=True, mode="nearest")
    transform = TRANSFORM @ Affine.translation(9, -6) @ Affine.scale(1.25)
    with rioxarray.open_rasterio(write_raster(site.folder / "grey.tif", grey.astype(np.uint16), transform)) as array:
        other = site.update(OLD_MAP, "grey", before=array, tile=128)
    assert other.changes["ground_changed"].tolist() == result.changes["ground_changed"].tolist()


def test_where_the_earlier_image_is_blank_the_run_decides_as_without_it(site):
    half = as_bytes(THEN)
    half[:, :, 250:] = 0
    changes = changes_by_name(
        site.update(OLD_MAP, "half", before=write_raster(site.folder / "half.tif", half, nodata=0))
    )
    assert pd.isna(changes["left out"]["ground_changed"])
    assert changes["left out"]["accept"]
    assert changes["built"]["ground_changed"]


def test_the_report_and_the_project_show_both_dates(result, earlier):
    assert layers_of(result.path)["earlier imagery"].findtext("datasource").endswith(earlier.name)
    with open(f"{result.path}/report.html", encoding="utf-8") as file:
        pictures = re.findall(r'class="earlier"[^>]*><image[^>]*base64,([^"]+)"', file.read())
    assert len({base64.b64decode(each) for each in pictures}) == len(ROADS)


def test_imagery_of_another_place_is_refused_or_warned_of(site):
    far = write_raster(site.folder / "far.tif", as_bytes(THEN), TRANSFORM @ Affine.translation(5000, 0))
    with pytest.raises(InputError, match=r"far\.tif"):
        site.update(OLD_MAP, "far", before=far)
    with pytest.warns(UserWarning, match=r"other\.tif does not match"):
        site.update(OLD_MAP, "other", before=write_raster(site.folder / "other.tif", texture(SHAPE, seed=5)))


def test_a_file_that_another_hides_is_named(tmp_path):
    for year in (2024, 2026):
        write_raster(tmp_path / f"{year}.tif", texture(SHAPE, seed=year))
    with pytest.warns(UserWarning, match=r"2026\.tif is wholly hidden by .*2024\.tif.*before"):
        roadfield.plan(tmp_path, road_frame(RING), workers=0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_file_that_fills_a_gap_in_another_is_not(tmp_path):
    holed = texture(SHAPE)
    holed[:, :, 200:] = 0
    write_raster(tmp_path / "a.tif", holed, nodata=0)
    write_raster(tmp_path / "b.tif", texture(SHAPE), nodata=0)
    assert roadfield.plan(tmp_path, road_frame(RING), workers=0).area_km2 == 0.12
