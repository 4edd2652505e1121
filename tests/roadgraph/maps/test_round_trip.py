"""The map comes back whole: its keys, its values and their types, and its geometry type."""

import base64
import datetime
import decimal
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from roadgraph.maps.features import FeatureStore
from roadgraph.maps.source import open_map
from tests.drawing import road_frame
from tests.roadgraph.applying.editing import LADDER, added, applied_to, moved, removed, stored
from tests.roadgraph.maps.other_readers import content_of, save
from tiler.files import Files

pytestmark = [pytest.mark.filterwarnings(f"ignore:{start}") for start in ("Measured", ".*no readable line")]

OUTPUTS = (".gpkg", ".parquet", ".geojson", ".fgb", ".shp")
INPUTS = (*OUTPUTS, ".gdb")
TABLES = (".gpkg", ".parquet", ".fgb", ".gdb")
JSON = (".parquet", ".geojson")
TRAPS = [
    "2020/01/02",
    "2020-01-02",
    "2020-01-02T03:04:05Z",
    "12:30",
    "007",
    "1e3",
    "null",
    "true",
    "[1]",
    '{"a": 1}',
    "Église 道",
]
TEXT = st.sampled_from(TRAPS) | st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8)
MOMENTS = st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2100, 1, 1)).map(
    lambda each: each.replace(microsecond=0)
)
RULE = pa.struct({"value": pa.string(), "between": pa.list_(pa.float64())})
RULES = st.fixed_dictionaries({"value": TEXT, "between": st.none() | st.just([0.0, 0.5])})

# Each kind of field: its type, its values, and the formats that have it.
FIELDS = {
    "text": (pa.string(), TEXT, INPUTS),
    "integer": (pa.int32(), st.integers(-(10**8) + 1, 10**8), INPUTS),
    "long": (pa.int64(), st.integers(2**53, 10**17) | st.just(0), INPUTS),
    "real": (pa.float64(), st.integers(-(10**6), 10**6).map(lambda each: each / 64), INPUTS),
    "flag": (pa.bool_(), st.booleans(), OUTPUTS),
    "short": (pa.int16(), st.integers(-(2**15), 2**15 - 1), TABLES),
    "day": (pa.date32(), MOMENTS.map(datetime.datetime.date), (".gpkg", ".parquet", ".shp")),
    "moment": (pa.timestamp("ms"), MOMENTS, (".gpkg", ".parquet", ".fgb")),
    "bytes": (pa.binary(), st.binary(min_size=1, max_size=5), TABLES),
    "list": (pa.list_(pa.string()), st.lists(TEXT, max_size=2), JSON),
    "nested": (
        pa.struct({"rules": pa.list_(RULE)}),
        st.fixed_dictionaries({"rules": st.lists(RULES, max_size=2)}),
        JSON,
    ),
    "money": (pa.decimal128(9, 2), st.decimals(-999, 999, places=2), (".parquet",)),
    "category": (pa.dictionary(pa.int32(), pa.string()), TEXT, (".parquet",)),
}
KEYS = {".gpkg": "road_key", ".gdb": "OBJECTID", ".geojson": "id", ".parquet": "road_key"}
CHANGES = added([(50, 0), (50, -40)]), removed(LADDER[4]), moved(LADDER[2], [(0, 0), (-9, 50), (0, 100)])
# The ladder, with a road far from any change and a row with no geometry.
ROWS = len(LADDER) + 2
STAYING = [0, 1, 2, 3, 5, 6]


def geometry_of(multiple, dimensions):
    lines = road_frame([*LADDER, [(9000, 0), (9000, 50)]]).to_crs(4326).geometry
    extra = {"": "", "Z": " 12.5", "M": " 3", "ZM": " 12.5 3"}[dimensions]
    texts = [", ".join(f"{x!r} {y!r}{extra}" for x, y in line.coords) for line in lines]
    pattern = "MULTILINESTRING {} (({}))" if multiple else "LINESTRING {} ({})"
    kind = "MultiLineString" if multiple else "LineString"
    names = {"": kind, "Z": f"{kind} Z", "M": f"Measured {kind}", "ZM": f"Measured 3D {kind}"}
    return [*shapely.from_wkt([pattern.format(dimensions, text) for text in texts]), None], names[dimensions]


@st.composite
def maps(draw, suffix):
    kinds = draw(
        st.lists(st.sampled_from([kind for kind in FIELDS if suffix in FIELDS[kind][2]]), min_size=3, unique=True)
    )
    columns = {}
    for kind in kinds:
        values = [
            draw(FIELDS[kind][1]),
            *draw(st.lists(st.none() | FIELDS[kind][1], min_size=ROWS - 1, max_size=ROWS - 1)),
        ]
        columns[kind] = pa.array(values, FIELDS[kind][0])
    if key := KEYS.get(suffix):
        columns[key] = pa.array(sorted(draw(st.sets(st.integers(1, 999), min_size=ROWS, max_size=ROWS))), pa.int32())
    dimensions = draw(st.sampled_from(["", "Z"] if suffix == ".geojson" else ["", "Z", "M", "ZM"]))
    return pa.table(columns), *geometry_of(draw(st.booleans()), dimensions)


