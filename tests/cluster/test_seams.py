import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import roadfield
from cluster.stages import solving
from tests.cluster.sameness import assert_same, assert_seamless
from tests.drawing import Site


def tangle(folder, shape, seed):
    """Roads at any angle, under noise that leaves the prior much to decide."""
    polylines = (np.random.default_rng(seed).uniform(0, 1, (5, 3, 2)) * shape[::-1]).tolist()
    return Site.showing(folder, polylines, shape, noise=2, seed=seed)


@settings(max_examples=8)
@given(height=st.integers(1, 220), width=st.integers(1, 220), tile=st.integers(24, 130), seed=st.integers(0, 99))
@example(height=100, width=130, tile=16, seed=0)
def test_tiles_of_any_size_give_the_untiled_result(tmp_path_factory, height, width, tile, seed):
    site = tangle(tmp_path_factory.mktemp("seams"), (height, width), seed)
    assert_seamless(site.extract("tiled", tile=tile), site.extract("whole", tile=256))


def test_it_is_the_repairs_that_remove_the_seams(tmp_path, monkeypatch):
    site = tangle(tmp_path, (300, 300), 1)
    tuning = {"theta": 12, "straightness": 1.2}
    whole, tiled = (site.extract(str(tile), tile=tile, tuning=tuning) for tile in (512, 64))
    first, *_, last = tiled.run["seams"]["rounds"]
    assert first["halo"] == np.ceil(2 * max(tiled.run["parameters"]["prior"][name] for name in ("d", "d2")))
    assert first["differing_pixels"] > 0 == last["differing_pixels"]
    assert_seamless(tiled, whole)
    monkeypatch.setattr(solving, "_MOST_REPAIRS", 0)
    unrepaired = site.extract("unrepaired", tile=64, tuning=tuning)
    assert unrepaired.run["seams"]["unresolved_pixels"] > 0
    assert (unrepaired.mosaic["mask"] != whole.mosaic["mask"]).sum() > 1


@pytest.mark.xdist_group("network")
def test_with_a_network_neither_tiles_nor_workers_change_the_result(town, network_model, tmp_path):
    def run(tile, workers):
        out = tmp_path / f"{tile}-{workers}"
        return roadfield.update(town.scene, town.old_map, out, model=network_model, tile=tile, workers=workers)

    whole = run(1024, 0)
    tiled = run(330, 0)
    assert_seamless(tiled, whole)
    assert_same(run(330, 2), tiled)
    found = roadfield.evaluate(whole, town.truth, town.old_map).figures
    assert min(found["new_quality"], found["stale_removed"], found["kept"], found["apls_gain"]) > 0.8
    assert whole.run["self_check"]["held_out_completeness"] > 0.8


def test_seams_need_no_task_of_their_own_and_a_resumed_run_finds_the_same(tmp_path, monkeypatch):
    site = tangle(tmp_path, (200, 200), 1)
    options = {"tile": 64, "tuning": {"theta": 12, "straightness": 1.2}}
    plain = site.extract("plain", **options)
    assert len(plain.run["seams"]["rounds"]) > 1
    assert "seams" not in plain.run["seconds"]

    solve_tile = solving._solve_tile
    calls = itertools.count()

    def stop_in_the_repairs(*arguments):
        if next(calls) == 16 + 1:
            raise KeyboardInterrupt
        return solve_tile(*arguments)

    monkeypatch.setattr(solving, "_solve_tile", stop_in_the_repairs)
    with pytest.raises(KeyboardInterrupt):
        site.extract(**options)
    resumed = site.extract(**options)
    assert resumed.run["seams"] == plain.run["seams"]
    assert_same(resumed, plain)
