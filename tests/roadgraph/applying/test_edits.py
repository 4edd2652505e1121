import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadgraph.maps.read import read_features
from roadgraph.maps.write import VECTOR_SUFFIXES
from tests.drawing import on_ground, parts_of, road_frame, street_grid
from tests.roadgraph.applying.editing import LADDER, added, applied_to, courses, moved, places, removed, stored

NAMES = ["top", "bottom", "left", "middle", "right"]
RUNG = LADDER[3]


@pytest.fixture(scope="module")
def ladder(tmp_path_factory):
    return stored(road_frame(LADDER, name=NAMES), tmp_path_factory.mktemp("ladder"))


def test_a_new_road_gives_the_old_ones_a_vertex_and_changes_nothing_else(ladder):
    applied = applied_to(ladder, added([(50, 0), (50, 100)]))
    assert courses(applied) == [
        [(0, 0), (50, 0), (100, 0), (200, 0)],
        [(0, 100), (50, 100), (100, 100), (200, 100)],
        *LADDER[2:],
        [(50, 0), (50, 100)],
    ]
    assert applied.frame()["rf_change_id"].fillna("").tolist() == ["c0", "c0", "", "", "", "c0"]
    assert not applied.warnings


def test_without_an_old_map_the_new_roads_are_the_map():
    assert courses(applied_to(None, added(RUNG), added(LADDER[0], accept=False))) == [RUNG]


def test_a_new_road_far_from_every_old_one_is_made(ladder):
    island = [(30, 50), (70, 50)]
    assert courses(applied_to(ladder, added(island))) == [*LADDER, island]


def test_a_map_may_lose_every_road(tmp_path):
    applied = applied_to(stored(road_frame([RUNG], name=["a"]), tmp_path), removed(RUNG))
    for suffix in VECTOR_SUFFIXES:
        applied.write(tmp_path / f"a{suffix}")
        assert read_features(tmp_path / f"a{suffix}").frame.empty


def test_a_removal_takes_its_stretch_and_no_more(ladder):
    applied = applied_to(ladder, removed([(100, 0), (160, 0)]))
    assert courses(applied) == [[(0, 0), (100, 0)], *LADDER[1:], [(160, 0), (200, 0)]]
    assert applied.frame()["name"].tolist() == [*NAMES, "top"]
    assert applied.frame()["rf_part_of"].dropna().to_dict() == {5: "0"}


def test_a_road_that_the_map_holds_twice_goes_twice_but_the_tram_and_the_tunnel_there_stay(tmp_path):
    kinds = {"highway": ["primary"] * 6 + [None, "primary"], "railway": [None] * 6 + ["tram", None]}
    old = road_frame([*LADDER, RUNG[::-1], RUNG, RUNG], tunnel=[None] * 7 + ["yes"], number=range(8), **kinds)
    assert applied_to(stored(old, tmp_path), removed(RUNG, feature="3")).frame()["number"].tolist() == [
        0,
        1,
        2,
        4,
        6,
        7,
    ]


def test_of_removals_that_together_cut_the_map_the_least_sure_is_withheld(ladder):
    applied = applied_to(ladder, removed([(0, 0), (100, 0)]), removed([(0, 100), (100, 100)], confidence=0.8))
    assert (applied.made["id"].tolist(), applied.withheld["id"].tolist()) == (["c0"], ["c1"])
    assert "cut off: c1." in applied.warnings[0]


def test_streets_that_reach_the_edge_of_the_map_and_meet_there_are_no_way_round(tmp_path):
    grid = street_grid((30, 140, 256, 390, 512, 640, 768, 870))
    towns = [line for line in grid if not 256 < np.mean(line, axis=0)[0] < 390]
    bridges = [[(256, 140), (390, 140)], [(256, 640), (390, 640)]]
    applied = applied_to(stored(road_frame(towns + bridges), tmp_path), *map(removed, bridges))
    assert (len(applied.withheld), parts_of(applied.frame())) == (1, 1)


