"""The changes of a run as OpenStreetMap's editors take them. Nothing here uses a network."""

from typing import Any

import numpy as np
import pandas as pd

from roadgraph.changes.applying import Applied
from roadgraph.changes.applying.applied import listed
from roadgraph.changes.table import ADDED, RECLASSED, REMOVED
from roadgraph.osm import xml
from roadgraph.osm.changeset import Changeset, changeset_of
from roadgraph.osm.extract import Extract
from roadgraph.osm.objects import Surroundings
from roadgraph.osm.safety import touched_ways, unsafe_removals

# Motorways and links are left out, as those tags imply a direction, which no image shows.
_CLASSES = (
    "trunk",
    "primary",
    "secondary",
    "tertiary",
    "unclassified",
    "residential",
    "living_street",
    "service",
    "track",
)
_LONGEST_TAG = 255


class OsmExport:
    """The changes that `applied` made, joined to the `extract` that the map was read from, if there is one."""

    def __init__(self, applied: Applied, extract: Extract | None) -> None:
        self.applied = applied
        self.source = Surroundings.read(extract, touched_ways(applied.edits)) if extract else None
        removals = np.flatnonzero(applied.edits.made & applied.changes["change"].isin([REMOVED])).tolist()
        self.unsafe = unsafe_removals(applied.edits, removals, self.source) if self.source else {}
        """The removals that are left to a mapper, by row in the changes, each with what it would break."""

    @property
    def left_out(self) -> list[int]:
        """The changes that are made in the map and not in these edits. Without an extract, only new roads are."""
        if self.source:
            return list(self.unsafe)
        return list(np.flatnonzero(self.applied.edits.made & ~self.applied.changes["change"].isin([ADDED])))

    @property
    def warnings(self) -> list[str]:
        found = [
            f"{listed(self.applied.changes, [row])} was not made in OpenStreetMap's data, as {cause}. "
            "Remove that road in an editor."
            for row, cause in self.unsafe.items()
        ]
        if self.source and any(way.id > 0 and not way.version for way in self.source.ways.values()):
            found.append(
                "The extract has no versions, so no editor can upload these edits. "
                "Run again on one with its metadata (in Overpass, `out meta`)."
            )
        if self.source and self.source.unsaved:
            found.append("The extract has edits that are not uploaded yet. These changes build on them.")
        return found

    def osm_change(self, rows: list[int] | None = None) -> bytes:
        """Return the osmChange of all the changes that were made, or of these rows alone."""
        return xml.osm_change(self._changeset(rows))

    def editor_file(self) -> bytes:
        return xml.editor_file(self._changeset(None), self.source.unsaved if self.source else None)

    def _changeset(self, rows: list[int] | None) -> Changeset:
        applied = self.applied
        made = np.flatnonzero(applied.edits.made).tolist()
        wanted = [row for row in (made if rows is None else rows) if row not in self.unsafe]
        edits = applied.edits if wanted == made else applied.edits_of(wanted)
        return changeset_of(edits, {row: self._tags(row) for row in wanted}, applied.rows.schema.crs, self.source)

    def _tags(self, row: int) -> dict[str, str]:
        change = self.applied.changes.iloc[row]
        tags = {}
        if change["change"] == ADDED:
            road_class = change.get("rf_class")
            tags["highway"] = road_class if isinstance(road_class, str) and road_class in _CLASSES else "road"
            if pd.notna(width := pd.to_numeric(change["width_m"], errors="coerce")):
                tags["est_width"] = f"{width:g}"
        elif change["change"] == RECLASSED:
            tags["construction"] = ""
        return tags | {key: _tag_value(value) for key, value in self.applied.given.get(row, {}).items()}


def _tag_value(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.12g}" if isinstance(value, float) else str(value).strip()[:_LONGEST_TAG]
