"""The rows of the updated map, a batch at a time. Features that no change touches are copied byte for byte."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely

from energies.arrays import Ints
from roadgraph.changes.applying import following
from roadgraph.changes.applying.attributes import Attributes
from roadgraph.changes.applying.edits import Edits
from roadgraph.changes.applying.identifiers import FreshIds, Nodes
from roadgraph.changes.applying.polyline import Polyline
from roadgraph.changes.applying.remade import Remade, edited_feature, new_road
from roadgraph.changes.applying.sharing import Conventions
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import FieldRoles, OwnersRules
from roadgraph.maps.formats import values
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import BATCH_ROWS, KeyKind, Layer, Schema, as_wkb, attributes_of, geometry_of
from roadgraph.maps.tags import CLASS_FIELDS
from roadgraph.maps.vocabulary import TAGS, Vocabulary


class RowEdit(NamedTuple):
    """What the changes do to one row. Each table has one row, or none if there is none."""

    changes: list[int]
    """By their rows."""
    row: int | None
    """Its number in the old map."""
    before: pa.Table
    """With the columns of the old map."""
    after: pa.Table
    """With the columns of the updated map."""
    is_inherited: bool = False
    """Whether a new row has the values of an old one."""


class RowEdits(NamedTuple):
    updated: list[RowEdit]
    deleted: list[RowEdit]
    inserted: list[RowEdit]
    """The further pieces of features that were cut apart, and then the new roads."""


class Patch(NamedTuple):
    """What becomes of the old map's rows, which are known by their numbers."""

    updated: pa.Table
    updated_rows: Ints
    deleted_rows: Ints

    def applied_to(self, table: pa.Table, first: int) -> pa.Table:
        """Return some rows of the old map, of which `first` is the first, as they are afterwards."""
        rows = np.arange(first, first + len(table))
        own = np.flatnonzero(np.isin(self.updated_rows, rows))
        order = np.arange(len(table))
        order[self.updated_rows[own] - first] = len(table) + own
        order = order[~np.isin(rows, self.deleted_rows)]
        is_untouched = np.array_equal(order, np.arange(len(table)))
        return table if is_untouched else pa.concat_tables([table, self.updated]).take(order)


class _Source(NamedTuple):
    """A row of the old map that is edited, joined or inherited from."""

    table: pa.Table
    values: dict[str, Any]
    geometry: shapely.Geometry