def test_a_new_road_counts_as_a_way_round(ladder):
    cuts = removed([(0, 0), (100, 0)]), removed([(0, 100), (100, 100)])
    assert len(applied_to(ladder, *cuts, added([(0, 50), (100, 50)])).made) == 3


@pytest.mark.parametrize(("closed", "made"), [(True, 1), (False, 0)])
def test_a_way_round_is_found_kilometres_away(tmp_path, closed, made):
    sides = [[(x, y), (x, y + 500)] for x in (0, 100) for y in range(0, 4000, 500)]
    old = road_frame([[(0, 0), (100, 0)], *sides, *[[(0, 4000), (100, 4000)]] * closed])
    assert len(applied_to(stored(old, tmp_path), removed([(0, 0), (100, 0)])).made) == made


@pytest.mark.parametrize(("bridge", "made"), [("no", 1), ("yes", 0)])
def test_lines_that_cross_with_no_vertex_are_a_way_round_unless_one_is_a_bridge(tmp_path, bridge, made):
    lines = [[(-20, at), (120, at)] for at in (0, 100)] + [[(at, -20), (at, 120)] for at in (0, 100)]
    old = stored(road_frame(lines, bridge=["no", bridge, "no", "no"]), tmp_path)
    assert len(applied_to(old, removed([(0, 0), (100, 0)])).made) == made


def test_an_addition_whose_way_in_is_rejected_is_withheld_but_an_island_is_made(ladder):
    way_in = added([(50, 0), (50, -50)], accept=False)
    applied = applied_to(ladder, way_in, added([(50, -50), (90, -50)]), added([(0, -200), (90, -200)]))
    assert (applied.made["id"].tolist(), applied.withheld["id"].tolist()) == (["c2"], ["c1"])


def test_an_addition_whose_way_in_was_deleted_from_the_layer_is_withheld(ladder):
    assert len(applied_to(ladder, added([(50, -50), (90, -50)], needs="gone")).withheld) == 1


def test_a_moved_road_keeps_its_row(ladder):
    bowed = [(100, 0), (112, 30), (112, 70), (100, 100)]
    applied = applied_to(ladder, moved(RUNG, bowed))
    assert courses(applied) == [*LADDER[:3], bowed, LADDER[4]]
    assert applied.frame()["name"].tolist() == NAMES


@pytest.mark.parametrize("crs", ["EPSG:32631", "EPSG:4326", "EPSG:2263", "EPSG:3857"])
def test_junctions_slide_along_the_roads_that_stay(tmp_path, crs):
    old = road_frame([[(0, 0), (100, 0), (105, 0), (200, 0)], *LADDER[1:]]).to_crs(crs)
    applied = applied_to(stored(old, tmp_path), moved(RUNG, [(112, 0), (112, 100)]))
    assert courses(applied)[:2] == [[(0, 0), (112, 0), (200, 0)], [(0, 100), (112, 100), (200, 100)]]
    assert courses(applied)[3] == [(112, 0), (112, 100)]


def test_a_road_whose_own_move_is_rejected_bends_only_near_the_junction(ladder):
    left = moved([(0, 0), (100, 0)], [(0, 0), (20, -10), (100, -10)])
    right = moved([(100, 0), (200, 0)], [(100, -10), (180, -10), (200, 0)], accept=False)
    top, *_, rung, _ = courses(applied_to(ladder, left, right))
    assert top == [(0, 0), (20, -10), (100, -10), (130, 0), (200, 0)]
    assert rung == [(100, -10), (100, 100)]


@pytest.mark.parametrize("rung", [[(110, -4), (110, 100)], [(100, 0), (110, 50), (100, 100)]])
@pytest.mark.parametrize("order", [1, -1])
def test_moves_that_disagree_on_a_junction_stay_joined(ladder, rung, order):
    moves = moved(LADDER[0], [(0, 0), (50, -9), (150, -9), (200, 0)]), moved(RUNG, rung)
    top, _, _, middle, _ = courses(applied_to(ladder, *moves[::order]))
    assert top == [(0, 0), (50, -9), middle[0], (150, -9), (200, 0)]