def as_held_by(suffix, value):
    """The value as a format without its type spells it."""
    if isinstance(value, list | dict) and suffix not in JSON:
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, decimal.Decimal) and suffix != ".parquet":
        return float(value)
    if isinstance(value, bytes) and suffix in (".geojson", ".shp"):
        return base64.b64encode(value).decode()
    if isinstance(value, datetime.datetime):
        return value if suffix == ".parquet" else value.isoformat() + ".000" * (suffix == ".gpkg")
    if isinstance(value, datetime.date):
        return {".geojson": value.isoformat(), ".fgb": f"{value}T00:00:00"}.get(suffix, value)
    return value


@pytest.mark.parametrize("source", INPUTS)
@settings(max_examples=6)
@given(data=st.data())
def test_random_maps_come_back_equal_from_every_format(source, data):
    table, geometry, layer_type = data.draw(maps(source))
    with TemporaryDirectory() as scratch:
        old = content_of(save(Path(scratch, f"old{source}"), table, geometry, layer_type, KEYS.get(source)))
        applied = applied_to(stored(Path(scratch, f"old{source}"), Path(scratch)), *CHANGES)
        assert len(applied.made) == len(CHANGES)
        for suffix in OUTPUTS:
            applied.write(Path(scratch, f"new{suffix}"))
            new = content_of(Path(scratch, f"new{suffix}"))
            for name, values in table.to_pydict().items():
                assert new.columns[name][:-1] == [as_held_by(suffix, values[row]) for row in STAYING], (suffix, name)
                assert (new.columns[name][-1] is None) or name == KEYS.get(source)
            if key := KEYS.get(source):
                assert new.columns[key][-1] == max(table[key].to_pylist()) + 1
            if suffix == source:
                assert (new.layer_type, old.types.items() <= new.types.items()) == (old.layer_type, True)
            require_same_geometry(old.geometry, new.geometry, suffix)


def require_same_geometry(old, new, suffix):
    with_m = suffix != ".geojson"
    for before, after in ((old[1], new[1]), (old[3], new[3]), (old[5], new[4])):
        assert np.array_equal(
            *(shapely.get_coordinates(each, include_z=True, include_m=with_m) for each in (before, after)), True
        )
    assert new[5] is None
    lines = [each for each in new if each]
    assert {(each.has_z, each.has_m) for each in lines} == {(old[0].has_z, old[0].has_m and with_m)}
    # A Shapefile does not tell single lines from multiple ones.
    assert {each.geom_type for each in lines} == {old[0].geom_type} or suffix == ".shp"


def written(old, folder, suffix, *changes):
    applied_to(stored(old, folder), *(changes or CHANGES)).write(folder / f"new{suffix}")
    return folder / f"new{suffix}"


@pytest.mark.parametrize("suffix", OUTPUTS)
def test_a_map_of_mixed_kinds_keeps_its_heights(tmp_path, suffix):
    geometry = [geometry_of(True, "Z")[0][0], *geometry_of(False, "Z")[0][1:]]
    new = content_of(written(gpd.GeoDataFrame(geometry=geometry, crs=4326), tmp_path, suffix))
    assert set(shapely.get_coordinates(new.geometry, include_z=True)[:, 2]) == {12.5}


@pytest.mark.parametrize("suffix", OUTPUTS)
@pytest.mark.parametrize("crs", ["+proj=utm +zone=31 +datum=WGS84 +units=us-ft", "+proj=tmerc +lon_0=3.2 +units=km"])
def test_a_crs_with_no_code_is_not_taken_for_one_that_has(tmp_path, suffix, crs):
    old = road_frame(LADDER)
    path = written(old.to_crs(crs), tmp_path, suffix)
    new = gpd.read_parquet(path) if suffix == ".parquet" else gpd.read_file(path)
    assert new.to_crs(old.crs).geometry[1].equals_exact(old.geometry[1], 0.001)