class UpdatedRows:
    """The old features in their order, and then the rows that are inserted."""

    def __init__(
        self,
        features: FeatureStore | None,
        changes: gpd.GeoDataFrame,
        edits: Edits,
        given: dict[int, dict[str, Any]],
        rules: OwnersRules,
        conventions: Conventions | None,
    ) -> None:
        self._features = features
        self._edits = edits
        self._highest = rules.highest
        self._conventions = conventions
        self._old = Schema(changes.crs.to_wkt(), pa.schema([]), geometry_type="LineString")
        if features:
            self._old = _with_room_for_tags(features.schema) if edits.new_roads else features.schema
        self._type = GeometryType.named(self._old.geometry_type or "Unknown")
        self._roles = FieldRoles.of(self._old, rules)
        own_words = conventions.own_words if conventions else None
        self._vocabulary = Vocabulary(self._old.fields, map(attributes_of, self._old_parts()), own_words)
        self._sources = self._read_sources()
        self._remains = self._remains_of_sources()
        has_pieces = any(len(rows) > 1 for rows in self._remains.values()) or any(
            each.heir_of for each in edits.new_roads
        )
        self.attributes = Attributes(self._old, changes, edits.made, given, has_pieces, rules.reuses_own_fields)
        self._schema = self.attributes.schema

    def layer(self) -> Layer:
        return Layer(self._schema, self._batches)

    @property
    def old_fields(self) -> list[str]:
        return list(self._old.fields.names)

    @property
    def unique(self) -> list[str]:
        """The fields, besides the key, in which no two rows are alike."""
        return self._roles.unique

    @property
    def patch(self) -> Patch:
        (updated, updated_rows), deleted_rows, _ = self._remade
        return Patch(updated, np.array(updated_rows, int), np.array(deleted_rows, int))

    @property
    def inserted(self) -> pa.Table:
        return self._remade[2][0]

    @property
    def row_edits(self) -> RowEdits:
        (updated, updated_rows), deleted, (inserted, new_rows) = self._remade
        nothing = self._schema.arrow.empty_table()
        return RowEdits(
            [
                RowEdit(self._edited_by[row], row, self._sources[row].table, updated.slice(number, 1))
                for number, row in enumerate(updated_rows)
            ],
            [RowEdit(self._edited_by[row], row, self._sources[row].table, nothing) for row in deleted],
            [
                RowEdit(list(each.changes), None, nothing, inserted.slice(number, 1), each.source is not None)
                for number, each in enumerate(new_rows)
            ],
        )

    @cached_property
    def _remade(self) -> tuple[tuple[pa.Table, list[int]], list[int], tuple[pa.Table, list[Remade]]]:
        """The updated rows with their numbers in the old map, the numbers of the deleted ones, and the new ones."""
        edits, roles = self._edits, self._roles
        key = self._old.key if self._old.key and self._old.key.kind != KeyKind.FIELD else None
        whole = Layer(self._old, self._old_parts)
        fresh = self._conventions.ids if self._conventions else FreshIds.of(whole, roles, self._highest)
        junctions = [road.line.at(np.array(road.line.junctions)) for road in edits.new_roads]
        nodes = Nodes(roles, fresh.nodes, edits.old.ground, np.concatenate([np.empty((0, 2)), *junctions]))
        nodes.note((self._sources[row].values, each) for row, remains in self._remains.items() for each in remains)
        # A new road may end where a removed one did, at a node that other roads still name.
        nodes.note(
            (source.values, each)
            for row, source in self._sources.items()
            if row in self._edited_by
            for each in edited_feature(row, source.geometry, {}, [], self._type, edits.old.ground, roles.splits)
        )

        edited = {row: remains for row, remains in self._remains.items() if row in self._edited_by}
        updated = {row: remains[0] for row, remains in edited.items() if remains}
        inserted = [further for remains in edited.values() for further in remains[1:]]
        for road in edits.new_roads:
            inserted += new_road(road, edits.old, self._type, roles.splits, self._vocabulary.knows_levels)

        def identified(remade: Remade) -> dict[str, Any]:
            name = self._keys[remade.source] if remade.is_piece else self.attributes.id_of(remade.changes[0])
            own = dict.fromkeys(key.fields if key else ()) | {
                field: each.next(name) for field, each in fresh.unique.items()
            }
            return own | ({} if remade.source is None else {self.attributes.part_of: self._keys[remade.source]})

        return (
            (
                self._table(list(updated.values()), [self._values(each, nodes) for each in updated.values()]),
                list(updated),
            ),
            [row for row in edited if row not in updated],
            (self._table(inserted, [self._values(each, nodes) | identified(each) for each in inserted]), inserted),
        )

    def _batches(self) -> Iterator[pa.Table]:
        patch, inserted = self.patch, self.inserted
        first = 0
        for table in map(self._schema.widened, self._old_parts()):
            if len(patched := patch.applied_to(table, first)):
                yield patched
            first += len(table)
        yield from (inserted.slice(start, BATCH_ROWS) for start in range(0, len(inserted), BATCH_ROWS))

    def _old_parts(self) -> Iterator[pa.Table]:
        yield from self._features.rows().batches() if self._features else ()

    @cached_property
    def _edited_by(self) -> dict[int, list[int]]:
        """The changes of each row of the old map that is not copied as it is."""
        changes: dict[int, set[int]] = defaultdict(set)
        for line, own in self._edits.edited_by(self._roles.splits or self._vocabulary.is_overture).items():
            changes[line.row] |= own
        return {row: sorted(own) for row, own in sorted(changes.items())}

    def _read_sources(self) -> dict[int, _Source]:
        wanted = {*self._edited_by, *(road.heir_of.row for road in self._edits.new_roads if road.heir_of)}
        wanted |= {attachment.line.row for road in self._edits.new_roads for attachment in road.attachments}
        rows = np.array(sorted(wanted), int)
        sources = {}
        if features := self._features:
            parts = np.searchsorted(features.starts, rows, "right") - 1
            for part in np.unique(parts).tolist():
                table = features.table(part).take(rows[parts == part] - features.starts[part]).cast(self._old.arrow)
                columns = {field.name: values.nested_values(field, table[field.name]) for field in self._old.fields}
                for number, (row, geometry) in enumerate(
                    zip(rows[parts == part].tolist(), geometry_of(table), strict=True)
                ):
                    own = {name: column[number] for name, column in columns.items()}
                    sources[row] = _Source(table.slice(number, 1), own, geometry)
        return sources

    def _remains_of_sources(self) -> dict[int, list[Remade]]:
        lines: dict[int, dict[int, Polyline]] = defaultdict(dict)
        for (row, part), line in self._edits.old.opened.items():
            if line.is_edited or (line.junctions and self._roles.splits):
                lines[row][part] = line
        ground = self._edits.old.ground
        return {
            row: edited_feature(
                row, source.geometry, lines[row], self._edited_by.get(row, []), self._type, ground, self._roles.splits
            )
            for row, source in self._sources.items()
        }

    @cached_property
    def _keys(self) -> dict[int | None, str]:
        table = self._edits.old.table
        return dict(zip(table["row"].tolist(), map(str, table["key"]), strict=True))

    @cached_property
    def _typed(self) -> dict[int | None, dict[str, Any]]:
        """What reviewers gave the rows of the old map, and their new classes."""
        typed: dict[int | None, dict[str, Any]] = defaultdict(dict)
        for change in self._edits.stretches:
            for stretch in self._edits.described_by(change):
                typed[stretch.line.row] |= self.attributes.given(change)
        return typed

    def _values(self, remade: Remade, nodes: Nodes) -> dict[str, Any]:
        """What a row has in place of its source's values."""
        roles, ground = self._roles, self._edits.old.ground
        source = None if remade.source is None else self._sources[remade.source]
        row = source.values if source else dict.fromkeys(self._old.fields.names)
        changed: dict[str, Any] = {}
        if source is None and roles.road_class:
            predicted = self.attributes.class_of(remade.changes[0], self._old.fields.field(roles.road_class))
            changed |= self._vocabulary.road_class(roles.road_class, predicted)
        if source is None or not shapely.equals_exact(source.geometry, remade.geometry):
            changed |= following.along_the_source(row, remade, roles, ground) if source else {}
            changed |= following.of_the_shape(row, remade.geometry, roles, self._boxes)
            for name in roles.lengths:
                known = [(each.values[name], each.geometry) for each in ([source] if source else self._samples)]
                changed[name] = following.scaled_length(remade.geometry, known, ground)
        changed |= nodes.of({**row, **changed}, remade) | self._vocabulary.saying(remade.tags, row)
        if "oneway" in remade.tags:
            changed |= {name: -1 for name in roles.lengths if name.lower().startswith("reverse_cost")}
        if remade.is_piece:
            return changed | self._typed[remade.source] | self.attributes.of_edited_row(remade.changes)
        return changed | self.attributes.of_new_road(remade.changes[0])

    @cached_property
    def _samples(self) -> list[_Source]:
        """Enough old rows to tell the unit of a length."""
        return list(self._sources.values())[:50]

    @cached_property
    def _boxes(self) -> list[str]:
        structs = (field for field in self._old.fields if pa.types.is_struct(field.type))
        return [field.name for field in structs if set(field.type.names) == {"xmin", "ymin", "xmax", "ymax"}]

    def _table(self, rows: list[Remade], changed: list[dict[str, Any]]) -> pa.Table:
        """Each row has its source's values, bit for bit, but for those that have changed."""
        blank = pa.Table.from_arrays([pa.nulls(1, kind) for kind in self._old.arrow.types], schema=self._old.arrow)
        sources = {row: number for number, row in enumerate(dict.fromkeys([None, *(each.source for each in rows)]))}
        table = pa.concat_tables(
            [blank if row is None else self._sources[row].table for row in sources]
        ).combine_chunks()
        table = self._schema.widened(table.take(pa.array([sources[each.source] for each in rows], pa.int64())))
        columns = []
        for field in self._schema.fields:
            own = {number: each[field.name] for number, each in enumerate(changed) if field.name in each}
            columns.append(values.replaced(table[field.name], field, own))
        return self._schema.batch(columns, as_wkb(np.array([each.geometry for each in rows], object)))


def _with_room_for_tags(schema: Schema) -> Schema:
    """A frame's column that holds nothing has no type, in which a new road could not be a bridge."""
    wanted = {*TAGS, *map(str.lower, CLASS_FIELDS)}
    fields = [
        field.with_type(pa.string()) if pa.types.is_null(field.type) and field.name.lower() in wanted else field
        for field in schema.fields
    ]
    return replace(schema, fields=pa.schema(fields, schema.fields.metadata))
