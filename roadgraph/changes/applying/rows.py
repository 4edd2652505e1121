"""The rows of the updated map, a batch at a time. Features that no change touches are copied byte for byte."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadgraph.changes.applying.attributes import Attributes, with_values
from roadgraph.changes.applying.edits import Edits
from roadgraph.changes.applying.geometry import edited_feature, new_road
from roadgraph.changes.applying.old_lines import LineId
from roadgraph.changes.applying.polyline import Polyline
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.formats import values
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import BATCH_ROWS, KeyKind, Layer, Schema, as_wkb, geometry_of


class UpdatedRows:
    """The old features in their order, then the further pieces of those that were cut apart, then the new roads."""

    def __init__(
        self, features: FeatureStore | None, changes: gpd.GeoDataFrame, edits: Edits, given: dict[int, dict[str, Any]]
    ) -> None:
        self._features = features
        self._edits = edits
        self._ids = changes["id"].astype("string").fillna("new").to_numpy(object)
        old = features.schema if features else Schema(changes.crs.to_wkt(), pa.schema([]), geometry_type="LineString")
        self._type = GeometryType.named(old.geometry_type or "Unknown")
        splits = self._type.kind == "LineString" and any(len([*line.pieces()]) > 1 for line in edits.lines.values())
        self.attributes = Attributes(old, changes, given, splits)
        self._schema = self.attributes.schema
        self._lines: dict[int, dict[int, Polyline]] = defaultdict(dict)
        for (row, part), line in edits.lines.items():
            self._lines[row][part] = line
        self._given: dict[int, dict[str, Any]] = defaultdict(dict)
        for change in edits.stretches:
            for stretch in edits.described_by(change):
                self._given[stretch.line.row] |= self.attributes.given(change)

    def layer(self) -> Layer:
        return Layer(self._schema, self._batches)

    def _batches(self) -> Iterator[pa.Table]:
        keys = _Keys(self._schema)
        pieces: list[tuple[pa.Table, list[str]]] = []
        if features := self._features:
            yield from filter(len, (self._old_rows(features, part, keys, pieces) for part in range(features.parts)))
        for batch, names in pieces:
            yield keys.given_to(batch, names)
        for start in range(0, len(self._edits.new_roads), BATCH_ROWS):
            roads = self._edits.new_roads[start : start + BATCH_ROWS]
            changes = [road.change for road in roads]
            geometry = np.array([new_road(road, self._edits.old, self._type) for road in roads], object)
            batch = self._schema.batch(self.attributes.of_new_roads(changes).columns, as_wkb(geometry))
            yield keys.given_to(batch, list(self._ids[changes]))

    def _old_rows(
        self, features: FeatureStore, part: int, keys: "_Keys", pieces: list[tuple[pa.Table, list[str]]]
    ) -> pa.Table:
        """One part of the old map as it is afterwards. Further pieces of its features are added to `pieces`."""
        table = features.table(part)
        keys.note(table)
        first, stop = features.starts[part : part + 2].tolist()
        given = {row - first: each for row, each in self._given.items() if first <= row < stop}
        columns = []
        for field in self._schema.fields:
            is_old = field.name in features.schema.fields.names
            column = table[field.name] if is_old else pa.chunked_array([pa.nulls(len(table), field.type)])
            columns.append(with_values(column, {row: each.get(field.name) for row, each in given.items()}))
        edited = [row - first for row in self._lines if first <= row < stop]
        if not edited:
            return self._schema.batch(columns, table.columns[-1])

        wkb = np.array(table.columns[-1].to_numpy())
        stays = np.ones(len(table), bool)
        further = []
        for row, original in zip(edited, geometry_of(table.take(edited)), strict=True):
            geometries = edited_feature(original, self._lines[first + row], self._type)
            stays[row] = bool(geometries)
            wkb[row] = as_wkb(np.array(geometries[:1] or [None]))[0].as_py()
            further += [(row, geometry) for geometry in geometries[1:]]
        batch = self._schema.batch(columns, pa.array(wkb, pa.binary()))
        if further:
            rows, geometries = map(list, zip(*further, strict=True))
            sources = [self._edits.old.key_of(LineId(first + row, 0)) for row in rows]
            copies = batch.take(rows).columns[:-2]
            pieces.append((self._schema.batch([*copies, pa.array(sources)], as_wkb(np.array(geometries))), sources))
        return batch if stays.all() else batch.filter(stays)


class _Keys:
    """Gives rows that are new keys that no old row has had. An ordinary field, such as `osm_id`, is left alone."""

    def __init__(self, schema: Schema) -> None:
        key = schema.key if schema.key and schema.key.kind != KeyKind.FIELD else None
        self._fields = [schema.fields.field(name) for name in key.fields] if key else []
        self._highest = key.highest if key else 0
        self._texts: set[str] = set()

    def note(self, old: pa.Table) -> None:
        if self._is_number:
            self._highest = max(self._highest, pc.max(old[self._fields[0].name]).as_py() or 0)
        elif self._is_text:
            # The map may come from an earlier run, whose new roads have such keys.
            column = old[self._fields[0].name].cast(pa.string())
            self._texts.update(column.filter(pc.starts_with(column, "rf-")).to_pylist())

    def given_to(self, batch: pa.Table, names: list[str]) -> pa.Table:
        """Return the rows with new keys: the next numbers, or texts made from `names`, or else nulls."""
        for field in self._fields:
            keys = pa.nulls(len(batch), field.type)
            if self._is_number and self._highest + len(batch) <= np.iinfo(field.type.to_pandas_dtype()).max:
                keys = pa.array(range(self._highest + 1, self._highest + 1 + len(batch)), field.type)
                self._highest += len(batch)
            elif self._is_text:
                keys = pa.array([self._free_text(f"rf-{name}") for name in names], field.type)
            batch = batch.set_column(batch.schema.get_field_index(field.name), field, keys)
        return batch

    @property
    def _is_number(self) -> bool:
        return len(self._fields) == 1 and pa.types.is_integer(self._fields[0].type)

    @property
    def _is_text(self) -> bool:
        return len(self._fields) == 1 and values.is_text(self._fields[0].type) and not self._fields[0].metadata

    def _free_text(self, text: str) -> str:
        while text in self._texts:
            text += "+"
        self._texts.add(text)
        return text
