"""The one function that makes the updated map."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely

from energies.arrays import Bools
from roadgraph.changes.applying.attributes import class_values, given_values
from roadgraph.changes.applying.edits import Edits, Problem, make_edits
from roadgraph.changes.applying.rows import UpdatedRows
from roadgraph.changes.applying.sharing import Share
from roadgraph.changes.table import RECLASSED, accepted
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.formats.frames import to_frame
from roadgraph.maps.layer import KeyKind, Layer, free_name, geometry_of
from roadgraph.maps.write import write_rows

logger = logging.getLogger(__name__)

_MOST_NAMED = 10


@dataclass(frozen=True)
class Applied:
    """The updated map. Its rows are read from the features only when they are asked for."""

    changes: gpd.GeoDataFrame
    """All the changes, chosen or not, in the map's CRS."""
    edited: Bools
    edits: Edits
    given: dict[int, dict[str, Any]]
    """The attributes that a reviewer typed and the new classes, by position in `changes`."""
    updated: UpdatedRows
    shows_row_ids: bool
    warnings: list[str]
    """Sentences for the user, which name each chosen change that was not made as it stands, and why."""

    @property
    def rows(self) -> Layer:
        return self.updated.layer()

    @property
    def made(self) -> gpd.GeoDataFrame:
        return self.changes[self.edits.made]

    @property
    def withheld(self) -> gpd.GeoDataFrame:
        """The chosen changes that were not made."""
        return self.changes.iloc[sorted(row for row in self.edits.problems if not self.edits.made[row])]

    @property
    def unseen(self) -> int:
        """How many of the changes that were made no person has decided on."""
        return int((self.edits.made & ~accepted(self.changes)).sum())

    def frame(self) -> gpd.GeoDataFrame:
        """Return the whole map, with its key as a column."""
        return to_frame(self.rows, self.shows_row_ids)

    def edits_of(self, rows: list[int]) -> Edits:
        """Return what some of the changes that were made would do on their own. `rows` are positions in `changes`."""
        count = len(rows)
        # A move that is not made tells where the new roads that end on it belong.
        rows = [*rows, *sorted({move for row in rows for move in self.edits.needed_moves.get(row, ())} - {*rows})]
        chosen = np.arange(len(rows)) < count
        edits = make_edits(self.edits.old, self.changes.iloc[rows], chosen, self.edited[rows])
        made = np.zeros(len(self.changes), bool)
        made[rows] = edits.made
        new_roads = [replace(road, change=rows[road.change]) for road in edits.new_roads]
        stretches = {rows[row]: each for row, each in edits.stretches.items()}
        edits = replace(edits, new_roads=new_roads, stretches=stretches, quarters=self.edits.quarters)
        return replace(edits, made=made, problems={}, needed_moves={}, replacing=self.edits.replacing)

    def as_edits(self) -> Layer:
        """Return a row for each insert, update and delete, which says in `rf_action` which it is.

        An update and a delete also have the row's number in the old map, and the line that is expected there.
        """
        edits, schema = self.updated.row_edits, self.rows.schema
        own = {"rf_action": pa.string(), "rf_row": pa.int64(), "rf_old_wkt": pa.string(), "rf_changes": pa.string()}
        fields = pa.schema(
            [*schema.fields, *(pa.field(free_name(name, schema.fields.names), kind) for name, kind in own.items())]
        )
        # A deleted row's key stands beside those of others, and the database gives the new ones theirs.
        listing = replace(schema, fields=fields, key=None)
        ids = self.changes["id"].astype("string").fillna("new").to_numpy(object)
        assigned = schema.key.fields if schema.key and schema.key.kind == KeyKind.ROW_ID else ()

        def batches() -> Iterator[pa.Table]:
            for action, listed_edits in zip(("update", "delete", "insert"), edits, strict=True):
                for edit in listed_edits:
                    row = edit.after if len(edit.after) else edit.before
                    is_known = {
                        name: name in row.column_names and not (edit.row is None and name in assigned)
                        for name in schema.fields.names
                    }
                    columns = [
                        row[each.name] if is_known[each.name] else pa.nulls(1, each.type) for each in schema.fields
                    ]
                    old_wkt = shapely.to_wkt(geometry_of(edit.before), rounding_precision=-1).tolist() or [None]
                    described = [action], [edit.row], old_wkt, [",".join(ids[edit.changes])]
                    yield listing.batch([*columns, *map(pa.array, described, own.values())], row.columns[-1])

        return Layer(listing, batches)

    def write(self, path: Path, layer: str = "roads", metadata: Mapping[str, str] | None = None) -> None:
        """Write the map a batch at a time, in the format that the extension names. A GeoPackage gains the layer."""
        write_rows(self.rows, path, layer, metadata)


