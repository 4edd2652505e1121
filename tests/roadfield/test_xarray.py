"""Arrays in place of files, the lazy functions, and running a finished run again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
from dask import config

import roadfield
from roadfield import InputError
from tests.cluster.sameness import assert_same
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, WEST, Site, lengths, photograph, road_frame

SHOWN = [*RING, *NEW_STREETS]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site.showing(tmp_path_factory.mktemp("arrays"), SHOWN, image=photograph(SHOWN, (300, 400)), noise=1)


@pytest.fixture(scope="module")
def from_files(site):
    return site.update(RING)


def counted(path, chunk):
    """Return the file as a lazy array, and a list that gains an entry for each chunk that is computed."""
    array = rioxarray.open_rasterio(path).load().chunk({"x": chunk, "y": chunk})
    computed = []

    def noting(block):
        computed.append(block.shape)
        return block

    return array.copy(data=array.data.map_blocks(noting, meta=array.data._meta, name=f"noted-{path}")), computed


def test_a_probability_may_be_arrays_or_an_earlier_mosaic(site, from_files):
    array = rioxarray.open_rasterio(site.probability).load()
    assert_same(site.update(RING, "halves", probability=[array[:, :, :200], array[:, :, 200:]]), from_files)
    assert lengths(site.update(RING, "again", probability=Path(from_files.path, "mosaic.zarr"))) == lengths(from_files)


def test_a_mask_may_be_an_array_and_an_area_a_frame(site):
    hiding = rioxarray.open_rasterio(site.probability).load() * 0
    hiding[:, 130:170, 240:330] = 1
    area = gpd.GeoDataFrame(geometry=[shapely.box(WEST + 180, NORTH - 300, WEST + 400, NORTH)], crs=CRS).to_crs(4326)
    result = site.update(RING, "masked", mask=hiding.astype("uint8"), aoi=area)
    assert result.run["plan"]["area_km2"] < 0.08
    assert lengths(result)["added"] == pytest.approx(220, abs=25)


def test_a_plan_computes_only_what_its_area_needs(tmp_path):
    image, computed = counted(Site.showing(tmp_path, [], (1200, 1200)).scene, 200)
    area = shapely.box(WEST + 500, NORTH - 700, WEST + 700, NORTH - 500)
    with config.set(scheduler="synchronous"):
        assert roadfield.plan(image, aoi=area, crs=CRS, workers=0).area_km2 == pytest.approx(0.04, rel=0.1)
    assert 0 < len(computed) <= 4


def test_solve_on_chunks_gives_a_runs_mask(site, from_files):
    probability = from_files.mosaic["probability"].chunk(128)
    tuning = from_files.run["parameters"]["tuning"]
    solved = roadfield.solve(np.log(probability / (1 - probability)), road_frame(RING), tuning=tuning)
    assert solved["mask"].chunks == probability.chunks
    assert solved.rio.crs == CRS
    assert np.array_equal(solved["mask"], from_files.mosaic["mask"])
    assert solved["mask"].sum() > 8000


def test_likelihood_is_lazy_and_gives_a_runs_probability(town, network_model, tmp_path):
    options = {"model": network_model, "passes": 1}
    run = roadfield.extract(town.scene, tmp_path, workers=0, progress=False, find_clouds=False, **options)
    image, computed = counted(town.scene, 128)
    with config.set(scheduler="synchronous"):
        log_odds = roadfield.likelihood(image, tile=256, **options)
        assert computed == []
        assert np.allclose(1 / (1 + np.exp(-log_odds.values)), run.mosaic["probability"], atol=1e-3, equal_nan=True)
    assert log_odds.rio.transform() == run.mosaic.rio.transform()


def test_solve_refuses_degrees(from_files):
    with pytest.raises(InputError, match="true metre"):
        roadfield.solve(from_files.mosaic["probability"].rio.reproject(4326))


def test_a_finished_run_is_returned_only_for_the_same_inputs(site, from_files):
    written = Path(from_files.path, "run.json").stat().st_mtime_ns
    assert site.update(RING, exist_ok=True).run == from_files.run
    with pytest.raises(InputError, match="finished run with a different map"):
        site.update(RING[1:], exist_ok=True)
    assert Path(from_files.path, "run.json").stat().st_mtime_ns == written
