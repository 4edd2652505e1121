"""GeoJSON, with every value as it was typed.

GDAL would turn text that looks like a date into one, give a property one type for all features, renumber ids, and skip
a feature with a misspelt type without a word.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from pyproj import CRS

from roadgraph.maps.formats import values
from roadgraph.maps.formats.json_stream import FeatureStream
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, as_wkb, free_name, geometry_of
from tiler.crs import LONGITUDE_LATITUDE, transformer

SUFFIXES = (".geojson", ".json")
SEQUENCE_SUFFIXES = (".geojsonl", ".geojsons", ".geojsonseq")

_TYPES = {
    frozenset(): pa.string(),
    frozenset({"str"}): pa.string(),
    frozenset({"bool"}): pa.bool_(),
    frozenset({"int"}): pa.int64(),
    frozenset({"long"}): pa.int64(),
    frozenset({"int", "long"}): pa.int64(),
    frozenset({"float"}): pa.float64(),
}


def read_geojson(path: str) -> Layer:
    """Reads the file once to find its fields, as GeoJSON declares none."""
    kinds: dict[str, set[str]] = defaultdict(set)
    id_kinds: set[str] = set()
    listed = 0
    features = 0
    stream = FeatureStream(path)
    for feature in stream:
        listed += 1
        if isinstance(feature, dict) and feature.get("type") == "Feature":
            features += 1
            id_kinds.add(_kind(feature.get("id")))
            for name, value in _properties(feature).items():
                kinds[name].add(_kind(value))
    if features < listed:
        raise ValueError(f'only {features} of its {listed} features have the type "Feature"')

    fields = [_field(name, found) for name, found in kinds.items()]
    key = None
    if id_kinds - {"NoneType"}:
        key = Key(KeyKind.MEMBER, (free_name("id", kinds),))
        fields.append(_field(key.fields[0], id_kinds))
    schema = Schema(_crs(stream.crs), pa.schema(fields), key, free_name("geometry", kinds))

    def batches() -> Iterator[pa.Table]:
        remaining = iter(stream)
        while batch := list(islice(remaining, BATCH_ROWS)):
            properties = [_properties(feature) for feature in batch]
            columns = [[each.get(name) for each in properties] for name in kinds]
            if key:
                columns.append([feature.get("id") for feature in batch])
            geometry = np.array([_geometry(feature.get("geometry")) for feature in batch], object)
            yield schema.batch(map(_array, fields, columns), as_wkb(geometry))

    return Layer(schema, batches)


def write_geojson(layer: Layer, path: Path, name: str) -> None:
    """Write the layer in WGS 84, as the format requires, with one feature on each line."""
    separator = "\n"
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"type": "FeatureCollection", "name": {values.to_json(name)}, "features": [')
        for feature in feature_texts(layer):
            file.write(separator + feature)
            separator = ",\n"
        file.write("\n]}\n")


def feature_texts(layer: Layer) -> Iterator[str]:
    """Each row as a GeoJSON feature."""
    schema = layer.schema
    id_field = schema.key.fields[0] if schema.key and schema.key.kind == KeyKind.MEMBER else None
    for batch in layer.batches():
        columns = {field.name: values.python_values(field, batch[field.name]) for field in schema.fields}
        ids = columns.pop(id_field) if id_field else [None] * len(batch)
        geometries = shapely.to_geojson(_in_wgs84(geometry_of(batch), schema.crs))
        for row, (key, geometry) in enumerate(zip(ids, geometries, strict=True)):
            member = "" if key is None else f'"id": {values.to_json(key)}, '
            properties = values.to_json({name: column[row] for name, column in columns.items()})
            yield f'{{"type": "Feature", {member}"properties": {properties}, "geometry": {geometry or "null"}}}'


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties") or {}
    if not isinstance(properties, dict):
        raise ValueError(f"a feature's properties are {values.to_json(properties)[:40]}, not an object")
    return properties


def _kind(value: Any) -> str:
    """The name of the value's type. An integer is "long" if no float holds it, and "huge" if 64 bits do not."""
    if type(value) is int and abs(value) > 2**53:
        return "long" if -(2**63) <= value < 2**63 else "huge"
    return type(value).__name__


def _field(name: str, kinds: set[str]) -> pa.Field:
    present = frozenset(kinds - {"NoneType"})
    if present in _TYPES:
        return pa.field(name, _TYPES[present])
    if present == {"int", "float"}:
        return pa.field(name, pa.float64(), metadata=values.WHOLE_AS_INTEGER)
    return pa.field(name, pa.string(), metadata=values.JSON)


def _array(field: pa.Field, column: list[Any]) -> pa.Array:
    return values.json_array(column) if values.is_marked(field, values.JSON) else pa.array(column, field.type)


def _crs(member: Any) -> str:
    """The CRS that the older specification lets a file name."""
    properties = (member.get("properties") or {}) if isinstance(member, dict) else {"name": member}
    crs = CRS.from_user_input(properties.get("name") or properties.get("code") or properties.get("urn") or 4326)
    return str((CRS(LONGITUDE_LATITUDE) if crs == CRS("OGC:CRS84") else crs).to_wkt())


def _geometry(member: Any) -> shapely.Geometry | None:
    if member is None:
        return None
    try:
        return shapely.geometry.shape(member)
    except (shapely.errors.ShapelyError, ValueError, TypeError, KeyError, AttributeError, IndexError):
        return _irregular_line(member)


def _irregular_line(member: Any) -> shapely.Geometry | None:
    """A line whose positions have four numbers, or not all the same count. Any other geometry cannot be read."""
    try:
        multiple = member["type"].lower() == "multilinestring"
        parts = member["coordinates"] if multiple else [member["coordinates"]]
        lines = [shapely.LineString([[x, y, *rest, 0][:3] for x, y, *rest in part]) for part in parts]
    except (shapely.errors.ShapelyError, ValueError, TypeError, KeyError, AttributeError):
        return None
    return shapely.MultiLineString(lines) if multiple else lines[0]


def _in_wgs84(geometry: np.ndarray, crs: str) -> np.ndarray:
    """Heights stay as they are. GeoJSON has no measures."""

    def moved(points: np.ndarray) -> np.ndarray:
        x, y = transformer(crs, LONGITUDE_LATITUDE).transform(points[:, 0].tolist(), points[:, 1].tolist())
        return np.column_stack([x, y, points[:, 2:]])

    # Shapely would drop the heights with the measures.
    both = shapely.has_z(geometry) & shapely.has_m(geometry)
    geometry[both] = shapely.from_wkb(shapely.to_wkb(geometry[both], output_dimension=3))
    return np.asarray(shapely.transform(geometry, moved, include_z=None))