def test_geojson_values_of_mixed_types_keep_each_its_own(tmp_path):
    rows = [
        {"speed": 50, "mixed": "30 mph", "extra": {"a": 1}, "huge": 2**70, "ID": 1},
        {"speed": 50.5, "mixed": 30, "extra": {"b": [True]}, "huge": 1, "ID": 2},
        {"speed": None, "mixed": True, "extra": [], "huge": None, "ID": None},
    ]
    ids = ["way/1", 7, "7"]
    shapes = map(shapely.geometry.mapping, road_frame(LADDER[:3]).to_crs(4326).geometry)
    features = [
        {"type": "Feature", "id": key, "properties": row, "geometry": shape}
        for key, row, shape in zip(ids, rows, shapes, strict=True)
    ]
    (tmp_path / "old.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    *new, _ = json.loads(written(tmp_path / "old.geojson", tmp_path, ".geojson", CHANGES[0]).read_text())["features"]
    assert [feature["id"] for feature in new] == ids
    assert json.dumps([{name: feature["properties"][name] for name in rows[0]} for feature in new]) == json.dumps(rows)


@pytest.mark.parametrize(
    ("index", "new_key"),
    [
        (pd.Index(list("abcde"), name="ref"), "rf-c0"),
        (pd.Index([50, 40, 30, 20, 10]), 51),
        (pd.RangeIndex(100, 105, name="ref"), 105),
    ],
)
def test_a_parquet_index_stays_the_index(tmp_path, index, new_key):
    road_frame(LADDER).set_axis(index).to_parquet(tmp_path / "old.parquet")
    new = gpd.read_parquet(written(tmp_path / "old.parquet", tmp_path, ".parquet"))
    assert (new.index.tolist(), new.index.name) == ([*index[:4], new_key], index.name or "index")


def test_new_roads_take_no_id_of_a_row_that_where_left_out(tmp_path):
    road_frame([*LADDER, LADDER[0]], key=[1, 2, 3, 4, 5, 900]).to_file(tmp_path / "old.gpkg", FID="key")
    features = FeatureStore.write(Files(str(tmp_path / "features")), open_map(tmp_path / "old.gpkg", where="key < 9"))
    assert applied_to(features, *CHANGES).frame()["key"].tolist() == [1, 2, 3, 4, 901]


def test_a_table_keeps_its_key_its_geometry_column_and_its_type_when_a_road_is_cut_in_two(tmp_path):
    road_frame(LADDER, OBJECTID=[10, 20, 30, 40, 50]).to_file(
        tmp_path / "old.gpkg", FID="OBJECTID", GEOMETRY_NAME="Shape"
    )
    path = written(tmp_path / "old.gpkg", tmp_path, ".gpkg", removed([(100, 20), (100, 40)]))
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT OBJECTID, rf_part_of FROM roads WHERE rowid = OBJECTID").fetchall()
        described = database.execute("SELECT column_name, geometry_type_name FROM gpkg_geometry_columns").fetchall()
    assert rows == [*((key, None) for key in range(10, 60, 10)), (51, "40")]
    assert described == [("Shape", "LINESTRING")]


def test_a_single_precision_number_keeps_its_spelling_in_geojson(tmp_path):
    old = road_frame(LADDER, width=np.full(5, 7.1, "float32"))
    assert content_of(written(old, tmp_path, ".geojson")).columns["width"][0] == 7.1


def test_a_field_with_a_domain_keeps_its_codes(tmp_path):
    road_frame(LADDER, surface=np.array([1, 2, 1, 9, 2], "int32")).to_file(tmp_path / "old.gpkg")
    with closing(sqlite3.connect(tmp_path / "old.gpkg")) as database:
        database.executescript("""
            CREATE TABLE gpkg_data_columns
                (table_name, column_name, name, title, description, mime_type, constraint_name);
            CREATE TABLE gpkg_data_column_constraints
                (constraint_name, constraint_type, value, min, min_is_inclusive, max, max_is_inclusive, description);
            INSERT INTO gpkg_data_columns (table_name, column_name, constraint_name) VALUES ('old', 'surface', 'kinds');
            INSERT INTO gpkg_data_column_constraints (constraint_name, constraint_type, value, description)
                VALUES ('kinds', 'enum', '1', 'paved'), ('kinds', 'enum', '2', 'gravel');
        """)
    assert pa.types.is_dictionary(pyogrio.read_arrow(tmp_path / "old.gpkg")[1]["surface"].type)
    assert content_of(written(tmp_path / "old.gpkg", tmp_path, ".gpkg")).columns["surface"] == [1, 2, 1, 9, None]


def test_a_map_that_was_updated_before_keeps_the_fields_of_that_run(tmp_path):
    first = written(road_frame(LADDER), tmp_path, ".gpkg", CHANGES[0])
    again = applied_to(stored(first, tmp_path), added([(150, 0), (150, -40)], id="later")).frame()
    assert again[["rf_change_id", "rf2_change_id"]][-2:].fillna("").to_numpy().tolist() == [["c0", ""], ["", "later"]]


def test_rows_keep_their_order_and_their_edits_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr("roadgraph.maps.formats.frames.BATCH_ROWS", 2)
    features = stored(road_frame(LADDER, number=range(5)), tmp_path)
    roads = applied_to(features, *CHANGES).frame()
    assert (features.parts, roads["number"].fillna(-1).tolist()) == (3, [0, 1, 2, 3, -1])
    assert shapely.get_num_points(roads.geometry).tolist() == [4, 3, 3, 2, 2]
