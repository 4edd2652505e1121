"""The layer `changes` of a run's GeoPackage, which several pages and a GIS edit at once, and its history.

All goes through SQLite and nothing through GDAL, whose own SQLite would end this one's locks as it closed the file.
"""

import hashlib
import json
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shapely
from pyproj import CRS

from energies.errors import InputError
from roadgraph.databases import geopackage
from roadgraph.databases.table import quoted

IN_A_GIS = "someone in a GIS"
GEOMETRY = "geometry"
Row = dict[str, Any]
"""Values by field, as SQLite holds them. The geometry is `GEOMETRY`, whatever the file calls it."""

_REQUIRED = ("id", "change", "confidence", "accept")
# Earlier formats lack some of these. They are added with the first decision.
_WRITTEN = {
    **dict.fromkeys(["reviewed", "check_in_field", "check_crossing"], "BOOLEAN DEFAULT 0"),
    **dict.fromkeys(["review_note", "reviewed_by", "rf_class", "crossing", "loose_ends"], "TEXT"),
}
_HISTORY = """CREATE TABLE IF NOT EXISTS review_history (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')), reviewer TEXT,
    change_fid INTEGER, change_id TEXT, action TEXT, note TEXT, line_before TEXT, replaced TEXT, version TEXT)"""
_LOCK_SECONDS = 3.0
# A file may change twice within one tick of its clock.
_CLOCK_TICK_SECONDS = 2.0


@dataclass(frozen=True)
class Write:
    """New values for one row."""

    fid: int | None
    """None for a new row."""
    version: str | None
    """Of the row as it was seen. None takes it as it is."""
    action: str
    values: Row | None
    """None deletes the row."""


def version_of(row: Row | None) -> str:
    """Return what changes whenever a row does, but not when the layer gains an empty field."""
    values = sorted((name, value) for name, value in (row or {}).items() if value)
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


