"""The changes of a run as OpenStreetMap's editors take them. Nothing here uses a network."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from roadgraph.changes.applying import Applied
from roadgraph.changes.applying.applied import listed
from roadgraph.changes.table import ADDED, REBUILT, RECLASSED, REMOVED
from roadgraph.osm import xml
from roadgraph.osm.changeset import changeset_of
from roadgraph.osm.draft import Changeset
from roadgraph.osm.extract import Extract
from roadgraph.osm.objects import Surroundings
from roadgraph.osm.safety import buildings_met, touched_ways, unsafe_changes
from tiler.crs import LONGITUDE_LATITUDE, reprojected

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
        edits = applied.edits
        self._crs = applied.rows.schema.crs
        self.source = None
        self.unsafe: dict[int, str] = {}
        """The changes that are left to a mapper, by their rows, each with what it would break."""
        self._buildings: dict[int, int] = {}
        if extract:
            new_roads = np.array([shapely.linestrings(road.line.points) for road in edits.new_roads], object)
            self.source = Surroundings.read(
                extract, touched_ways(edits), reprojected(new_roads, self._crs, LONGITUDE_LATITUDE)
            )
            removals = [row for row in edits.stretches if row in edits.replacing or self._kinds[row] == REMOVED]
            self.unsafe = unsafe_changes(edits, removals, self.source)
            self._buildings = buildings_met(edits, self._crs, self.source)

    @property
    def _kinds(self) -> np.ndarray:
        return self.applied.changes["change"].to_numpy(object)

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
            "Make that edit in an editor."
            for row, cause in self.unsafe.items()
        ]
        found += [
            f"{listed(self.applied.changes, [row])} runs into the building of way {way}, and has a fixme tag. Check "
            "whether that building still stands."
            for row, way in self._buildings.items()
            if row not in self.unsafe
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

    def uploads(self) -> list[bytes]:
        """Return the osmChange in as many parts as the API's limit on a changeset asks for."""
        return [xml.osm_change(part) for part in self._changeset(None).in_uploads(self.source or Surroundings())]

    def editor_file(self) -> bytes:
        return xml.editor_file(self._changeset(None), self.source.unsaved if self.source else None)

    def _changeset(self, rows: list[int] | None) -> Changeset:
        applied = self.applied
        made = np.flatnonzero(applied.edits.made).tolist()
        wanted = [row for row in (made if rows is None else rows) if row not in self.unsafe]
        # Without its own nodes, a rebuilt road could only be drawn on top of the old one.
        wanted = [row for row in wanted if self.source or self._kinds[row] != REBUILT]
        edits = applied.edits if wanted == made else applied.edits_of(wanted)
        reclassed = {row for row in wanted if self._kinds[row] == RECLASSED}
        return changeset_of(edits, {row: self._tags(row) for row in wanted}, reclassed, self._crs, self.source)

    def _tags(self, row: int) -> dict[str, str]:
        change = self.applied.changes.iloc[row]
        tags = {}
        if change["change"] == ADDED or row in self.applied.edits.replacing:
            road_class = change.get("rf_class")
            tags["highway"] = road_class if isinstance(road_class, str) and road_class in _CLASSES else "road"
            if pd.notna(width := pd.to_numeric(change["width_m"], errors="coerce")):
                tags["est_width"] = f"{width:g}"
        if row in self._buildings:
            tags["fixme"] = "runs into a building"
        return tags | {key: _tag_value(value) for key, value in self.applied.given.get(row, {}).items()}


def _tag_value(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.12g}" if isinstance(value, float) else str(value).strip()[:_LONGEST_TAG]
