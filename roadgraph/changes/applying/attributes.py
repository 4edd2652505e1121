"""The fields of the updated map, and the values that the changes give its rows."""

from dataclasses import replace
from itertools import count
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa

from roadgraph.changes.table import ADDED, MOVED, RECLASSED
from roadgraph.maps.formats import values
from roadgraph.maps.formats.frames import from_frame
from roadgraph.maps.layer import KeyKind, Schema, free_name

# The fields of `changes` that describe a change, and not its road. Any other is a reviewer's.
_DESCRIPTIVE = {
    *("id", "change", "confidence", "accept", "length_m", "width_m", "reason", "suggested", "reviewed", "feature"),
    *("edges", "needs", "group", "detour_m", "rf_class", "old_wkt", "pixels", "fid"),
}
_OWN = {
    "change_id": ("id", pa.string()),
    "width_m": ("width_m", pa.float64()),
    "confidence": ("confidence", pa.float64()),
    "class": ("rf_class", pa.string()),
}
_PART_OF = "part_of"
# What each schema calls a road of which nothing more is known.
_PLAIN_ROADS = {"highway": "road", "fclass": "unknown", "class": "unknown", "MTFCC": "S1400", "RoadClass": "Local"}


def given_values(changes: gpd.GeoDataFrame, old_names: dict[int, set[Any]]) -> dict[int, dict[str, Any]]:
    """Return what a reviewer has typed for each road that stays, by its position in `changes` and then by field.

    `old_names` are those that each change's old lines have: its `name` counts only if it is none of them.
    """
    fields = [name for name in changes if str(name).lower() not in _DESCRIPTIVE and name != changes.geometry.name]
    given: dict[int, dict[str, Any]] = {}
    kinds = changes["change"].isin([ADDED, MOVED, RECLASSED]).to_numpy()
    for name in fields:
        column = changes[name].reset_index(drop=True)
        for row, value in column[kinds & column.notna()].astype(object).items():
            if value != "" and not (name == "name" and value in old_names.get(row, ())):
                given.setdefault(row, {})[str(name)] = value
    return given


def class_values(road_class: Any, classed_by: str, old: Schema) -> dict[str, Any]:
    """Return the values that make a path or a building site a road. Its class is in the field `classed_by`."""
    finished = dict.fromkeys(name for name in old.fields.names if name.lower() == "construction")
    is_named = isinstance(road_class, str) and road_class.strip()
    return finished | {classed_by: road_class if is_named else _PLAIN_ROADS[classed_by]}


class Attributes:
    """The old map's fields, then those that only a reviewer's values need, then Roadfield's own."""

    def __init__(self, old: Schema, changes: gpd.GeoDataFrame, given: dict[int, dict[str, Any]], splits: bool) -> None:
        self._changes = changes
        self._by_change: dict[int, dict[str, Any]] = {}
        self.misfits: dict[int, list[str]] = {}
        """The fields that cannot hold what a reviewer gave them, by change."""
        keys = old.key.fields if old.key and old.key.kind != KeyKind.FIELD else ()
        fields = {field.name.lower(): field for field in reversed(old.fields)}
        added: list[pa.Field] = []
        for name in dict.fromkeys(name for each in given.values() for name in each):
            if name.lower() not in fields:
                field = pa.field(name, pa.string())
                if name in changes:
                    field = from_frame(changes[[name, changes.geometry.name]].reset_index(drop=True)).schema.fields[0]
                fields[name.lower()] = field.with_name(free_name(name, [old.geometry_name]))
                added.append(fields[name.lower()])
        for row, typed in given.items():
            for name, value in typed.items():
                field = fields[name.lower()]
                fitted = None if field.name in keys else _fitted(value, field)
                if fitted is None:
                    self.misfits.setdefault(row, []).append(field.name)
                else:
                    self._by_change.setdefault(row, {})[field.name] = fitted

        prefixes = (f"rf{number if number > 1 else ''}_" for number in count(1))
        self._prefix = next(each for each in prefixes if not any(each + name in fields for name in (*_OWN, _PART_OF)))
        self._own = {self._prefix + name: source for name, (source, _) in _OWN.items() if source in changes}
        added += [pa.field(self._prefix + name, kind) for name, (source, kind) in _OWN.items() if source in changes]
        if splits:
            added.append(pa.field(self.part_of, pa.string()))
        self.schema = replace(old, fields=pa.schema([*old.fields, *added]))

    @property
    def part_of(self) -> str:
        """The field that gives the further pieces of a feature that was cut apart that feature's key."""
        return self._prefix + _PART_OF

    def given(self, change: int) -> dict[str, Any]:
        return self._by_change.get(change, {})

    def of_new_roads(self, changes: list[int]) -> pa.Table:
        """Return a row of attributes for each of these changes."""
        columns = []
        for field in self.schema.fields:
            if field.name in self._own:
                own = self._changes[self._own[field.name]].iloc[changes]
                own = own.astype("string") if field.type == pa.string() else pd.to_numeric(own, errors="coerce")
                columns.append(pa.array(own, from_pandas=True).cast(field.type))
            else:
                typed = {row: self.given(change).get(field.name) for row, change in enumerate(changes)}
                columns.append(with_values(pa.chunked_array([pa.nulls(len(changes), field.type)]), typed))
        return pa.Table.from_arrays(columns, schema=self.schema.fields)


def with_values(column: pa.ChunkedArray, by_row: dict[int, pa.Array | None]) -> pa.ChunkedArray:
    """Return the column with these single values in place of its own. None leaves a row as it is."""
    chunks = []
    start = 0
    for row, value in sorted(by_row.items()):
        if value is not None:
            chunks += [*column[start:row].chunks, value]
            start = row + 1
    return pa.chunked_array([*chunks, *column[start:].chunks], column.type)


def _fitted(value: Any, field: pa.Field) -> pa.Array | None:
    """The value as an array of the field's type, or None if that would change it."""
    try:
        if values.is_marked(field, values.JSON):
            return values.json_array([value])
        if values.is_marked(field, values.DATE_TIME):
            return pa.array([pd.Timestamp(value).isoformat()], field.type)
        array = pa.array([value])
        if pa.types.is_dictionary(field.type):
            array = array.cast(field.type.value_type)
        return array.cast(field.type)
    except (pa.ArrowException, ValueError, TypeError):
        return None
