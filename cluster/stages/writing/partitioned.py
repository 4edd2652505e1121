"""A country's outputs: each layer is a folder of GeoParquet files, and no worker holds more than its share.

The changes are dealt into shares. Each share is made by itself, and leaves a patch. Then each part of the old map is
written with the patches that touch it, and the new rows of each share follow as parts of their own.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from cluster.runs.folder import PARTITIONS
from cluster.stages.vectors.partitions import Partitions
from cluster.stages.writing.layers import Sums, Tables, Written
from energies.arrays import Floats, Ints
from roadgraph.changes.applying.attributes import united
from roadgraph.changes.applying.rows import Patch
from roadgraph.changes.applying.sharing import Conventions, Share, shares_of, ties_of
from roadgraph.changes.table import CHANGES, FOUND, REMOVED
from roadgraph.graph.tables import PartitionedTable, Table
from roadgraph.maps.features import FeatureStore, Part
from roadgraph.maps.formats.frames import from_frame
from roadgraph.maps.layer import Schema, geometry_of
from tiler.files import Files

_REMOVALS = Table(
    "removals", {name: FOUND.columns[name] for name in ("id", "feature", "confidence", "geometry", "pixels")}
)
_CONVENTIONS, _POLYGONS = "/conventions", "/polygons"
"""Tasks that run beside those of the files, whose names have no slash."""


@dataclass(frozen=True)
class _Sharing:
    tables: Tables
    conventions: Conventions | None
    removals: PartitionedTable
    count: int


class _Made(NamedTuple):
    """What a share has left."""

    changes: Part
    changes_schema: Schema
    pixel_bounds: Floats
    sums: Sums
    roads_schema: Schema
    updated_rows: Ints
    deleted_rows: Ints


class _Edited(NamedTuple):
    """What one share does to one part of the old map."""

    places: Ints
    """Of the part's rows among the share's updated ones."""
    updated_rows: Ints
    deleted_rows: Ints


def write(partitions: Partitions, tables: Tables) -> Written:
    runner = partitions.runner
    files = list(tables.changes.bounds)
    found = dict(runner.map("tie", _survey, tables, [_CONVENTIONS, _POLYGONS, *files]))
    removals = PartitionedTable.of(_REMOVALS, tables.work, {name: found[name][1] for name in files})
    # With no change at all, one share still tells the layers' fields.
    shares = shares_of([found.pop(name)[0] for name in files]) or [{}]

    sharing = _Sharing(tables, found[_CONVENTIONS], removals, len(shares))
    numbers = range(len(shares))
    by_share = dict(runner.map("apply", _make_share, sharing, numbers, lambda number: (shares[number],)))
    made = [by_share[number] for number in numbers]
    changes = [each.changes for each in made]
    FeatureStore.of_parts(_folder(tables, "changes"), "changes", made[0].changes_schema, changes).publish()

    roads = _write_roads(partitions, tables, made)
    evaluation = partitions.once("evaluate", tables.evaluation, roads.rows()) if tables.truth else None
    table = PartitionedTable.of(CHANGES, tables.work, {str(number): made[number].pixel_bounds for number in numbers})
    return Written(table, tables.frame.crs, (), sum((each.sums for each in made), found[_POLYGONS]), evaluation)


def _folder(tables: Tables, layer: str) -> Files:
    return tables.folder / PARTITIONS / layer


def _survey(tables: Tables, file: str) -> Any:
    """For a file of changes, return its ties, and the bounds of its removals, which it stores apart."""
    if file == _CONVENTIONS:
        return Conventions.of(tables.features, tables.rules) if tables.features else None
    if file == _POLYGONS:
        polygons = tables.polygons()
        for name, frame in polygons.items():
            schema, part = _write_frame(frame, _folder(tables, name), 0)
            FeatureStore.of_parts(_folder(tables, name), name, schema, [part]).publish()
        return Sums.of(CHANGES.frame(), polygons)
    own = pd.DataFrame(tables.changes.partition(file))
    ties = ties_of(own, tables.changes, tables.network.lines if tables.network else None, tables.frame)
    removals = own[own["suggested"] & (own["change"] == REMOVED)].round({"confidence": 4})
    return ties, _REMOVALS.write(tables.work, file, removals, tables.frame.crs)


def _make_share(shared: _Sharing, number: int, ids: dict[int, Ints]) -> _Made:
    tables = shared.tables
    files = list(tables.changes.bounds)
    rows = ((tables.changes.partition(files[file]), own) for file, own in ids.items())
    found = pd.concat(map(FOUND.frame, [None, *(each[each["id"].isin(own)] for each, own in rows)]))
    share = None
    if shared.conventions:
        share = Share(shared.conventions.shared(number, shared.count), partial(_other_removals, shared, found["id"]))
    changes, applied = tables.made(found, share)

    patch = applied.updated.patch
    _store(patch.updated, _patch_file(tables, "updated", number))
    _store(applied.updated.inserted, _patch_file(tables, "inserted", number))
    schema, part = _write_frame(changes.drop(columns="pixels"), _folder(tables, "changes"), number)
    bounds = CHANGES.write(tables.work, str(number), changes, tables.frame.crs)
    return _Made(
        part, schema, bounds, Sums.of(changes, {}), applied.rows.schema, patch.updated_rows, patch.deleted_rows
    )


def _other_removals(shared: _Sharing, own: pd.Series, boxes: np.ndarray) -> pd.DataFrame:
    near = shared.removals.near(shapely.transform(boxes, shared.tables.frame.to_image))
    return near[~near["id"].isin(own)].fillna({"feature": ""})


def _write_roads(partitions: Partitions, tables: Tables, made: list[_Made]) -> FeatureStore:
    old = tables.features
    edited = np.concatenate([rows for each in made for rows in (each.updated_rows, each.deleted_rows)])
    if len(np.unique(edited)) < len(edited):
        raise RuntimeError(
            "Two shares have edited one feature, which is a fault of Roadfield's. Leave out --partitioned."
        )
    patches: dict[int, dict[int, _Edited]] = defaultdict(dict)
    for number, each in enumerate(made if old else ()):
        assert old is not None
        updated, deleted = (
            np.searchsorted(old.starts, rows, "right") - 1 for rows in (each.updated_rows, each.deleted_rows)
        )
        for part in np.union1d(updated, deleted).tolist():
            places = np.flatnonzero(updated == part)
            patches[part][number] = _Edited(places, each.updated_rows[places], each.deleted_rows[deleted == part])

    schema = united(old.schema if old else None, [each.roads_schema for each in made])
    numbers = range((old.parts if old else 0) + len(made))
    shared = replace(tables, truth=None), schema
    parts = dict(partitions.runner.map("write", _write_part, shared, numbers, lambda part: (patches.get(part, {}),)))
    roads = FeatureStore.of_parts(_folder(tables, "roads"), "roads", schema, [parts[number] for number in numbers])
    roads.publish()
    return roads


def _write_part(shared: tuple[Tables, Schema], number: int, patches: dict[int, _Edited]) -> Part:
    """`patches` are by share."""
    tables, schema = shared
    old = tables.features
    if old and number < old.parts:
        batch = schema.widened(old.table(number))
        if patches:
            updated = [
                schema.widened(_recall(_patch_file(tables, "updated", share)).take(edited.places))
                for share, edited in patches.items()
            ]
            _, updated_rows, deleted_rows = map(np.concatenate, zip(*patches.values(), strict=True))
            batch = Patch(pa.concat_tables(updated), updated_rows, deleted_rows).applied_to(batch, old.starts[number])
    else:
        batch = schema.widened(_recall(_patch_file(tables, "inserted", number - (old.parts if old else 0))))
    return Part.write(_folder(tables, "roads"), number, schema, batch, geometry_of(batch))


def _write_frame(frame: gpd.GeoDataFrame, files: Files, number: int) -> tuple[Schema, Part]:
    rows = from_frame(frame.reset_index(drop=True))
    return rows.schema, Part.write(files, number, rows.schema, rows.table(), frame.geometry.to_numpy())


def _patch_file(tables: Tables, kind: str, share: int) -> Files:
    return tables.work / kind / f"{share}.arrow"


def _store(table: pa.Table, file: Files) -> None:
    content = pa.BufferOutputStream()
    with pa.ipc.new_stream(content, table.schema) as writer:
        writer.write_table(table)
    file.write(content.getvalue().to_pybytes())


def _recall(file: Files) -> pa.Table:
    return pa.ipc.open_stream(file.read()).read_all()
