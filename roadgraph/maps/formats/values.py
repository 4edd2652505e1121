"""Attribute values, carried between formats that have different types.

Two kinds of value fit no Arrow type without loss, and travel as text in a field that says so: JSON, whose type may
differ from row to row, and GDAL's date-times, whose offset from UTC may.
"""

import base64
import datetime
import decimal
import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from roadgraph.maps.layer import Layer

JSON = {b"roadfield:type": b"json"}
DATE_TIME = {b"GDAL:OGR:type": b"DateTime"}
WHOLE_AS_INTEGER = {b"roadfield:type": b"number"}
"""Marks floats that were read from JSON among integers, so that 50 does not come back as 50.0."""
GEOMETRY = b"roadfield:geometry"
"""Marks a second geometry, which is held as WKB. Its value is the column's GeoParquet metadata."""

UNFIT = (pa.ArrowException, OverflowError, TypeError, ValueError)
"""What Arrow raises for a value that is not of a type."""
_NESTED_IN_OVERTURE = (
    *("connectors", "names", "routes", "subclass_rules", "access_restrictions", "level_rules", "destinations"),
    *("prohibited_transitions", "road_surface", "road_flags", "speed_limits", "width_rules", "sources"),
)


def is_marked(field: pa.Field, mark: dict[bytes, bytes]) -> bool:
    return mark.items() <= (field.metadata or {}).items()


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def to_json(value: Any) -> str:
    """Valid JSON for any value: dates are ISO 8601, bytes are Base64, and NaN is null."""
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_for_json)
    except (ValueError, TypeError):
        return json.dumps(_finite(value), ensure_ascii=False, default=_for_json)


def json_array(values: list[Any]) -> pa.Array:
    return pa.array([None if value is None else to_json(value) for value in values], pa.string())


