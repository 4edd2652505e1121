import json
import struct
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely

import roadfield
from energies.errors import InputError
from roadgraph.maps.examples import Examples
from roadgraph.maps.read import read_map
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, WEST, log_odds_of, parts_of, road_frame, texture, write_raster

ROADS = road_frame(RING, name=["Église", "Straße", None, "d"], lanes=pd.array([2, None, 1, 4], "Int32"))


def saved(path, frame=ROADS, **options):
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_file(path, **options)
    return path


def zipped(folder):
    saved(folder / "a.shp", encoding="cp1252")
    with zipfile.ZipFile(folder / "roads.zip", "w") as archive:
        for part in folder.glob("a.*"):
            archive.write(part, part.name)
    return folder / "roads.zip"


def with_byte_order_mark(folder):
    path = saved(folder / "a.geojson", ROADS.to_crs(4326))
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes())
    return path


FORMS = {
    "geopackage": lambda folder: saved(folder / "a.gpkg"),
    "cp1252 shapefile": lambda folder: saved(folder / "a.shp", ROADS.to_crs(2154), encoding="cp1252"),
    "zipped shapefile": zipped,
    "geojson": with_byte_order_mark,
    "geoparquet": lambda folder: saved(folder / "a.parquet"),
    "flatgeobuf": lambda folder: saved(folder / "a.fgb", spatial_index=False),
    "geodatabase": lambda folder: saved(folder / "a.gdb", driver="OpenFileGDB"),
    "frame": lambda folder: ROADS.set_axis([9, 7, 7, 1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_same_map(tmp_path, form):
    found = read_map(FORMS[form](tmp_path))
    assert shapely.equals_exact(found.lines(CRS), ROADS.geometry.to_numpy(), 0.01).all()
    assert found.frame["name"].fillna("").tolist() == ["Église", "Straße", "", "d"]
    assert pd.api.types.is_integer_dtype(found.frame["lanes"])
    assert found.frame["lanes"].fillna(0).tolist() == [2, 0, 1, 4]


def test_openstreetmap_gives_its_roads_only(tmp_path):
    nodes = "".join(f'<node id="{n}" lat="48.{n}" lon="2.{n}"/>' for n in (1, 2))
    tags = ('k="highway" v="residential"', 'k="highway" v="footway"', 'k="waterway" v="stream"')
    ways = "".join(f'<way id="{n}"><nd ref="1"/><nd ref="2"/><tag {tag}/></way>' for n, tag in enumerate(tags, 1))
    (tmp_path / "a.osm").write_text(f'<?xml version="1.0"?><osm version="0.6">{nodes}{ways}</osm>')
    assert read_map(tmp_path / "a.osm").frame["highway"].tolist() == ["residential"]


@pytest.mark.parametrize(
    ("wkb", "length"),
    [
        (struct.pack("<BII6d", 1, 8, 3, WEST, NORTH, WEST + 50, NORTH + 50, WEST + 100, NORTH), 50 * np.pi),
        (struct.pack("<BII8d", 1, 3002, 2, WEST, NORTH, 1, 2, WEST + 50, NORTH, 3, 4), 50),
    ],
    ids=["curved", "measured"],
)
def test_curved_and_measured_lines(tmp_path, wkb, length):
    pyogrio.raw.write(
        tmp_path / "a.gpkg", np.array([wkb], object), [np.array([7])], ["n"], crs=CRS, geometry_type="Unknown"
    )
    found = read_map(tmp_path / "a.gpkg")
    assert (shapely.length(found.lines(CRS)).sum(), found.frame["n"][0]) == pytest.approx((length, 7), rel=0.01)


def test_several_layers_need_a_choice(tmp_path):
    saved(tmp_path / "a.gpkg", layer="rail")
    path = saved(tmp_path / "a.gpkg", ROADS[:3], layer="streets")
    with pytest.raises(InputError, match="--layer: rail, streets"):
        read_map(path)
    assert len(read_map(path, "streets").frame) == 3
    assert len(read_map(path, "streets", "lanes >= 2").frame) == 1


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (gpd.GeoDataFrame(geometry=ROADS.centroid), {}, "no road lines.*Point"),
        (ROADS.set_crs(4326, allow_override=True), {}, "not on Earth"),
        (gpd.GeoDataFrame(geometry=ROADS.buffer(200)), {}, "wide on average"),
        (ROADS, {"where": "lanes > 9"}, "no road lines that match"),
        (ROADS, {"where": "no such thing"}, "--where"),
    ],
)
def test_unusable_maps_are_refused_with_their_cause(tmp_path, frame, options, message):
    with pytest.raises(InputError, match=message):
        read_map(saved(tmp_path / "a.gpkg", frame), **options)


@pytest.mark.parametrize("kind", ["feature", " Feature "])
def test_a_geojson_feature_is_never_skipped_silently(tmp_path, kind):
    line = {"type": "LineString", "coordinates": [[3, 48], [3.01, 48]]}
    features = [{"type": each, "properties": {}, "geometry": line} for each in (kind, "Feature")]
    (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.raises(InputError, match='only 1 of its 2 features have the type "Feature"'):
        read_map(tmp_path / "map.geojson")


@pytest.mark.parametrize("name", ["map.geojsonl", "map.geojson"])
def test_a_damaged_line_of_a_sequence_is_never_skipped(tmp_path, name):
    line = json.dumps({"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[3, 48], [3.01, 48]]}})
    (tmp_path / name).write_text(f"{line}\n{line[:-9]}\n{line}\n")
    with pytest.raises(InputError, match="not valid GeoJSON"):
        read_map(tmp_path / name)


def test_an_answer_that_overpass_cut_short_is_refused(tmp_path):
    (tmp_path / "a.osm").write_text('<osm version="0.6"><remark>runtime error: Query timed out</remark></osm>')
    with pytest.raises(InputError, match="Overpass"):
        read_map(tmp_path / "a.osm")


def test_road_polygons_become_connected_centrelines_with_their_attributes(tmp_path):
    surfaces = road_frame(RING + NEW_STREETS, kind=["ring"] * 4 + ["street"] * 2)
    found = read_map(saved(tmp_path / "a.gpkg", surfaces.set_geometry(surfaces.buffer(4)).to_crs(4326))).frame
    assert roadfield.evaluate(found, surfaces, buffer=2).figures["quality"] > 0.97
    assert (found.crs, parts_of(found), sorted(found["kind"])) == (4326, 1, ["ring"] * 2 + ["street"] * 3)


def test_a_raster_mask_becomes_centrelines(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.uint8(255) * (log_odds_of(RING + NEW_STREETS, (300, 400)) > 0))
    assert roadfield.evaluate(path, road_frame(RING + NEW_STREETS), buffer=2).figures["quality"] > 0.97
    with pytest.raises(InputError, match="no road mask"):
        read_map(write_raster(tmp_path / "b.tif", texture((50, 50), bands=1)))


@pytest.mark.parametrize("colours", [((255, 255, 255), (0, 0, 0)), ((0, 90, 0), (90, 0, 0))])
def test_a_mask_with_a_palette_goes_by_its_values(tmp_path, colours):
    path = write_raster(tmp_path / "a.tif", np.uint8(1) * (log_odds_of(RING, (300, 400)) > 0), photometric="palette")
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, dict(enumerate(colours)))
    assert roadfield.evaluate(path, road_frame(RING), buffer=2).figures["quality"] > 0.97


def test_labels_that_teach_nothing_are_named():
    line = road_frame(RING).geometry[0]
    with pytest.warns(UserWarning, match="2 feature"):
        labels = Examples.read(gpd.GeoDataFrame(geometry=[line, line.centroid, None], crs=CRS), None, None)
    assert labels.shapes.tolist() == [line]


def test_a_csv_with_a_title_row_is_refused_with_that_cause(tmp_path):
    (tmp_path / "roads.csv").write_text('Roads of 2024,\nWKT,name\n"LINESTRING (0 0,1 1)",High Street\n')
    with pytest.raises(InputError, match=r"starts with 'Roads of 2024'.*title rows"):
        read_map(tmp_path / "roads.csv")


def test_a_bad_condition_is_told_the_maps_own_fields(tmp_path):
    with pytest.raises(
        InputError, match=r"roads\.parquet.*'lane > 1' is no valid condition on its fields: name, lanes"
    ):
        read_map(saved(tmp_path / "roads.parquet"), where="lane > 1")


def test_text_that_a_geopackage_will_cut_is_warned_of(site):
    with pytest.warns(UserWarning, match="NUL in name"):
        site.update(ROADS.assign(name="High\0Street"), method="threshold")
