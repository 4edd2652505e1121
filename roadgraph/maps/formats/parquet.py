"""GeoParquet. Every Arrow type is kept, and so is the index of the frame that a file was saved from."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from pyproj import CRS

from roadgraph.maps.formats import values
from roadgraph.maps.formats.frames import EXACT_TYPES
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, as_wkb, free_name, geometry_of
from tiler.crs import LONGITUDE_LATITUDE

SUFFIXES = (".parquet", ".geoparquet")

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
_UNNAMED_INDEX = "__index_level_"


def read_parquet(path: str) -> Layer:
    stored = pq.read_schema(path)
    if b"geo" not in (stored.metadata or {}):
        raise ValueError("it is Parquet with no GeoParquet metadata to name its geometry")
    geo = json.loads(stored.metadata[b"geo"])
    geometry_name = geo["primary_column"]
    described = geo["columns"][geometry_name]
    bbox_column = described.get("covering", {}).get("bbox", {}).get("xmin", [None])[0]
    kept = [field for field in stored if field.name not in (geometry_name, bbox_column)]

    index = (stored.pandas_metadata or {}).get("index_columns", [])
    names = {field.name: field.name for field in kept}
    for name in names:
        if name.startswith(_UNNAMED_INDEX):
            names[name] = free_name("index", [geometry_name, *names.values()])
    fields = [_attribute(field, names[field.name], geo["columns"].get(field.name)) for field in kept]
    key_fields = [names[name] for name in index if isinstance(name, str) and name in names]
    # Evenly spaced numbers are stored as their start and step alone.
    span = next((each for each in index if isinstance(each, dict) and _is_key(each)), None)
    if span:
        key_fields = [free_name(span["name"] or "index", stored.names)]
        fields.append(pa.field(key_fields[0], pa.int64()))

    crs = described.get("crs", LONGITUDE_LATITUDE)
    schema = Schema(
        crs=CRS.from_user_input(crs).to_wkt() if crs else "",
        fields=pa.schema(fields),
        key=Key(KeyKind.INDEX, tuple(key_fields)) if key_fields else None,
        geometry_name=geometry_name,
        bbox_column=bbox_column,
    )

    def column_of(batch: pa.RecordBatch, name: str) -> pa.Array:
        return _wkb(batch[name], geo["columns"][name]["encoding"]) if name in geo["columns"] else batch[name]

    def batches() -> Iterator[pa.Table]:
        row = 0
        with open(path, "rb") as file:
            for batch in pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False).iter_batches(BATCH_ROWS):
                columns = [column_of(batch, name) for name in names]
                if span:
                    columns.append(pa.array(span["start"] + span["step"] * np.arange(row, row + len(batch))))
                row += len(batch)
                yield schema.batch(columns, column_of(batch, geometry_name))

    return Layer(schema, batches)


def write_parquet(layer: Layer, path: Path) -> None:
    layer = values.with_native_types(layer)
    schema = layer.schema
    arrow = schema.arrow
    if schema.bbox_column:
        arrow = arrow.append(pa.field(schema.bbox_column, pa.struct(dict.fromkeys(_CORNERS, pa.float64()))))
    arrow = arrow.with_metadata(_pandas_metadata(schema) | geo_metadata(schema))
    with pq.ParquetWriter(path, arrow) as writer:
        for batch in layer.batches():
            columns = batch.columns
            if schema.bbox_column:
                columns.append(pa.StructArray.from_arrays(list(shapely.bounds(geometry_of(batch)).T), _CORNERS))
            writer.write_table(pa.Table.from_arrays(columns, schema=arrow))


def geo_metadata(schema: Schema) -> dict[bytes, bytes]:
    """What makes a Parquet file of this schema GeoParquet."""
    kind = GeometryType.named(schema.geometry_type or "Unknown")
    # An empty list allows any type. GeoParquet has no name for one with measures.
    kinds = [] if kind.kind == "Unknown" or kind.has_m else [kind.name]
    primary: dict[str, Any] = {"encoding": "WKB", "geometry_types": kinds, "crs": CRS(schema.crs).to_json_dict()}
    if schema.bbox_column:
        primary["covering"] = {"bbox": {corner: [schema.bbox_column, corner] for corner in _CORNERS}}
    columns = {schema.geometry_name: primary}
    for field in schema.fields:
        if described := (field.metadata or {}).get(values.GEOMETRY):
            columns[field.name] = json.loads(described)
    geo = {"version": "1.1.0", "primary_column": schema.geometry_name, "columns": columns}
    return {b"geo": json.dumps(geo).encode()}


def _pandas_metadata(schema: Schema) -> dict[bytes, bytes]:
    """What gives pandas the index back, and integers that stay integers beside the nulls of new roads."""
    frame = schema.arrow.empty_table().to_pandas(types_mapper=EXACT_TYPES.get)
    indexed = schema.key is not None and schema.key.kind == KeyKind.INDEX
    if schema.key and indexed:
        frame = frame.set_index(list(schema.key.fields))
    return dict(pa.Schema.from_pandas(frame, preserve_index=indexed).metadata)


def _is_key(span: dict[str, Any]) -> bool:
    return bool(span["name"]) or (span["start"], span["step"]) != (0, 1)


def _attribute(field: pa.Field, name: str, geometry: dict[str, Any] | None) -> pa.Field:
    """The field as one that may be null, which it is for new roads."""
    if geometry:
        described = {"encoding": "WKB", "geometry_types": []} | {each: geometry[each] for each in {"crs"} & {*geometry}}
        return pa.field(name, pa.binary(), metadata={values.GEOMETRY: json.dumps(described)})
    if isinstance(field.type, pa.JsonType):
        return pa.field(name, pa.string(), metadata=values.JSON)
    return pa.field(name, field.type)


def _wkb(column: pa.Array, encoding: str) -> pa.Array:
    if encoding.upper() == "WKB":
        return column.cast(pa.binary())
    field = pa.field("geometry", column.type, metadata={"ARROW:extension:name": f"geoarrow.{encoding}"})
    return as_wkb(gpd.GeoDataFrame.from_arrow(pa.table([column], pa.schema([field]))).geometry.to_numpy())
