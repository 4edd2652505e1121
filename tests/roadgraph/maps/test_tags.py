"""What is a road, and what lies over or under others, in each schema and however a format has spelt it."""

import json

import pyarrow as pa
import pytest

from energies.errors import InputError
from roadgraph.maps.read import read_map
from roadgraph.maps.tags import road_tags
from tests.drawing import RING
from tests.roadgraph.osm.extracts import ROAD, Drawing


def traits_of(row):
    tags = road_tags(pa.Table.from_pylist([row]))
    found = {name for name in ("covered", "bridge", "grade_separated") if getattr(tags, name)[0]}
    return found | ({int(tags.level[0])} - {0}) if tags.is_road[0] else None


def spellings(tags):
    """As fields, as GDAL gathers them, as JSON, and nested."""
    yield tags
    yield {key.upper(): value for key, value in tags.items()}
    others = {key: value for key, value in tags.items() if key != "highway"}
    yield {
        "highway": tags.get("highway"),
        "other_tags": ",".join(f'"{key}"=>"{value}"' for key, value in others.items()),
    }
    yield {"tags": json.dumps(tags)}
    yield {"tags": tags}


TUNNEL = {"covered", "grade_separated", -1}
BRIDGE = {"bridge", "grade_separated", 1}
NO_ROAD = None


@pytest.mark.parametrize(
    ("tags", "traits"),
    [
        (ROAD, set()),
        (ROAD | {"bridge": "no", "tunnel": "No", "layer": "0"}, set()),
        (ROAD | {"tunnel": "culvert"}, TUNNEL),
        (ROAD | {"bridge": "low_water_crossing"}, BRIDGE),
        (ROAD | {"bridge": "yes", "layer": "2"}, {"bridge", "grade_separated", 2}),
        (ROAD | {"layer": "-1"}, {"grade_separated", -1}),
        (ROAD | {"level": "-2;-1"}, {"covered", "grade_separated", -2}),
        (ROAD | {"bridge:name": "Old Bridge", "tunnel:name": "x"}, set()),
        (ROAD | {"railway": "abandoned", "amenity": "parking"}, set()),
        ({"highway": "motorway_link"}, {"grade_separated"}),
        *(({"highway": kind}, NO_ROAD) for kind in ("footway", "steps", "proposed", "construction", "abandoned")),
        *(({"highway": kind}, NO_ROAD) for kind in ("disused", "ladder")),
        ({"railway": "rail"}, NO_ROAD),
        ({"route": "ferry"}, NO_ROAD),
        ({"abandoned:highway": "primary"}, NO_ROAD),
        ({"waterway": "river"}, NO_ROAD),
    ],
)
def test_openstreetmap(tags, traits):
    for row in spellings({"highway": None} | tags if "highway" not in tags else tags):
        assert traits_of(row) == traits, row


@pytest.mark.parametrize(
    ("row", "traits"),
    [
        ({"fclass": "track_grade2", "bridge": "F", "tunnel": "F", "layer": 0}, set()),
        ({"fclass": "primary", "bridge": "T", "tunnel": "F", "layer": 1}, BRIDGE),
        ({"fclass": "cycleway", "bridge": "F"}, NO_ROAD),
        ({"subtype": "rail", "class": "standard_gauge"}, NO_ROAD),
        ({"subtype": "water"}, NO_ROAD),
        ({"subtype": "road", "class": "footway"}, NO_ROAD),
        ({"subtype": "road", "class": "unknown", "level_rules": [{"value": -1}]}, {"grade_separated", -1}),
        ({"Layer": "ROADS-1", "railway": "level crossing", "bridge": 0, "tunnel": False}, set()),
        ({"tunnel": True}, TUNNEL),
        ({"highway": "['footway', 'steps']"}, NO_ROAD),
    ],
)
def test_geofabrik_overture_and_others(row, traits):
    assert traits_of(row) == traits


@pytest.mark.parametrize(
    ("flag", "traits"),
    [
        ("is_tunnel", TUNNEL),
        ("is_bridge", BRIDGE),
        ("is_link", set()),
        ("is_abandoned", NO_ROAD),
        ("is_under_construction", NO_ROAD),
    ],
)
def test_overtures_flags_nested_or_as_text(flag, traits):
    flags = [{"values": [flag], "between": [0.2, 0.6]}]
    for spelt in (flags, json.dumps(flags), str(flags), [flag]):
        assert traits_of({"subtype": "road", "road_flags": spelt}) == traits


def test_classes_and_names_are_found_or_named():
    table = pa.Table.from_pylist([{"class": "primary", "names": {"primary": "High Street"}, "Kat": 3}])
    assert (road_tags(table).road_class[0], road_tags(table).name[0]) == ("primary", "High Street")
    assert road_tags(table, "kat").road_class[0] == "3"
    with pytest.raises(InputError, match="class, names, Kat"):
        road_tags(table, "type")


WAYS = {
    1: (RING[0], ROAD),
    2: ([(0, 0), (20, 0), (20, 20), (0, 0)], {"highway": "service", "amenity": "parking"}),
    3: (RING[1], {"waterway": "river", "name": "Seine"}),
    4: (RING[2], {"highway": "primary", "name": "Seine"}),
    5: (RING[3], {"highway": "footway", "name": "Seine"}),
}


@pytest.mark.parametrize("name", ["a.osm", "a.osm.pbf", "a.osm.bz2"])
def test_a_closed_highway_is_a_road_and_where_only_narrows(tmp_path, name):
    path = Drawing(WAYS).write(tmp_path / name)
    assert read_map(path).frame["osm_id"].tolist() == ["1", "2", "4"]
    assert read_map(path, where="name = 'Seine'").frame["osm_id"].tolist() == ["4"]
    assert read_map(path, "lines", "highway = 'service' OR waterway IS NOT NULL").frame["osm_id"].tolist() == ["2"]


@pytest.mark.parametrize("mark", ['action="delete"', "action='delete'", 'visible="false"'])
def test_a_deleted_way_is_no_road(tmp_path, mark):
    path = Drawing(WAYS).write(tmp_path / "a.osm")
    path.write_text(path.read_text().replace('<way id="4"', f'<way id="4" {mark}'))
    assert read_map(path).frame["osm_id"].tolist() == ["1", "2"]
