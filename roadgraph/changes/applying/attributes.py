"""The fields of the updated map, and the values that the changes give its rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa

from energies.arrays import Bools
from roadgraph.changes.table import OFFERED
from roadgraph.maps.formats import values
from roadgraph.maps.formats.frames import from_frame
from roadgraph.maps.layer import KeyKind, Schema, free_name
from roadgraph.maps.vocabulary import PLAIN_ROADS

# The fields of `changes` that describe a change, and not its road. Any other is a reviewer's.
_DESCRIPTIVE = {
    *("id", "change", "confidence", "accept", "length_m", "width_m", "reason", "suggested", "reviewed", "feature"),
    *("edges", "needs", "group", "detour_m", "rf_class", "old_wkt", "pixels", "fid"),
    *("form", "crossing", "check_crossing", "span_wkt", "loose_ends", "ground_changed"),
    *("check_in_field", "review_note", "reviewed_by"),
}
_OWN = {
    "change_id": ("id", pa.string()),
    "width_m": ("width_m", pa.float64()),
    "confidence": ("confidence", pa.float64()),
    "class": ("rf_class", pa.string()),
    "rebuilt": ("form", pa.string()),
    "crossing": ("crossing", pa.string()),
}
# These are there only in a map of which some road has a value for them.
_SELDOM = ("rebuilt", "crossing")
_PART_OF = "part_of"


def given_values(changes: gpd.GeoDataFrame, old_names: dict[int, set[Any]]) -> dict[int, dict[str, Any]]:
    """Return what a reviewer has typed for each road that stays, by its position in `changes` and then by field.

    `old_names` are those that each change's old lines have: its `name` counts only if it is none of them.
    """
    fields = [name for name in changes if str(name).lower() not in _DESCRIPTIVE and name != changes.geometry.name]
    given: dict[int, dict[str, Any]] = {}
    kinds = changes["change"].isin(OFFERED).to_numpy()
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
    return finished | {classed_by: road_class if is_named else PLAIN_ROADS[classed_by]}


def united(old: Schema | None, schemas: Sequence[Schema]) -> Schema:
    """Return the schema that holds the rows of all shares of one updated map, with its fields in the usual order."""
    fields = list(pa.unify_schemas([each.fields for each in schemas]))
    count = len(old.fields) if old else 0
    places = {name: place for place, name in enumerate([*_OWN, _PART_OF])}
    added = sorted(fields[count:], key=lambda field: places.get(field.name.partition("_")[2], -1))
    return replace(schemas[0], fields=pa.schema([*fields[:count], *added]))


class Attributes:
    """The old map's fields, then those that only a reviewer's values need, then Roadfield's own."""

    def __init__(
        self,
        old: Schema,
        changes: gpd.GeoDataFrame,
        made: Bools,
        given: dict[int, dict[str, Any]],
        has_pieces: bool,
        reuses_own_fields: bool,
    ) -> None:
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
                if field.name in keys or not _fits(value, field):
                    self.misfits.setdefault(row, []).append(field.name)
                else:
                    self._by_change.setdefault(row, {})[field.name] = value

        prefixes = (f"rf{number if number > 1 else ''}_" for number in count(1))
        free = (each for each in prefixes if not any(each + name in fields for name in (*_OWN, _PART_OF)))
        self._prefix = "rf_" if reuses_own_fields else next(free)
        self._own: dict[str, list[Any]] = {}
        for name, (source, kind) in _OWN.items():
            if source in changes and (name not in _SELDOM or changes[source][made].notna().any()):
                own = changes[source]
                own = own.astype("string") if kind == pa.string() else pd.to_numeric(own, errors="coerce")
                self._own[name] = own.to_numpy(object, na_value=None).tolist()
                added.append(pa.field(self._prefix + name, kind))
        if has_pieces:
            added.append(pa.field(self.part_of, pa.string()))
        self.schema = replace(
            old, fields=pa.schema([*old.fields, *(each for each in added if each.name not in old.fields.names)])
        )

    @property
    def part_of(self) -> str:
        """The field that gives the rows that were cut from a feature, or that replace it, that feature's key."""
        return self._prefix + _PART_OF

    def given(self, change: int) -> dict[str, Any]:
        return self._by_change.get(change, {})

    def id_of(self, change: int) -> str:
        """One that a reviewer drew in a GIS has none."""
        return self._own["change_id"][change] or "new"

    def class_of(self, change: int, field: pa.Field) -> str | None:
        """Return the class of a new road, if the map's own `field` can hold it."""
        road_class = self._own["class"][change] if "class" in self._own else None
        return road_class if road_class and _fits(road_class, field) else None

    def of_new_road(self, change: int) -> dict[str, Any]:
        return {self._prefix + name: column[change] for name, column in self._own.items()} | self.given(change)

    def of_edited_row(self, changes: Sequence[int]) -> dict[str, Any]:
        return {self._prefix + "change_id": ",".join(sorted(set(map(self.id_of, changes))))}


def _fits(value: Any, field: pa.Field) -> bool:
    try:
        values.array_of([value], field)
    except values.UNFIT:
        return False
    return True
