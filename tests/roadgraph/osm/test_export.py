import base64
import json
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadgraph.osm.export import OsmExport
from roadgraph.osm.maproulette import task_lines
from tests.drawing import road_frame
from tests.roadgraph.applying.editing import LADDER, added, applied_to, courses, moved, removed, stored
from tests.roadgraph.applying.test_edits import ANY_CHANGES
from tests.roadgraph.osm.extracts import ROAD, Drawing, after_osmium, blocks, export_of, needs_osmium

pytestmark = needs_osmium

TAGS = ROAD | {"name": 'Rue "A" <&> é', "maxspeed": "30", "note": "two\nlines"}
RUNG = [(100, 0), (100, 25), (100, 50), (100, 75), (100, 100)]
WAYS = {number: (polyline, TAGS) for number, polyline in enumerate([*LADDER[:3], RUNG, LADDER[4]], 1)}
BOWED = [(100, 0), (110, 10), (110, 90), (100, 100)]


def test_a_new_way_shares_real_nodes_and_only_a_way_that_gains_one_is_modified(edit):
    drawing = Drawing(WAYS)
    new, differing, export = edit(drawing, added([(50, 0), (50, 50), (100, 50)], rf_class="service", name="Mews"))
    way = min(new.ways)
    assert differing == {("w", 1)}
    assert new.course(1) == [(0, 0), (50, 0), (100, 0), (200, 0)]
    assert (new.text["w", 1][0], new.tags("w", 1)) == (3, TAGS)
    assert new.ways[way][::2] == [new.ways[1][1], drawing.node[100, 50]]
    assert new.tags("w", way) == {"highway": "service", "est_width": "7", "name": "Mews"}
    assert blocks(export.osm_change()) == {"create": [("n", -1), ("n", -2), ("w", -3)], "modify": [("w", 1)]}
    assert not export.warnings


def test_a_moved_junction_moves_its_node_and_leaves_the_ways_alone(edit):
    drawing = Drawing(WAYS | {6: ([(200, 0), (230, -30)], {"highway": "footway"})})
    new, differing, _ = edit(drawing, moved(LADDER[4], [(208, 0), (200, 100)]))
    assert differing == {("n", drawing.node[200, 0])}
    assert new.course(6) == [(208, 0), (230, -30)]


def test_a_moved_way_takes_its_signals_and_paths_along_and_leaves_a_field_behind(edit):
    path = ([(100, 50), (150, 50)], {"highway": "footway"})
    field = ([(100, 75), (60, 75), (60, 90), (100, 75)], {"landuse": "grass"})
    drawing = Drawing(WAYS | {6: path, 7: field}, node_tags={(100, 25): {"highway": "traffic_signals"}})
    new, differing, _ = edit(drawing, moved(RUNG, BOWED))
    signals = drawing.node[100, 25]
    crossing = drawing.node[100, 50]
    assert differing == {("w", 4), ("n", signals), ("n", crossing)}
    assert new.course(4) == [(100, 0), (110, 10), (110, 22.9), (110, 50), (110, 90), (100, 100)]
    assert new.ways[4][2:4] == [signals, crossing]
    assert new.tags("n", signals) == {"highway": "traffic_signals"}


def test_a_moved_ways_plain_nodes_are_used_again(edit):
    drawing = Drawing(WAYS)
    new, _, export = edit(drawing, moved(RUNG, BOWED))
    assert new.course(4) == BOWED
    assert blocks(export.osm_change()) == {
        "modify": [("n", drawing.node[100, 25]), ("n", drawing.node[100, 75]), ("w", 4)],
        "delete": [("n", drawing.node[100, 50])],
    }


def test_a_deleted_way_takes_only_the_nodes_that_nothing_else_needs(edit):
    field = ([(100, 75), (60, 75), (60, 90), (100, 75)], {"landuse": "grass"})
    drawing = Drawing(WAYS | {7: field}, node_tags={(100, 25): {"tourism": "viewpoint"}})
    new, differing, export = edit(drawing, removed(RUNG))
    assert blocks(export.osm_change()) == {"delete": [("w", 4), ("n", drawing.node[100, 50])]}
    assert (4 in new.ways, len(differing)) == (False, 2)


def test_a_way_that_loses_its_middle_is_split_and_the_longer_piece_keeps_the_id(edit):
    new, *_ = edit(Drawing(WAYS), removed([(100, 10), (100, 25), (100, 40)]))
    assert new.course(4) == [(100, 40), *RUNG[2:]]
    assert (new.course(min(new.ways)), new.tags("w", min(new.ways))) == ([(100, 0), (100, 10)], TAGS)


@pytest.mark.parametrize(
    ("drawing", "options", "cause"),
    [
        (Drawing(WAYS, relations={9: [("w", 1), ("w", 4)]}), {}, "way 4 is in relation 9"),
        (Drawing(WAYS, relations={9: [("n", (100, 50))]}), {}, "of way 4 is in relation 9"),
        (Drawing(WAYS | {6: ([(100, 50), (150, 50)], {"highway": "steps"})}), {}, "way 6 leads to way 4"),
        (Drawing(WAYS | {4: ([*RUNG, (100, 900)], ROAD)}), {"outside": [(100, 900)]}, "outside the extract"),
    ],
)
def test_a_removal_that_would_break_something_is_named_and_not_made(edit, drawing, options, cause):
    _, differing, export = edit(drawing, removed(RUNG), added([(50, 0), (50, -50)]), **options)
    assert differing == {("w", 1)}
    assert [cause in each and each.startswith("c0 ") for each in export.warnings] == [True]
    assert export.left_out == [0]


