"""The vector stages give one result however the scene is partitioned, and resume."""

import gc

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import roadfield
from cluster.stages.vectors import tracing
from roadgraph.profiles import Rasters
from tests.drawing import RING, Site, lengths, log_odds_of, parts_of, road_frame, street_grid

SHAPE = (700, 700)
# Streets run along the partitions' edges, at 256 and 512, and cross at their corners.
STREETS = street_grid((30, 140, 256, 390, 512, 670))


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    """A town with a shaded gap, and a map that lacks an estate and a link, and has a closed and a misplaced road."""
    log_odds = log_odds_of(STREETS, SHAPE, noise=1.0)
    log_odds[246:266, 380:400] = np.minimum(log_odds[246:266, 380:400], -1)
    site = Site.showing(tmp_path_factory.mktemp("aged"), [], SHAPE, log_odds)
    old = [each for each in STREETS if not (np.mean(each, axis=0) > 256).all() or 670 in np.mean(each, axis=0)]
    old.remove([(140, 140), (140, 256)])
    old.remove([(512, 140), (512, 256)])
    old += [[(512, 140), (526, 170), (526, 226), (512, 256)], [(140, 390), (256, 512)]]
    frame = road_frame(old, highway=["residential", "service"] * (len(old) // 2) + ["service"] * (len(old) % 2))
    return site, frame, site.update(frame, "whole", method="threshold", tile=1024)


def assert_same_layers(result, expected):
    for layer in ("roads", "changes"):
        pd.testing.assert_frame_equal(getattr(result, layer).to_wkb(), getattr(expected, layer).to_wkb())


def test_the_partitions_change_nothing(aged):
    site, old, whole = aged
    assert min(lengths(whole)[kind] for kind in ("added", "removed", "moved")) > 100
    assert parts_of(whole.roads) == 1
    parted = site.update(old, "parted", method="threshold", tile=128)
    assert_same_layers(parted, whole)
    for table in ("edges", "nodes"):
        one, many = (gpd.read_parquet(f"{each.path}/network/{table}").sort_values("id") for each in (whole, parted))
        assert one.to_wkb().to_numpy().tolist() == many.to_wkb().to_numpy().tolist()


def test_a_junction_of_new_roads_is_one_though_an_arm_lies_in_another_partition(site):
    whole, parted = (site.update(RING, f"junction-{tile}", method="threshold", tile=tile) for tile in (512, 128))
    assert len(whole.changes) == 3
    assert_same_layers(parted, whole)


def test_a_run_that_stops_in_a_vector_stage_redoes_no_finished_partition(aged, monkeypatch):
    site, old, whole = aged
    close_gaps = tracing._close_gaps
    cells = []

    def stopping(shared, cell):
        cells.append(cell)
        if len(cells) == 5:
            raise KeyboardInterrupt
        return close_gaps(shared, cell)

    monkeypatch.setattr(tracing, "_close_gaps", stopping)
    with pytest.raises(KeyboardInterrupt):
        site.update(old, "stopped", method="threshold", tile=128)
    result = site.update(old, "stopped", method="threshold", tile=128)
    assert (len(cells), len(set(cells))) == (10, 9)
    assert [result.run["work"].get(stage, {"items": 0})["items"] for stage in ("node", "judge", "trace")] == [0, 0, 0]
    assert_same_layers(result, whole)


def test_roads_far_from_the_imagery_are_passed_through_and_not_listed(site):
    far = [[(x, 50_000), (x, 50_200)] for x in range(0, 5000, 100)]
    result = site.update([[(40, 40), (360, 40)], *far], method="threshold")
    assert set(result.changes["change"]) == {"added"}
    assert result.roads.geometry[1:51].geom_equals_exact(road_frame(far).geometry, 0, align=False).all()
    assert len(gpd.read_parquet(f"{result.path}/network/edges")) == 1


def test_a_map_that_is_refused_leaves_an_earlier_run_as_it_was(tmp_path):
    site = Site.showing(tmp_path, [[(0, 50), (400, 50)]], unseen=np.s_[150:, :])
    before = site.update([[(0, 50), (400, 50)]], method="threshold").roads
    for out in ("out", "new"):
        with pytest.raises(roadfield.InputError, match="no imagery under the roads"):
            site.update([[(0, 250), (400, 250)]], out, overwrite=True)
    assert roadfield.open(tmp_path / "out").roads.equals(before)
    assert not (tmp_path / "out/.roadfield").exists()
    assert not (tmp_path / "new").exists()


def test_a_task_frees_its_rasters_without_the_garbage_collector(site, old_map):
    """The collector runs by the count of objects, and so lets the arrays of many partitions pile up."""
    gc.collect()
    gc.disable()
    try:
        site.update(old_map)
        assert not [each for each in gc.get_objects() if type(each) is Rasters]
    finally:
        gc.enable()


def test_the_rate_of_change_counts_every_network_that_crosses_partitions(tmp_path):
    old = [[(x, 20), (x, 680)] for x in (100, 400, 670)]
    links = [[(100, 100), (400, 100)], [(400, 600), (670, 600)]]
    site = Site.showing(tmp_path, old + links, SHAPE)
    whole, parted = (site.update(old, f"rate-{tile}", method="threshold", tile=tile) for tile in (1024, 128))
    assert len(whole.changes) == 2
    assert parted.run["decisions"] == whole.run["decisions"]
