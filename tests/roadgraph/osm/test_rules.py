"""OpenStreetMap's own rules, which its validators and its API hold an edit to."""

import numpy as np
import pytest
import shapely

from roadgraph.osm import draft
from tests.drawing import on_ground
from tests.roadgraph.applying.editing import LADDER, added, moved, removed
from tests.roadgraph.osm.extracts import ROAD, Drawing, after_osmium, blocks, export_of, needs_osmium
from tests.roadgraph.osm.test_export import BOWED, RUNG, WAYS

pytestmark = needs_osmium

STREET = [(50, 0), (50, 100)]
ACROSS = [(20, 50), (80, 50)]


def new_ways(data):
    return sorted((number for number in data.ways if number < 0), reverse=True)


@pytest.mark.parametrize(
    ("tags", "at_the_node"),
    [
        ({"railway": "rail"}, {"railway": "level_crossing"}),
        ({"highway": "footway"}, {}),
        ({"waterway": "stream"}, {"ford": "yes"}),
    ],
)
def test_a_way_that_is_crossed_on_the_level_shares_a_node(edit, tags, at_the_node):
    new, _, _ = edit(Drawing(WAYS | {6: (ACROSS, tags)}), added(STREET, crossing="level"))

    [node] = set(new.ways[6]) & set(new.ways[new_ways(new)[0]])
    assert new.course(6) == [(20, 50), (50, 50), (80, 50)]
    assert new.tags("n", node) == at_the_node


def test_a_river_is_bridged_and_a_footbridge_is_not_joined(edit):
    footbridge = [(20, 80), (80, 80)], {"highway": "footway", "bridge": "yes", "layer": "1"}
    span = shapely.MultiLineString([on_ground([(50, 40), (50, 60)])])
    drawing = Drawing(WAYS | {6: (ACROSS, {"waterway": "river"}), 7: footbridge})
    new, differing, _ = edit(drawing, added(STREET, crossing="over", span=span))

    assert not differing & {("w", 6), ("w", 7)}
    assert [new.tags("w", way).get("bridge") for way in new_ways(new)] == [None, "yes", None]
    assert new.course(new_ways(new)[1]) == [(50, 40), (50, 60)]


def test_a_way_into_a_building_is_flagged(edit):
    house = [(40, 40), (60, 40), (60, 60), (40, 60), (40, 40)], {"building": "yes"}
    new, _, export = edit(Drawing(WAYS | {6: house}), added(STREET))

    assert "fixme" in new.tags("w", new_ways(new)[0])
    assert "the building of way 6" in export.warnings[0]


def test_a_move_takes_its_level_crossing_along_the_track_and_leaves_what_is_no_road(edit):
    marks = {(100, 50): {"railway": "level_crossing"}, (100, 25): {"man_made": "survey_point"}}
    ways = WAYS | {4: (RUNG, ROAD | {"length": "100"}), 6: ([(60, 50), (100, 50), (140, 50)], {"railway": "rail"})}
    drawing = Drawing(ways, marks)
    new, _, _ = edit(drawing, moved(RUNG, BOWED))

    [crossing] = set(new.ways[4]) & set(new.ways[6])
    assert (new.nodes[crossing], new.tags("n", crossing)) == ((110, 50), {"railway": "level_crossing"})
    assert {y for _, y in new.course(6)} == {50}
    assert new.tags("n", drawing.node[100, 50]) == {}
    assert new.nodes[drawing.node[100, 25]] == (100, 25)
    assert (100, 25) not in new.course(4)
    assert new.tags("w", 4) == ROAD


def test_a_road_that_is_a_boundary_is_not_moved(edit):
    _, differing, export = edit(Drawing(WAYS, relations={9: [("w", 4)]}, relation_type="boundary"), moved(RUNG, BOWED))

    assert not differing
    assert "way 4 is a side of the area in relation 9" in export.warnings[0]


def test_a_new_junction_takes_over_no_gate_and_a_dead_end_that_goes_on_is_none(edit):
    stub = [(200, 100), (250, 100)], ROAD
    drawing = Drawing(WAYS | {6: stub}, {(100, 50): {"barrier": "gate"}, (250, 100): {"noexit": "yes"}})
    new, _, _ = edit(drawing, added([(0, 50), (100, 50)]), added([(250, 100), (300, 100)]))

    side_street = new.ways[new_ways(new)[0]]
    assert drawing.node[100, 50] not in side_street
    assert side_street[-1] in new.ways[4]
    assert new.tags("n", drawing.node[250, 100]) == {}


def test_the_marks_of_a_road_that_has_gone_go_with_it(edit):
    marks = {(100, 25): {"highway": "stop"}, (100, 50): {"railway": "level_crossing"}, (100, 75): {"amenity": "bench"}}
    drawing = Drawing(WAYS | {6: ([(60, 50), (100, 50), (140, 50)], {"railway": "rail"})}, marks)
    new, _, _ = edit(drawing, removed(RUNG))

    assert drawing.node[100, 25] not in new.nodes
    assert new.tags("n", drawing.node[100, 50]) == {}
    assert new.tags("n", drawing.node[100, 75]) == {"amenity": "bench"}


def test_carriageways_inherit_the_tags_that_still_hold(edit):
    tags = {"highway": "primary", "name": "Avenue", "lanes": "4", "maxspeed:forward": "50"}
    lines = shapely.MultiLineString([on_ground([(110, 100), (110, 0)]), on_ground([(90, 0), (90, 100)])])
    change = {"change": "rebuilt", "form": "carriageways", "geometry": lines, "old": on_ground(RUNG)}
    new, _, _ = edit(Drawing(WAYS | {4: (RUNG, tags)}), change)

    assert 4 not in new.ways
    assert [new.tags("w", way) for way in new_ways(new)] == [
        {"highway": "primary", "name": "Avenue", "oneway": "yes"}
    ] * 2


def test_no_way_has_too_many_nodes(edit):
    long_way = [(x, -50) for x in np.linspace(0, 1999, 2000).tolist()]
    new, _, _ = edit(Drawing(WAYS | {6: (long_way, ROAD)}), added([(50.5, -50), (50.5, 0)]))

    assert max(map(len, new.ways.values())) <= 2000
    assert sum(len(new.ways[way]) - 1 for way in new.ways if new.course(way)[-1][1] == -50) == 2000


def test_too_many_edits_for_one_changeset_are_parted(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "MOST_ELEMENTS", 6)
    extract = Drawing(WAYS).write(tmp_path / "old.osm.pbf")
    export = export_of(extract, added([(0, 50), (-50, 50)]), added([(200, 50), (250, 50)]), removed(LADDER[3]))

    uploads = export.uploads()
    assert len(uploads) > 1
    for upload in uploads:
        assert sum(map(len, blocks(upload).values())) <= 6
        after_osmium(extract, upload)
    assert sum(len(each) for upload in uploads for each in blocks(upload).values()) == sum(
        map(len, blocks(export.osm_change()).values())
    )


def test_a_side_road_that_only_rested_on_a_moved_one_shares_its_node(edit):
    move = moved([*RUNG[:3], (100, 60)], [*BOWED[:2], (110, 60)])
    new, _, _ = edit(Drawing(WAYS | {6: ([(40, 60), (100, 60)], ROAD)}), move)

    assert len(set(new.nodes.values())) == len(new.nodes)
    assert new.ways[6][-1] in new.ways[4]