def test_a_way_that_leaves_the_extract_keeps_the_nodes_outside(edit):
    drawing = Drawing(WAYS | {1: ([(-900, 0), *LADDER[0], (900, 0), (200, -50), (100, -50)], ROAD)})
    new, *_ = edit(drawing, added([(150, 0), (150, -50)]), outside=[(-900, 0), (900, 0)])
    old = [drawing.node[place] for place in drawing.ways[1][0]]
    assert new.ways[1] == [*old[:3], -2, *old[3:6], -1, old[6]]


def test_an_extract_without_versions_is_warned_of(edit):
    new, _, export = edit(Drawing(WAYS), added([(50, 0), (50, 100)]), versions=False)
    assert "no versions" in export.warnings[0]
    assert (50, 0) in new.course(1)


def test_new_ids_avoid_those_of_an_editors_unsaved_objects(tmp_path):
    extract = Drawing(WAYS).write(tmp_path / "old.osm")
    extract.write_text(extract.read_text().replace('"12000000001"', '"-7"'))
    export = export_of(extract, added([(50, 0), (50, 100)]))
    assert blocks(export.osm_change())["create"] == [("n", -8), ("n", -9), ("w", -10)]
    assert ElementTree.fromstring(export.editor_file()).find("node[@id='-7']").get("action") == "modify"


def test_the_editors_file_marks_the_edits_among_whole_ways(tmp_path):
    drawing = Drawing(WAYS)
    export = export_of(drawing.write(tmp_path / "old.osm"), added([(50, 0), (0, 100)]), removed(RUNG))
    root = ElementTree.fromstring(export.editor_file())
    ways = {int(way.get("id")): (way.get("action"), way.get("version")) for way in root.iter("way")}
    assert ways == {-2: ("modify", None), 1: ("modify", "3"), 4: ("delete", "3")} | dict.fromkeys(
        [2, 3, 5], (None, "3")
    )
    assert {each.get("ref") for each in root.iter("nd")} == {each.get("id") for each in root.iter("node")}
    assert root.get("upload") is None


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Drawing(WAYS | {4: (LADDER[3], ROAD)}).write(tmp_path_factory.mktemp("extract") / "old.osm")


@given(st.lists(st.booleans(), min_size=len(ANY_CHANGES), max_size=len(ANY_CHANGES)))
def test_any_choice_of_changes_gives_the_map_that_apply_gives(plain, chosen):
    export = export_of(plain, *(change | {"accept": each} for change, each in zip(ANY_CHANGES, chosen, strict=True)))
    new = after_osmium(plain, export.osm_change())
    expected = [[(round(x, 1), round(y, 1)) for x, y in each] for each in courses(export.applied)]
    assert sorted(map(new.course, new.ways)) == sorted(expected)
    assert nx.is_connected(new.graph())
    assert set(new.graph()) == set(new.nodes)


ESTATE = added([(30, 0), (30, -50)]), added([(30, -50), (60, -50)]), added([(30, -50), (0, -50)])


def tasks_of(export):
    lines = list(task_lines(export))
    assert all(line[0] == "\x1e" and line.index("\n") == len(line) - 1 for line in lines)
    return [json.loads(line[1:]) for line in lines]


def test_each_task_is_a_group_of_changes_with_an_edit_that_stands_alone(tmp_path):
    extract = Drawing(WAYS, relations={9: [("w", 3)]}).write(tmp_path / "old.osm")
    others = added([(150, 0), (150, 100)]), removed(LADDER[2]), moved(RUNG, BOWED), added(RUNG, accept=False)
    tasks = tasks_of(export_of(extract, *ESTATE, *others))
    ids = [[feature["properties"]["id"] for feature in task["features"]] for task in tasks]
    assert ids == [["c0", "c1", "c2"], ["c3"], ["c4"], ["c5"]]
    assert "cooperativeWork" not in tasks[2]
    assert "relation 9" in tasks[2]["features"][0]["properties"]["instruction"]
    for task, ways, top in zip([*tasks[:2], tasks[3]], [8, 6, 5], [[30, 100], [100, 150], [100]], strict=True):
        work = task["cooperativeWork"]
        new = after_osmium(extract, base64.b64decode(work["file"].pop("content")))
        assert work == {
            "meta": {"version": 2, "type": 2},
            "file": {"type": "xml", "format": "osc", "encoding": "base64"},
        }
        assert (len(new.ways), [x for x, _ in new.course(1)[1:-1]]) == (ways, top)
        assert nx.is_connected(new.graph())


def test_the_tasks_of_another_map_are_in_degrees_and_have_no_edit(tmp_path):
    (task,) = tasks_of(OsmExport(applied_to(stored(road_frame(LADDER), tmp_path), *ESTATE), None))
    assert set(task) == {"type", "features"}
    assert task["features"][0]["geometry"]["coordinates"][0] == pytest.approx([3.0004, 48.753], abs=1e-3)