def apply_changes(
    features: FeatureStore | None,
    changes: gpd.GeoDataFrame,
    chosen: Bools,
    edited: Bools | None = None,
    rules: OwnersRules | None = None,
    share: Share | None = None,
) -> Applied:
    """Return the old map with the chosen changes made. Only the lines near a change are held in memory.

    Parameters
    ----------
    features
        The old map, or None if there is none.
    changes
        The `changes` layer, of any format version.
    chosen
        For each change, whether to make it. One that would leave roads cut off is withheld all the same.
    edited
        For each change, whether a reviewer has altered its geometry, so that it must be joined anew.
    rules
        What the user has said of the map's fields.
    share
        Given if these are only some of the changes, and other workers make the rest.
    """
    if features and not changes.crs.equals(features.crs, ignore_axis_order=True):
        changes = changes.to_crs(features.crs)
    chosen = np.asarray(chosen, bool)
    edited = np.zeros_like(chosen) if edited is None else edited
    edits = make_edits(features, changes, chosen, edited, share)
    names = edits.old.table["name"]
    lines = {row: [edits.old.index_of[each.line] for each in stretches] for row, stretches in edits.stretches.items()}
    old_names = {row: set(names.iloc[own]) for row, own in lines.items()}
    given = {row: typed for row, typed in given_values(changes, old_names).items() if edits.made[row]}
    for row in np.flatnonzero(edits.made & changes["change"].isin([RECLASSED]).to_numpy()).tolist():
        assert features is not None
        classed_by = edits.old.table["classed_by"].iat[lines[row][0]]
        given[row] = class_values(changes.iloc[row].get("rf_class"), classed_by, features.schema) | given.get(row, {})
    rows = UpdatedRows(features, changes, edits, given, rules or OwnersRules(), share.conventions if share else None)

    warnings = []
    for problem in Problem:
        if named := sorted(row for row, each in edits.problems.items() if each is problem):
            warnings.append(f"{len(named)} accepted change(s) " + problem.value.format(listed(changes, named)))
    if misfits := rows.attributes.misfits:
        fields = ", ".join(sorted({name for each in misfits.values() for name in each}))
        warnings.append(
            f"{len(misfits)} accepted change(s) were made without their value for {fields}, which is the map's key "
            f"or is of another type there: {listed(changes, misfits)}. Correct the value."
        )
    logger.info(
        "Made %d of %d chosen changes, which edit %d old lines", edits.made.sum(), chosen.sum(), len(edits.lines)
    )
    return Applied(changes, edited, edits, given, rows, bool(features and features.has_own_row_ids), warnings)


def listed(changes: gpd.GeoDataFrame, rows: Iterable[int]) -> str:
    """Name the changes at these positions for a message. One that a reviewer drew has no id, only a row."""
    ids = changes["id"].astype("string").fillna("")
    names = list(dict.fromkeys(ids.iat[row] or f"row {row + 1}" for row in rows))
    return ", ".join(names[:_MOST_NAMED]) + ", …" * (len(names) > _MOST_NAMED)