def python_values(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    """The values as Python's own. Nested ones are lists and dictionaries, and a second geometry is WKT."""
    if GEOMETRY in (field.metadata or {}):
        return list(shapely.to_wkt(shapely.from_wkb(column.to_numpy()), rounding_precision=-1))
    if field.type == pa.float32():
        # By its shortest spelling, so that 0.1 does not become 0.10000000149.
        column = column.cast(pa.string()).cast(pa.float64())
    values: list[Any] = column.to_pylist(maps_as_pydicts="lossy")
    if is_marked(field, JSON):
        return [None if text is None else _parsed(text) for text in values]
    if is_marked(field, WHOLE_AS_INTEGER):
        return [int(value) if value is not None and value.is_integer() else value for value in values]
    return values


def nested_values(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    """As `python_values`, but that lists of rules which a format holds as plain text are read too."""
    found = python_values(field, column)
    if not is_text(field.type) or field.name not in _NESTED_IN_OVERTURE:
        return found
    return [_parsed(value) if isinstance(value, str) and value.startswith(("[", "{")) else value for value in found]


def array_of(values: list[Any], field: pa.Field) -> pa.Array:
    """The values as an array of the field's type. Raises one of `UNFIT` if that would change any."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if is_marked(field, JSON):
        return json_array(values)
    if is_marked(field, DATE_TIME):
        return pa.array([value and pd.Timestamp(value).isoformat() for value in values], kind)
    if is_text(kind):
        return pa.array(map(_text, values), pa.string()).cast(kind).cast(field.type)
    if pa.types.is_nested(kind):
        return pa.array(values, kind)
    if pa.types.is_decimal(kind):
        values = [f"{value:.{kind.scale}f}" if isinstance(value, float) else value for value in values]
    return pa.concat_arrays([pa.nulls(0, kind), *(pa.array([value]).cast(kind) for value in values)]).cast(field.type)


def replaced(column: pa.ChunkedArray, field: pa.Field, by_row: dict[int, Any]) -> pa.ChunkedArray:
    """The column with these values in place of its own. In a field of whole numbers, they are rounded."""
    if not by_row or pa.types.is_null(field.type):
        return column
    is_whole = pa.types.is_integer(field.type)
    new = array_of([round(each) if is_whole and isinstance(each, float) else each for each in by_row.values()], field)
    order = np.arange(len(column))
    order[list(by_row)] = len(column) + np.arange(len(new))
    return pa.chunked_array([*column.chunks, new], column.type).take(order)


def as_text(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The values as text. Text stays as it is, and nested values become JSON."""
    plain = is_text(field.type) or pa.types.is_integer(field.type) or pa.types.is_null(field.type)
    if plain and not is_marked(field, JSON):
        return column.cast(pa.string())
    return pa.chunked_array([[_text(value) for value in python_values(field, column)]], pa.string())


def with_native_types(layer: Layer) -> Layer:
    """The layer with Arrow's own types for JSON and date-times, where one type holds a field's every value.

    If it has such fields, this reads the layer once to find those types.
    """
    coded = [field for field in layer.schema.fields if is_marked(field, JSON) or is_marked(field, DATE_TIME)]
    if not coded:
        return layer
    kinds = dict.fromkeys((field.name for field in coded), pa.null())
    for batch in layer.batches():
        for field in coded:
            kinds[field.name] = _widened(kinds[field.name], field, batch[field.name])

    def native(field: pa.Field) -> pa.Field:
        if field.name not in kinds:
            return field
        kind = kinds[field.name]
        if kind == pa.null() and is_marked(field, DATE_TIME):
            kind = pa.timestamp("ms")
        return pa.field(field.name, kind if kind is not None and _has_values(kind) else pa.string())

    def converted(field: pa.Field, kind: pa.DataType, column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        if field.name not in kinds:
            return column
        if is_text(kind):
            return as_text(field, column)
        return column.cast(kind) if is_marked(field, DATE_TIME) else pa.array(python_values(field, column), kind)

    schema = replace(layer.schema, fields=pa.schema(map(native, layer.schema.fields)))

    def retyped(batch: pa.Table) -> pa.Table:
        return schema.batch(map(converted, layer.schema.fields, schema.fields.types, batch.columns), batch.columns[-1])

    return Layer(schema, lambda: map(retyped, layer.batches()))


def _widened(kind: pa.DataType | None, field: pa.Field, column: pa.ChunkedArray) -> pa.DataType | None:
    """The type that holds both `kind` and these values, or None if there is none."""
    if kind is None or column.null_count == len(column):
        return kind
    try:
        if is_marked(field, JSON):
            found = pa.array(python_values(field, column)).type
        else:
            has_offset = pc.any(pc.match_substring_regex(column, r"(Z|[+-]\d\d:\d\d)$")).as_py()
            found = column.cast(pa.timestamp("ms", "UTC" if has_offset else None)).type
        both = [pa.schema({"value": each}) for each in (kind, found)]
        widest = pa.unify_schemas(both, promote_options="permissive").types[0]
    except UNFIT:
        return None
    # Scalars are JSON only where their types differ, and Arrow would turn true into 1.0 to unite them.
    return widest if pa.types.is_nested(widest) or pa.types.is_timestamp(widest) else None


def _has_values(kind: pa.DataType) -> bool:
    """False if the type has a struct with no fields, which Parquet cannot hold."""
    children = [kind.field(number).type for number in range(kind.num_fields)]
    return all(map(_has_values, children)) and not (pa.types.is_struct(kind) and not children)


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text  # Nothing makes a GeoPackage's JSON field hold JSON.


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, decimal.Decimal):
        return format(value, "f")
    return to_json(value) if isinstance(value, list | tuple | dict | int | float) else str(_for_json(value))


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return pd.Timedelta(value).isoformat()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, decimal.Decimal) and decimal.Decimal(repr(float(value))) == value:
        return float(value)
    return sorted(value, key=str) if isinstance(value, set | frozenset) else str(value)


def _finite(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _finite(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
