"""Changes that a reviewer has edited in a GIS are made as edited, or named in a warning."""

import pandas as pd
import pytest
import shapely

from tests.drawing import on_ground, parts_of, road_frame
from tests.roadgraph.applying.editing import LADDER, added, applied_to, courses, moved, removed, stored

RUNG = LADDER[3]


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    old = road_frame(LADDER, Name=["top", "bottom", "left", "middle", "right"], lanes=pd.array([2] * 5, "Int16"))
    return stored(old, tmp_path_factory.mktemp("ladder"))


def edited(features, *changes):
    return applied_to(features, *({"edited": True} | change for change in changes))


@pytest.mark.parametrize(
    ("drawn", "left"),
    [
        ([(100, 0), (100, 60)], [[(100, 60), (100, 100)]]),
        ([(103, 60), (102, -1)], [[(100, 60), (100, 100)]]),
        ([(101, 2), (104, 50), (98, 97)], []),
        ([(102, 20), (102, 40)], [[(100, 40), (100, 100)], [(100, 0), (100, 20)]]),
    ],
    ids=["shortened", "reversed and dragged", "redrawn", "in the middle"],
)
def test_a_removal_takes_the_stretch_that_it_follows(ladder, drawn, left):
    applied = edited(ladder, removed(drawn))
    assert [each for each in courses(applied) if each not in LADDER[:3] + LADDER[4:]] == left
    assert (len(courses(applied)), applied.warnings) == (4 + len(left), [])


def test_a_removal_that_is_extended_round_a_corner_takes_both_roads(ladder):
    top, _, left, *_ = courses(edited(ladder, removed([(1, 50), (1, 1), (40, 1)])))
    assert (top, left) == ([(40, 0), (100, 0), (200, 0)], [(0, 50), (0, 100)])


@pytest.mark.parametrize("drawn", [[(110, 0), (110, 100)], [(100, 0), (100, 50), (150, 50)], [(90, 50), (110, 50)]])
def test_a_removal_that_leaves_the_road_is_named_and_not_made(ladder, drawn):
    applied = edited(ladder, removed(drawn))
    assert courses(applied) == LADDER
    assert "within 5 m: c0." in applied.warnings[0]


def test_a_dragged_road_is_joined_again_whether_it_stops_short_or_overshoots(ladder):
    applied = edited(ladder, added([(53, 3), (53, 103)]))
    assert courses(applied)[-1] == [(53, 0), (53, 100)]
    assert [(53, y) in course for y, course in zip((0, 100), courses(applied), strict=False)] == [True, True]


def test_a_road_that_was_not_edited_keeps_its_dead_end(ladder):
    assert courses(applied_to(ladder, added([(50, 0), (50, 96)])))[-1] == [(50, 0), (50, 96)]


def test_a_side_road_follows_the_new_road_that_was_dragged_from_it(ladder):
    side = added([(50, 50), (80, 50)], edited=False)
    applied = edited(ladder, added([(47, 0), (47, 100)]), side)
    assert courses(applied)[-2:] == [[(47, 0), (47, 50), (47, 100)], [(47, 50), (80, 50)]]


@pytest.mark.parametrize(("bridge", "junctions"), [("no", [(100, 50)]), ("yes", [])])
def test_a_road_that_is_drawn_across_another_joins_it_unless_that_is_a_bridge(tmp_path, bridge, junctions):
    old = stored(road_frame(LADDER, bridge=["no", "no", "no", bridge, "no"]), tmp_path)
    *_, rung, _, new = courses(edited(old, added([(0, 50), (150, 50)])))
    assert rung[1:-1] == new[1:-1] == junctions


def test_a_road_that_is_dragged_out_of_reach_is_made_and_named(ladder):
    applied = edited(ladder, added([(50, 20), (50, 80)]))
    assert (len(applied.made), parts_of(applied.frame())) == (1, 2)
    assert "no road that leads to the old map: c0." in applied.warnings[0]


def test_the_pieces_of_a_split_road_are_decided_one_by_one(ladder):
    pieces = added([(50, 0), (50, 60)], id="a"), added([(50, 60), (50, 100)], id="a", accept=False)
    top, bottom, *_, new = courses(edited(ladder, *pieces))
    assert (len(top), bottom, new) == (4, LADDER[1], [(50, 0), (50, 60)])


def test_a_move_that_is_split_is_whole_if_all_of_it_is_accepted(ladder):
    halves = moved(RUNG, [(110, 0), (110, 50)], id="m"), moved(RUNG, [(110, 100), (110, 50)], id="m")
    assert courses(edited(ladder, *halves))[3] == [(110, 0), (110, 50), (110, 100)]


def test_a_move_that_is_cut_short_leaves_the_rest_of_the_road_and_its_junction(ladder):
    top, bottom, _, rung, _ = courses(edited(ladder, moved(RUNG, [(110, 0), (110, 50)])))
    assert (top[1], bottom, rung) == ((110, 0), LADDER[1], [(110, 0), (110, 50), (100, 60), (100, 100)])


def test_a_junction_goes_where_the_one_dragged_move_puts_it(ladder):
    others = [
        moved([(x, 0), (100, 0)][::way], [(x, 0), (104, -8)][::way], edited=False) for x, way in ((0, 1), (200, -1))
    ]
    top, *_, rung, _ = courses(edited(ladder, *others, moved(RUNG, [(106, -9), (100, 100)])))
    assert (top, rung) == ([(0, 0), (106, -9), (200, 0)], [(106, -9), (100, 100)])


def test_a_new_road_follows_a_move_that_was_dragged(ladder):
    move = moved(RUNG, [(100, 0), (120, 30), (120, 70), (100, 100)])
    *_, rung, _, new = courses(edited(ladder, move, added([(112, 50), (170, 50)], needs="c0", edited=False)))
    assert new[0] == rung[2] == (120, 50)


def test_attributes_go_to_the_maps_fields_or_to_new_ones(ladder):
    new = added([(50, 0), (50, 100)], name="Mews", lanes=1, surface="gravel")
    roads = applied_to(ladder, new, moved(RUNG, [(110, 0), (110, 100)], name="middle", lanes=4)).frame()
    assert roads.loc[[3, 5], ["Name", "lanes", "surface"]].fillna("").to_numpy().tolist() == [
        ["middle", 4, ""],
        ["Mews", 1, "gravel"],
    ]
    assert roads["lanes"].dtype == "Int16"


def test_a_value_that_its_field_cannot_hold_is_named(ladder):
    applied = applied_to(ladder, added([(50, 0), (50, 100)], lanes="two"))
    assert (len(applied.made), "value for lanes" in applied.warnings[0]) == (1, True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (added(RUNG) | {"geometry": None}, "not a line: c0"),
        (added(RUNG) | {"geometry": on_ground(RUNG).centroid}, "not a line: c0"),
        (added(RUNG) | {"change": None, "id": None}, "is none of added, removed, moved, reclassed, rebuilt: row 1"),
        (moved(RUNG, [(400, 0), (400, 100)]), "old_wkt"),
        (moved([(50, 0), (50, 100)], RUNG), "old_wkt"),
        (moved(RUNG, RUNG) | {"old": shapely.Point(0, 0)}, "old_wkt"),
    ],
)
def test_a_change_that_makes_no_sense_is_named_and_not_made(ladder, change, cause):
    applied = edited(ladder, change)
    assert (courses(applied), len(applied.withheld)) == (LADDER, 1)
    assert cause in applied.warnings[0]
