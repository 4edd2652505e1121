"""Storing decisions in the layer `changes` of a run's GeoPackage, where `apply` and QGIS read them."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from pydantic import BaseModel, StrictBool, StrictInt

from energies.errors import InputError

_LOCK_SECONDS = 3.0
# A GeoPackage's index triggers name these functions, so SQLite must know them. Only a changed geometry calls them.
_SPATIAL_FUNCTIONS = ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY")


class Decision(BaseModel, frozen=True):
    """The new state of one change."""

    fid: StrictInt
    """Its row in the GeoPackage. The parts of a change that was split in a GIS have one id, but a row each."""
    id: str | None
    """The id that the row had when it was shown."""
    accept: StrictBool
    reviewed: StrictBool


def store(geopackage: Path, decisions: Sequence[Decision]) -> None:
    """Write all of `decisions` to the disk, or raise `InputError` and write none."""
    try:
        # Opened afresh each time, since a GIS or another run may have replaced the file.
        connection = sqlite3.connect(f"{geopackage.as_uri()}?mode=rw", _LOCK_SECONDS, uri=True)
        with closing(connection) as database, database:
            for name in _SPATIAL_FUNCTIONS:
                database.create_function(name, 1, _unavailable)
            database.execute("PRAGMA synchronous = FULL")
            database.execute("BEGIN IMMEDIATE")
            _update(database, decisions)
    except sqlite3.Error as error:
        raise InputError(
            f"{geopackage} cannot be written: {error}. Check that it is there and writable, and that no other program "
            "is saving it."
        ) from None


def _update(database: sqlite3.Connection, decisions: Sequence[Decision]) -> None:
    columns = {name for (name,) in database.execute("SELECT name FROM pragma_table_info('changes')")}
    if "reviewed" not in columns:
        # Format version 1 has no such field.
        database.execute("ALTER TABLE changes ADD COLUMN reviewed BOOLEAN DEFAULT 0")
    updated = database.executemany(
        "UPDATE changes SET accept = :accept, reviewed = :reviewed WHERE rowid = :fid AND id IS :id",
        [decision.model_dump() for decision in decisions],
    )
    if updated.rowcount != len(decisions):
        raise InputError("The changes were edited or replaced since this page was loaded. Load it again.")
    database.execute(
        "UPDATE gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') WHERE table_name = 'changes'"
    )


def _unavailable(geometry: object) -> None:
    raise NotImplementedError("A decision changes no geometry.")
