"""Tunnels, bridges and motorways, which only the map's attributes can tell from other roads."""

import numpy as np
import pytest
import shapely

from cluster.job import Job
from cluster.runner import Runner
from cluster.settings import Settings
from cluster.stages.vectors.network import store_network
from cluster.stages.vectors.partitions import Partitions
from roadgraph.graph.placing import map_in_memory
from tests.drawing import RING, Site, log_odds_of, on_ground, parts_of, road_frame
from tiler.files import Files

SHAPE = (300, 400)
ACROSS = [(0, 150), (400, 150)]
STREET = [(200, 40), (200, 260)]
SIDES = [[(0, 40), (400, 40)], [(0, 260), (400, 260)]]
TUNNEL = [(40, 40), (360, 260)]


def with_motorway(*carriageways):
    return road_frame([*SIDES, *carriageways], highway=["residential"] * 2 + ["motorway"] * len(carriageways))


def added(result):
    return result.changes.query("change == 'added'")


def test_a_tunnel_stays_where_another_road_would_go(tmp_path):
    site = Site.showing(tmp_path, RING)
    assert site.update([*RING, TUNNEL], "untagged").changes["change"].tolist() == ["removed"]
    result = site.update(road_frame([*RING, TUNNEL], tunnel=[None] * 4 + ["yes"]))
    assert result.changes[["change", "confidence", "reason"]].values.tolist() == [
        ["unverified", 0, "in a tunnel or covered"]
    ]
    assert len(result.roads) == 5
    assert result.run["self_check"]["agreement"] > 0.99


def test_a_tunnel_is_not_taught_as_road(tmp_path):
    site = Site.showing(tmp_path, RING)
    old = road_frame([*RING, TUNNEL], tunnel=[0, 0, 0, 0, 1])
    job = Job.of([str(site.scene)], old, Settings())
    stored = store_network(Partitions(Runner(None), Files(str(tmp_path / "work")), 256), job, job.road_map).roads
    for roads in (stored, map_in_memory(job.road_map, job.scene.grid, job.scene.windows)[0]):
        assert shapely.length(roads.near(job.scene.grid.window)).sum() == pytest.approx(old.length[:4].sum())
    with pytest.warns(UserWarning, match="has no road in the open on the scene.*check its fields for tunnels"):
        site.update(old.assign(tunnel=1), probability=None, steps=1)


@pytest.mark.parametrize("skew", [0, 60, 110])
@pytest.mark.parametrize("rows", [[150], [144, 156], [138, 162], [130, 170]])
def test_a_new_street_crosses_a_motorway_without_a_junction(tmp_path, rows, skew):
    carriageways = [[(0, row), (400, row)] for row in rows]
    street = [(200 - skew, 40), (200 + skew, 260)]
    old = with_motorway(*carriageways)
    result = Site.showing(tmp_path, [*SIDES, *carriageways, street], noise=0.3).update(old, tile=150)
    [line] = added(result).geometry
    assert line.hausdorff_distance(on_ground(street)) < 5
    assert parts_of(result.roads) == 1 + len(rows)
    assert result.roads.geometry[2 : len(old)].geom_equals_exact(old.geometry[2:], 0).all()


@pytest.mark.parametrize("skew", [0, 110])
def test_a_street_across_a_wide_median_is_added_once(tmp_path, skew):
    old = [*SIDES, [(0, 130), (400, 130)], [(0, 170), (400, 170)]]
    result = Site.showing(tmp_path, [*old, [(200 - skew, 40), (200 + skew, 260)]], noise=0.3).update(old)
    assert (added(result)["crossing"].tolist(), parts_of(result.roads)) == (["level"], 1)
    assert added(result).length.sum() == pytest.approx(np.hypot(2 * skew, 220), abs=3)


def test_it_joins_an_ordinary_road_there(tmp_path):
    result = Site.showing(tmp_path, [*SIDES, ACROSS, STREET]).update(with_motorway(ACROSS).assign(highway="primary"))
    assert (added(result)["crossing"].tolist(), parts_of(result.roads)) == (["level"], 1)


def test_it_crosses_where_the_motorway_shades_it(tmp_path):
    visible = [[(200, 40), (200, 134)], [(200, 166), (200, 260)]]
    log_odds = np.maximum(log_odds_of([*SIDES, ACROSS, *visible], SHAPE), np.minimum(log_odds_of([STREET], SHAPE), -3))
    result = Site.showing(tmp_path, [], log_odds=log_odds).update(with_motorway(ACROSS))
    assert (len(added(result)), parts_of(result.roads)) == (1, 2)


@pytest.mark.parametrize("end", [150, 132])
def test_a_street_that_the_motorway_cuts_off_stops_short(tmp_path, end):
    result = Site.showing(tmp_path, [*SIDES, ACROSS, [(200, 40), (200, end)]]).update(with_motorway(ACROSS))
    [line] = added(result).geometry
    assert line.length == pytest.approx(min(end, 145) - 40, abs=3)
    assert parts_of(result.roads) == 3


def test_a_ramp_joins_it(tmp_path):
    ramp = [(100, 40), (110, 100), (150, 125), (260, 150)]
    result = Site.showing(tmp_path, [*SIDES, ACROSS, ramp]).update(with_motorway(ACROSS))
    assert (len(added(result)), parts_of(result.roads)) == (1, 2)


@pytest.mark.parametrize(("bridge_ends", "parts"), [(260, 2), (200, 1)])
def test_a_street_passes_under_a_bridge_but_joins_at_its_end(tmp_path, bridge_ends, parts):
    stretches = [[(0, 150), (140, 150)], [(140, 150), (bridge_ends, 150)], [(bridge_ends, 150), (400, 150)]]
    old = road_frame([*SIDES, *stretches], bridge=["F", "F", "F", "T", "F"])
    assert parts_of(Site.showing(tmp_path, [*SIDES, ACROSS, STREET]).update(old).roads) == parts