class ChangesLayer:
    """The rows as they were at the last `refresh` or `store`. It is not for several threads at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[int, Row] = {}
        self.revision = 0
        self.changed_at: dict[int, int] = {}
        """The revision at which each row was last written, added or deleted."""
        self.edited_elsewhere: set[int] = set()
        self._unrecorded: list[tuple[int, Row | None, Row | None]] = []
        self._read_as: object = None
        self._hidden: frozenset[int] = frozenset()
        with self._connected("read") as database:
            query = """SELECT column_name, srs_id, organization, organization_coordsys_id, definition
                FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE table_name = 'changes'"""
            if not (found := database.execute(query).fetchone()):
                raise InputError(f"{path} has no layer changes. Restore the file.")
            self._geometry, self.srs_id, authority, code, definition = found
            self.crs = CRS(f"EPSG:{code}" if authority.upper() == "EPSG" else definition).to_wkt()
            self.rows = self._read(database)

    def hide(self, fids: Sequence[int]) -> None:
        """Take these rows for absent from now on."""
        self._hidden = frozenset(fids)
        self.rows = {fid: row for fid, row in self.rows.items() if fid not in self._hidden}

    def refresh(self) -> None:
        """Take in what a GIS, or another server, has written."""
        found = [each.stat() for each in (self.path, self.path.with_name(f"{self.path.name}-wal")) if each.exists()]
        signature = [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]
        if signature != self._read_as:
            is_settled = all(abs(time.time() - each.st_mtime) > _CLOCK_TICK_SECONDS for each in found)
            with self._connected("read") as database:
                rows = self._read(database)
            for fid in rows.keys() | self.rows.keys():
                self._take_in(fid, rows.get(fid))
            self._read_as = signature if is_settled else None
        if self._unrecorded:
            # The GIS may still be saving. Its edits then go into the history with the next decision.
            with suppress(InputError), self._transaction(lock_seconds=0):
                pass

    def store(self, writes: Sequence[Write], reviewer: str) -> list[tuple[int, int | None]]:
        """Make those writes whose row is as it was seen. They are on the disk when this returns.

        Returns the row of each, with its entry in the history, or None if it was refused.
        """
        stored: list[tuple[int, int | None]] = []
        written: dict[int, Row | None] = {}
        with self._transaction(_LOCK_SECONDS) as database:
            for write in writes:
                before = None if write.fid is None else self._read(database, write.fid).get(write.fid)
                if write.fid is not None:
                    if write.fid not in written:
                        self._take_in(write.fid, before)
                    if before is None or write.version not in (None, version_of(before)):
                        stored.append((write.fid, None))
                        continue
                self._record_edits_made_elsewhere(database)
                fid = self._written(database, write)
                written[fid] = self._read(database, fid).get(fid)
                stored.append((fid, _record(database, fid, before, written[fid], reviewer, write.action)))
        for fid, row in written.items():
            self._set(fid, row)
            self.edited_elsewhere.discard(fid)
        return stored

    def undoing(self, entry: int, version: str) -> Write:
        """Return the write that takes an entry of the history back."""
        with self._connected("read") as database:
            found = database.execute("SELECT change_fid, replaced FROM review_history WHERE id = ?", [entry]).fetchone()
        if found is None:
            raise InputError("The history has no such decision. Load the page again.")
        replaced = json.loads(found[1])
        if replaced and replaced.get(GEOMETRY):
            replaced[GEOMETRY] = bytes.fromhex(replaced[GEOMETRY])
        return Write(found[0], version, "undone", replaced)

    def _take_in(self, fid: int, row: Row | None) -> None:
        before = self.rows.get(fid)
        if row != before and version_of(row) != version_of(before):
            self._unrecorded.append((fid, before, row))
            self._set(fid, row)
            if row and row.get("reviewed_by") == (before or {}).get("reviewed_by"):
                self.edited_elsewhere.add(fid)

    def _set(self, fid: int, row: Row | None) -> None:
        self.revision += 1
        self.changed_at[fid] = self.revision
        if row is None:
            self.rows.pop(fid, None)
        else:
            self.rows[fid] = row

    def _read(self, database: sqlite3.Connection, fid: int | None = None) -> dict[int, Row]:
        columns = database.execute("SELECT name, pk FROM pragma_table_info('changes')").fetchall()
        stored = [name for name, is_key in columns if not is_key]
        if lacking := [name for name in _REQUIRED if name not in stored]:
            raise InputError(f"The changes in {self.path} lack the field(s) {', '.join(lacking)}. Restore them.")
        names = [GEOMETRY if name == self._geometry else name for name in stored]
        query = f"SELECT rowid, {', '.join(map(quoted, stored))} FROM changes"
        rows = database.execute(query) if fid is None else database.execute(f"{query} WHERE rowid = ?", [fid])
        return {number: dict(zip(names, values, strict=True)) for number, *values in rows if number not in self._hidden}

    def _written(self, database: sqlite3.Connection, write: Write) -> int:
        if write.values is None:
            database.execute("DELETE FROM changes WHERE rowid = ?", [write.fid])
            return write.fid or 0
        present = {name for (name,) in database.execute("SELECT name FROM pragma_table_info('changes')")}
        values = {self._geometry if name == GEOMETRY else name: value for name, value in write.values.items()}
        values = {name: value for name, value in values.items() if name in present}
        geopackage.touch(database, "changes", [geopackage.shape_of(write.values.get(GEOMETRY))])
        if write.fid is None:
            statement = (
                f"INSERT INTO changes ({', '.join(map(quoted, values))}) VALUES ({', '.join('?' * len(values))})"
            )
            return database.execute(statement, [*values.values()]).lastrowid or 0
        if pairs := ", ".join(f"{quoted(name)} = ?" for name in values):
            database.execute(f"UPDATE changes SET {pairs} WHERE rowid = ?", [*values.values(), write.fid])
        return write.fid

    def _record_edits_made_elsewhere(self, database: sqlite3.Connection) -> None:
        known = "SELECT version FROM review_history WHERE change_fid = ? ORDER BY id DESC LIMIT 1"
        for fid, before, after in self._unrecorded:
            # Another server has recorded its own.
            if database.execute(known, [fid]).fetchone() != (version_of(after),):
                _record(
                    database,
                    fid,
                    before,
                    after,
                    IN_A_GIS,
                    "edited" if before and after else "drawn" if after else "deleted",
                )
        self._unrecorded = []

    @contextmanager
    def _transaction(self, lock_seconds: float) -> Iterator[sqlite3.Connection]:
        with self._connected("written", lock_seconds) as database:
            database.execute("PRAGMA synchronous = FULL")
            database.execute("BEGIN IMMEDIATE")
            present = {name for (name,) in database.execute("SELECT name FROM pragma_table_info('changes')")}
            for name in (name for name in _WRITTEN if name not in present):
                database.execute(f"ALTER TABLE changes ADD COLUMN {name} {_WRITTEN[name]}")
            database.execute(_HISTORY)
            database.execute(
                "INSERT OR IGNORE INTO gpkg_contents (table_name, data_type) VALUES ('review_history', 'attributes')"
            )
            yield database
            self._record_edits_made_elsewhere(database)
            database.execute("COMMIT")

    @contextmanager
    def _connected(self, verb: str, lock_seconds: float = _LOCK_SECONDS) -> Iterator[sqlite3.Connection]:
        """Afresh each time, since a GIS or another run may have replaced the file."""
        try:
            with closing(geopackage.connect(self.path, lock_seconds)) as database:
                yield database
        except sqlite3.Error as error:
            raise InputError(
                f"{self.path} cannot be {verb}: {error}. Check that it is there and writable, and that no other "
                "program is saving it."
            ) from None


def _record(
    database: sqlite3.Connection, fid: int, before: Row | None, after: Row | None, reviewer: str, action: str
) -> int:
    """Add an entry to the history, and return its number."""
    replaced: Mapping[str, Any] | None = before and {
        name: value for name, value in before.items() if value != (after or {}).get(name)
    }
    line = geopackage.shape_of((before or {}).get(GEOMETRY))
    entry = {
        "reviewer": reviewer,
        "change_fid": fid,
        "change_id": (after or before or {}).get("id"),
        "action": action,
        "note": (after or {}).get("review_note"),
        "line_before": shapely.to_wkt(line, rounding_precision=-1),
        "replaced": json.dumps(replaced, default=bytes.hex),
        "version": version_of(after),
    }
    statement = f"INSERT INTO review_history ({', '.join(entry)}) VALUES ({', '.join('?' * len(entry))})"
    return database.execute(statement, [*entry.values()]).lastrowid or 0
