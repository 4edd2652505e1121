"""What an edit does to the fields that depend on the geometry, and to roads that cross."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from energies.errors import InputError
from roadgraph.changes.applying import apply_changes
from roadgraph.maps.fields import OwnersRules
from tests.drawing import on_ground, road_frame
from tests.roadgraph.applying.editing import (
    LADDER,
    added,
    applied_to,
    change_frame,
    courses,
    moved,
    places,
    removed,
    stored,
)

STREET = [(0, 0), (100, 0), (200, 0), (300, 0)]
WAY_ROUND = [(0, 0), (0, 100), (300, 100), (300, 0)]
SIDE_STREET = added([(50, 0), (50, 100)])


def by_start(applied, *fields):
    frame = applied.frame()
    return {places(line)[0]: tuple(row) for line, row in zip(frame.geometry, frame[list(fields)].values, strict=True)}


def test_a_cut_street_divides_its_houses_and_mileposts_and_has_new_ids_and_lengths(tmp_path):
    old = road_frame(
        [STREET, WAY_ROUND],
        LFROMADD=["101", "1"],
        LTOADD=["399", "9"],
        RFROMADD=["12-398", None],
        RTOADD=["12-100", None],
        BEG_MP=[3.0, 0],
        END_MP=[6.0, 1],
        NGUID=["RCL1@county.us", "RCL2@county.us"],
        GlobalID=["{6B29FC40-CA47-1067-B31D-00DD010662DA}", "{6B29FC40-CA47-1067-B31D-00DD010662DB}"],
        TLID=[40, 41],
        Shape_Length=[300.0, 500.0],
        miles=[0.1864, 0.3107],
    )
    applied = applied_to(stored(old, tmp_path), removed([(100, 0), (200, 0)]))

    found = by_start(applied, "LFROMADD", "LTOADD", "RFROMADD", "RTOADD", "BEG_MP", "END_MP", "Shape_Length")
    assert found[200, 0] == ("301", "399", "12-198", "12-100", 5, 6, 100)
    frame = applied.frame()
    assert frame.iloc[0][["LFROMADD", "LTOADD", "RFROMADD", "RTOADD", "END_MP"]].tolist() == [
        "101",
        "199",
        "12-398",
        "12-300",
        4,
    ]
    assert frame["miles"].tolist() == pytest.approx([0.0621, 0.3107, 0.0621], abs=1e-4)
    assert frame["TLID"].tolist() == [40, 41, 42]
    assert frame["NGUID"].is_unique
    assert frame["NGUID"].str.endswith("@county.us").all()
    assert frame["GlobalID"].is_unique
    assert frame["GlobalID"].str.fullmatch(r"\{[0-9A-F-]{36}\}").all()
    assert frame["rf_change_id"].fillna("").tolist() == ["c0", "", "c0"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 500), st.integers(1, 500), st.sets(st.integers(1, 29), min_size=1, max_size=4))
def test_every_house_is_on_exactly_one_piece(tmp_path_factory, first, last, tens):
    old = road_frame([[(0, 0), (300, 0)]], L_F_ADD=first, L_T_ADD=last)
    streets = [added([(10 * each, 0), (10 * each, 90)]) for each in tens]
    frame = applied_to(stored(old, tmp_path_factory.mktemp("map")), *streets).frame().dropna(subset="L_F_ADD")

    step = 1 if (last - first) % 2 else 2
    ranges = [sorted(map(int, pair)) for pair in frame[["L_F_ADD", "L_T_ADD"]].values if any(pair)]
    assert len(frame) == len(tens) + 1
    assert sorted(n for low, high in ranges for n in range(low, high + 1, step)) == list(
        range(min(first, last), max(first, last) + 1, step)
    )


def test_links_are_split_at_a_new_junction_and_name_their_nodes(tmp_path):
    links = [[(0, 0), (100, 0)], [(0, 100), (100, 100)], [(0, 0), (0, 100)]]
    old = road_frame(links, source=[1, 3, 1], target=[2, 4, 3], cost=[10.0] * 3, reverse_cost=[10.0, -1, 10])
    applied = applied_to(stored(old, tmp_path), SIDE_STREET, added([(100, 0), (100, 100)]), added([(50, 50), (80, 50)]))

    frame = applied.frame()
    nodes = {
        (place, node)
        for row in frame.itertuples()
        for place, node in zip(
            places(row.geometry)[:: len(places(row.geometry)) - 1], (row.source, row.target), strict=True
        )
    }
    assert len(frame) == 9
    assert len(nodes) == len(dict(nodes)) == len({node for _, node in nodes}) == 8
    assert {((100, 0), 2), ((100, 100), 4)} <= nodes
    assert frame["cost"].tolist() == pytest.approx((frame.length / 10).tolist())
    assert (frame["reverse_cost"] == -1).sum() == 2


def test_a_new_road_from_the_end_of_a_removed_one_keeps_that_node(tmp_path):
    links = [[(0, 0), (100, 100)], [(0, 0), (100, 0)], [(100, 0), (100, 100)]]
    old = road_frame(links, source=[1, 1, 2], target=[3, 2, 3])
    applied = applied_to(stored(old, tmp_path), removed(links[0]), added([(0, 0), (0, 100), (100, 100)]))
    assert applied.frame()[["source", "target"]].to_numpy().tolist() == [[1, 2], [2, 3], [1, 3]]


def test_a_road_is_split_only_if_asked_and_fields_can_have_other_names(tmp_path):
    features = stored(road_frame(LADDER, von=1, bis=39), tmp_path)
    changes = change_frame([SIDE_STREET]).drop(columns="edited")

    def frame(**rules):
        return apply_changes(features, changes, np.array([True]), rules=OwnersRules(**rules)).frame()

    assert len(frame()) == 6
    assert len(frame(split=True)) == 8
    assert {
        tuple(pair) for pair in frame(fields={"left_from": ["von"], "left_to": ["BIS"]})[["von", "bis"]].dropna().values
    } == {(1, 39), (1, 9), (11, 39)}
    with pytest.raises(InputError, match=r"fields\.unique is 'nr', which the map lacks"):
        frame(fields={"unique": ["nr"]})
    with pytest.raises(InputError, match="go together"):
        frame(fields={"left_from": ["von"]})


def test_overture_connectors_and_ranges_follow_the_geometry(tmp_path):
    def connectors(*names):
        return [{"connector_id": name, "at": at} for name, at in zip(names, np.linspace(0, 1, len(names)), strict=True)]

    old = road_frame(
        [STREET, WAY_ROUND],
        connectors=[connectors("a", "b", "c", "d"), connectors("a", "d")],
        speed_limits=[[{"max_speed": 30, "between": [0.0, 0.5]}, {"max_speed": 50, "between": [0.8, 1.0]}], None],
        subtype="road",
        **{"class": "residential"},
    )
    old.to_parquet(tmp_path / "old.parquet")
    frame = applied_to(stored(tmp_path / "old.parquet", tmp_path), removed([(200, 0), (300, 0)]), SIDE_STREET).frame()

    street, _, new = ({each["connector_id"]: each["at"] for each in own} for own in frame["connectors"])
    [junction] = street.keys() & new.keys()
    assert street == {"a": 0, junction: 0.25, "b": 0.5, "c": 1}
    assert new[junction] == 0
    assert (new.keys() - {junction}) <= {each["connector_id"] for each in frame["connectors"][1]}
    [limit] = frame["speed_limits"][0]
    assert (limit["max_speed"], list(limit["between"])) == (30, [0, 0.75])
    assert frame.iloc[2][["subtype", "class"]].tolist() == ["road", "unknown"]


def test_a_new_road_has_its_class_in_the_maps_own_field(tmp_path):
    features = stored(road_frame(LADDER, MTFCC="S1200"), tmp_path)
    frame = applied_to(features, SIDE_STREET | {"rf_class": "S1200"}, added([(150, 0), (150, 100)])).frame()

    assert frame["MTFCC"].tolist()[-2:] == ["S1200", "S1400"]


@pytest.mark.parametrize(
    ("crossing", "fields", "tagged"),
    [
        ("over", {"highway": "primary", "bridge": None, "layer": None}, {"bridge": "yes", "layer": "1"}),
        ("under", {"fclass": "primary", "tunnel": "F", "layer": 0}, {"tunnel": "T", "layer": -1}),
        ("over", {"BRIDGE": ["N", "N", "Y", "N", "N"]}, {"BRIDGE": "Y"}),
        ("over", {"other_tags": '"lanes"=>"2"'}, {"other_tags": '"bridge"=>"yes","layer"=>"1"'}),
    ],
)
def test_a_road_that_passes_over_or_under_shares_no_vertex_and_says_so(tmp_path, crossing, fields, tagged):
    applied = applied_to(
        stored(road_frame(LADDER, **fields), tmp_path), added([(0, 50), (100, 50), (200, 50)], crossing=crossing)
    )

    assert all((100, 50) not in course for course in courses(applied))
    new = applied.frame()[5:]
    assert new.length.round().tolist() == [90, 20, 90]
    assert new.iloc[1][list(tagged)].to_dict() == tagged
    assert new.iloc[[0, 2]][list(tagged)].isna().all(axis=None)
    assert set(new["rf_crossing"]) == {crossing}


def test_a_level_crossing_shares_a_vertex_and_an_unknown_one_is_named(tmp_path):
    features = stored(road_frame(LADDER), tmp_path)

    level = courses(applied_to(features, added([(0, 50), (200, 50)], crossing="Level")))
    assert (100, 50) in level[3]
    assert (100, 50) in level[5]
    unknown = applied_to(features, added([(0, 50), (200, 50)], crossing="bridge"))
    assert unknown.made.empty
    assert "`crossing` is none of level, over, under: c0" in unknown.warnings[0]


def test_a_move_leaves_the_railway_where_it_is_and_crosses_it_anew(tmp_path):
    road = [(0, 0), (100, 0), (200, 0)]
    old = road_frame([road, [(100, -50), (100, 0), (100, 50)]], highway=["residential", None], railway=[None, "rail"])
    street, railway = courses(applied_to(stored(old, tmp_path), moved(road, [(0, 0), (60, 12), (170, 12), (200, 0)])))

    assert {x for x, _ in railway} == {100}
    assert (100, 12) in set(street) & set(railway)


def test_a_rebuilt_road_is_made_whole_or_not_at_all(tmp_path):
    elsewhere = {
        "change": "rebuilt",
        "geometry": on_ground([(50, 0), (50, 100)]),
        "old": on_ground([(20, 20), (70, 70)]),
    }
    applied = applied_to(stored(road_frame(LADDER), tmp_path), elsewhere)

    assert courses(applied) == [list(map(tuple, shapely.get_coordinates(shapely.LineString(line)))) for line in LADDER]
    assert "old_wkt, which they replace, is no road" in applied.warnings[0]
