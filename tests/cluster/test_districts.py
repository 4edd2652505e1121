"""A network that is too large for one task is divided among districts, and nobody can tell where."""

import numpy as np
import pytest
import shapely

from cluster.stages.vectors import adding, districts, tracing
from tests.cluster.test_partitions import assert_same_layers
from tests.drawing import Site, log_odds_of, parts_of, street_grid

SHAPE = (760, 760)
# Streets run along the districts' edges, at 256 and 512, and cross at their corners.
GRID = street_grid((30, 140, 256, 390, 512, 620))
# It has no junction, and passes through districts in which it does not start.
BYPASS = [(620, 30), (720, 120), (730, 620), (630, 725), (120, 720), (30, 620)]
OLD = [[(30, 30), (30, 620)]]


@pytest.fixture
def divide(monkeypatch):
    def from_now_on():
        for name, value in {"MOST_LINKS": 2000, "_DISTRICT": 256, "_BLOCK": 128, "_CELL": 24}.items():
            monkeypatch.setattr(districts, name, value)

    return from_now_on


def town(folder, seed):
    """With seed 0 the streets are straight. With another, each junction is pushed aside."""
    rng = np.random.default_rng(seed)
    corners = {
        corner: corner + rng.uniform(-12, 12, 2) * (seed > 0) * (corner[0] > 30) for street in GRID for corner in street
    }
    streets = [[corners.get(point, point) for point in street] for street in [*GRID, BYPASS]]
    return Site.showing(folder, [], SHAPE, log_odds_of(streets, SHAPE, noise=1.0, seed=seed))


def nodes_of(result):
    return len(np.unique(shapely.get_coordinates(result.roads.boundary), axis=0))


def run(site, old, out, tile=512):
    options = {"method": "threshold", "tile": tile}
    return site.update(old, out, **options) if old else site.extract(out, **options)


@pytest.mark.parametrize(("seed", "old"), [(0, None), (1, OLD)])
def test_districts_draw_the_network_that_one_task_would(tmp_path, divide, seed, old):
    site = town(tmp_path, seed)
    whole = run(site, old, "whole")
    divide()
    divided = run(site, old, "divided")
    assert divided.run["work"]["select"]["items"] >= 18
    assert parts_of(divided.roads) == parts_of(whole.roads) == 1
    assert len(divided.changes) == len(whole.changes) > 40
    assert nodes_of(divided) == nodes_of(whole)
    assert divided.roads.length.sum() == pytest.approx(whole.roads.length.sum(), rel=1e-3)
    assert shapely.hausdorff_distance(divided.roads.union_all(), whole.roads.union_all()) < 1.5


def test_the_partitions_change_nothing_in_a_divided_network(tmp_path, divide):
    site = town(tmp_path, 3)
    divide()
    assert_same_layers(run(site, None, "small", tile=150), run(site, None, "large", tile=1024))


def test_no_task_cleans_scores_or_draws_a_whole_network(tmp_path, divide, monkeypatch):
    seen = []

    def counted(task):
        def counting(shared, excerpt, name):
            seen.append(len(excerpt.skeleton.links))
            return task(shared, excerpt, name)

        return counting

    for module, name in ((tracing, "_clean"), (tracing, "_score"), (adding, "_draw")):
        monkeypatch.setattr(module, name, counted(getattr(module, name)))
    site = Site.showing(tmp_path, street_grid(range(20, 760, 60)), SHAPE)
    divide()
    metres = run(site, None, "out").roads.length.sum()
    assert metres > 18_000
    # The middle one of nine districts sees the most.
    assert max(seen) < 0.6 * metres


def test_a_run_that_stops_in_a_district_and_loses_a_file_resumes(tmp_path, divide, monkeypatch):
    site = town(tmp_path, 4)
    divide()
    expected = run(site, OLD, "expected")

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(adding, "_draw_district", stop)
        with pytest.raises(KeyboardInterrupt):
            run(site, OLD, "stopped")
    min((tmp_path / "stopped").glob("**/districts/pruned/*/*")).unlink()
    assert_same_layers(run(site, OLD, "stopped"), expected)


def test_two_districts_that_draw_a_junction_a_little_apart_meet_at_one_point(tmp_path, divide, monkeypatch):
    """Among short blocks a district sees little beyond its edge, and a straight street is faired as a whole."""
    streets, shape = street_grid(range(176, 340, 32)), (360, 360)
    site = Site.showing(tmp_path, streets, shape, noise=1.5)
    divide()
    monkeypatch.setattr(districts, "MOST_LINKS", 500)
    monkeypatch.setattr(districts, "_CELL", 8)
    welded = run(site, None, "welded")
    monkeypatch.setattr(adding, "welded", lambda roads: roads)
    apart = run(site, None, "apart")
    corners = 4
    assert nodes_of(welded) == 6 * 6 - corners < nodes_of(apart)
