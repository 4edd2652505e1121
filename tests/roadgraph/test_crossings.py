"""Whether a new road meets what it crosses."""

import geopandas as gpd
import pytest

import roadfield
from tests.drawing import RING, Site, photograph, road_frame
from tests.roadgraph.applying.editing import places

ACROSS = [(40, 150), (360, 150)]
STREET = [(200, 40), (200, 260)]


def run(folder, crossed_tags, **options):
    shown = [*RING, STREET, *[ACROSS] * ("waterway" not in crossed_tags)]
    site = Site.showing(folder, shown, image=photograph(shown, (300, 400)))
    old = road_frame([*RING, ACROSS], highway="residential", bridge=None, tunnel=None, layer=None, waterway=None)
    for key, value in crossed_tags.items():
        old.loc[4, key] = value
    return site.update(old, **options)


def shares_a_vertex(roads):
    return bool(set(places(roads.geometry[4])) & set(places(roads.geometry[5:])))


@pytest.mark.parametrize(
    ("tags", "crossing", "bridges"),
    [
        ({}, "level", 0),
        ({"bridge": "yes", "layer": "1"}, "under", 0),
        ({"highway": None, "waterway": "river"}, "over", 1),
    ],
)
def test_the_crossing_is_told_and_obeyed(tmp_path, tags, crossing, bridges):
    result = run(tmp_path, tags)

    [change] = result.changes.query("change == 'added'").itertuples()
    assert (change.crossing, change.check_crossing) == (crossing, False)
    assert shares_a_vertex(result.roads) == (crossing == "level")
    assert (result.roads[5:]["bridge"] == "yes").sum() == bridges
    assert result.roads[5:]["tunnel"].isna().all()


def test_apply_obeys_the_field_as_a_reviewer_left_it(tmp_path):
    result = run(tmp_path, {})
    result.changes.assign(crossing="over").to_file(tmp_path / "out" / "roads.gpkg", layer="changes")

    roads = roadfield.apply(tmp_path / "out")
    assert not shares_a_vertex(roads)
    [bridge] = roads.query("bridge == 'yes'").itertuples()
    assert bridge.layer == "1"
    assert bridge.geometry.crosses(roads.geometry[4])


def test_a_road_that_meets_a_street_and_bridges_a_river_is_two_changes(tmp_path):
    river = gpd.GeoDataFrame(road_frame([[(0, 220), (400, 220)]], waterway="river"))
    changes = run(tmp_path, {}, context=river).changes

    assert sorted(changes["crossing"]) == ["level", "over"]
    assert changes["length_m"].sum() == pytest.approx(220, abs=1)