def test_a_road_that_ends_on_another_with_no_vertex_stays_joined_when_either_moves(tmp_path):
    old = stored(road_frame([[(0, 0), (200, 0)], [(100, 0.3), (100, 100)]]), tmp_path)
    halves = moved([(0, 0), (100, 0)], [(0, 0), (100, -8)]), moved([(100, 0), (200, 0)], [(100, -8), (200, 0)])
    assert courses(applied_to(old, *halves)) == [[(0, 0), (100, -8), (200, 0)], [(100, -8), (100, 100)]]
    stem = moved([(100, 0.3), (100, 100)], [(110, 0), (110, 100)])
    assert courses(applied_to(old, stem)) == [[(0, 0), (110, 0), (200, 0)], [(110, 0), (110, 100)]]


@pytest.mark.parametrize(("accept", "joint"), [(True, (112, 50)), (False, (100, 50))])
def test_a_new_road_joins_a_misplaced_one_wherever_that_ends_up(ladder, accept, joint):
    move = moved(RUNG, [(100, 0), (112, 30), (112, 70), (100, 100)], accept=accept)
    *_, rung, _, new = courses(applied_to(ladder, move, added([(112, 50), (170, 50)], needs="c0")))
    assert new == [joint, (170, 50)]
    assert joint in rung


def test_heights_and_measures_follow_every_edit(tmp_path):
    lines = [[(x, y, y / 10, y) for x, y in each] for each in LADDER]
    wkt = [", ".join(f"{500_000 + x} {5_400_000 - y} {z} {m}" for x, y, z, m in each) for each in lines]
    old = road_frame(LADDER).set_geometry(
        shapely.from_wkt([f"MULTILINESTRING ZM (({each}))" for each in wkt]), crs=32631
    )
    changes = moved(RUNG, [(100, 0), (110, 50), (100, 100)]), removed([(0, 0), (0, 40)]), added([(200, 80), (250, 80)])
    roads = applied_to(stored(old, tmp_path), *changes).frame().geometry
    found = [shapely.get_coordinates(each, include_z=True, include_m=True)[:, 2:].round(2).tolist() for each in roads]
    assert found[2:5] == [[[4, 40], [10, 100]], [[0, 0], [5, 50], [10, 100]], [[0, 0], [8, 80], [10, 100]]]
    assert np.array_equal(found[5], [[8, np.nan], [8, np.nan]], equal_nan=True)
    assert set(roads.geom_type) == {"MultiLineString"}


ANY_CHANGES = [
    moved([(0, 0), (100, 0)], [(0, 0), (108, -9)]),
    moved([(100, 0), (200, 0)], [(108, -9), (200, 0)]),
    moved(RUNG, [(108, -9), (108, 60), (100, 100)]),
    added([(108, 40), (150, 40)], needs="c2"),
    added([(150, 40), (150, 100)]),
    added([(150, 40), (170, 20)]),
    removed([(0, 100), (100, 100)]),
    removed([(0, 0), (0, 100)]),
    removed([(100, 100), (200, 100)]),
    removed([(200, 20), (200, 70)]),
]


@given(st.lists(st.booleans(), min_size=len(ANY_CHANGES), max_size=len(ANY_CHANGES)))
def test_any_choice_of_changes_leaves_the_map_connected(ladder, chosen):
    applied = applied_to(ladder, *(change | {"accept": each} for change, each in zip(ANY_CHANGES, chosen, strict=True)))
    assert parts_of(applied.frame()) == 1
    assert applied.frame().is_simple.all()
    assert len(applied.made) + len(applied.withheld) == sum(chosen)


def test_rejecting_everything_gives_the_old_map_back(ladder):
    roads = applied_to(ladder, *(change | {"accept": False} for change in ANY_CHANGES)).frame()
    assert [places(each) for each in roads.geometry] == LADDER
    assert roads.geometry.to_wkb().tolist() == [on_ground(each).wkb for each in LADDER]
