"""GeoDataFrames, to and from layers."""

import json
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa

from roadgraph.maps.formats import values
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, as_wkb, free_name, geometry_of

# NumPy would turn an integer column with a null into floats, which changes ids above 2⁵³.
EXACT_TYPES = {
    pa.bool_(): pd.BooleanDtype(),
    pa.int8(): pd.Int8Dtype(),
    pa.int16(): pd.Int16Dtype(),
    pa.int32(): pd.Int32Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.uint8(): pd.UInt8Dtype(),
    pa.uint16(): pd.UInt16Dtype(),
    pa.uint32(): pd.UInt32Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.date32(): pd.ArrowDtype(pa.date32()),
}


def from_frame(frame: gpd.GeoDataFrame) -> Layer:
    """The frame as a layer. Its index is the key, unless it has no name and only counts the rows or repeats itself."""
    geometry_name = str(frame.active_geometry_name)
    columns: dict[str, pd.Series] = {}
    for name, column in frame.items():
        if name != frame.active_geometry_name:
            columns[f"{name}_" if str(name) in columns else str(name)] = column

    index = frame.index
    levels: dict[str, pd.Series] = {}
    if any(index.names) or (index.is_unique and not index.equals(pd.RangeIndex(len(frame)))):
        for number, name in enumerate(index.names):
            name = free_name(str(name or "index"), [geometry_name, *columns, *levels])
            levels[name] = pd.Series(index.get_level_values(number))
    columns = levels | columns if any(index.names) else columns | levels

    converted = [_to_arrow(name, column) for name, column in columns.items()]
    schema = Schema(
        crs=frame.crs.to_wkt() if frame.crs else "",
        fields=pa.schema(field for field, _ in converted),
        key=Key(KeyKind.INDEX, tuple(levels)) if levels else None,
        geometry_name=geometry_name,
    )
    table = schema.batch((array for _, array in converted), as_wkb(frame.geometry.to_numpy()))
    return Layer(schema, lambda: (table.slice(start, BATCH_ROWS) for start in range(0, len(table), BATCH_ROWS)))


def to_frame(layer: Layer, row_ids: bool = True) -> gpd.GeoDataFrame:
    """The whole layer, with a positional index and the key as a column. A table's row ids come first, if wanted."""
    table = layer.table()
    native = values.with_native_types(Layer(layer.schema, lambda: iter([table]))).table()
    columns = {field.name: _to_pandas(field, table[field.name], native[field.name]) for field in layer.schema.fields}
    if (key := layer.schema.key) and key.kind == KeyKind.ROW_ID:
        ids = columns.pop(key.fields[0])
        columns = {key.fields[0]: ids} | columns if row_ids else columns
    columns[layer.schema.geometry_name] = gpd.GeoSeries(geometry_of(table), crs=layer.schema.crs or None)
    return gpd.GeoDataFrame(columns, geometry=layer.schema.geometry_name)


def _to_arrow(name: str, column: pd.Series) -> tuple[pa.Field, pa.Array]:
    if column.dtype == "geometry":
        crs = column.array.crs
        described: dict[str, Any] = {
            "encoding": "WKB",
            "geometry_types": [],
            "crs": crs.to_json_dict() if crs else None,
        }
        return pa.field(name, pa.binary(), metadata={values.GEOMETRY: json.dumps(described)}), as_wkb(column.to_numpy())
    # Arrow would give each dictionary the members of all the others.
    if not (column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")):
        try:
            array = pa.array(column, from_pandas=True)
            return pa.field(name, array.type), array
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    present = [None if missing else value for value, missing in zip(column, column.isna(), strict=True)]
    return pa.field(name, pa.string(), metadata=values.JSON), values.json_array(present)


def _to_pandas(field: pa.Field, column: pa.ChunkedArray, native: pa.ChunkedArray) -> Any:
    if described := (field.metadata or {}).get(values.GEOMETRY):
        return gpd.GeoSeries.from_wkb(column.to_numpy(), crs=json.loads(described).get("crs", "OGC:CRS84"))
    if values.is_marked(field, values.JSON) or pa.types.is_nested(field.type):
        return pd.Series(np.fromiter(values.python_values(field, column), object, len(column)), dtype=object)
    return native.to_pandas(types_mapper=EXACT_TYPES.get)
