"""What was written to a table, row by row. With it, nothing is written twice, and all can be taken back."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

import shapely

from energies.errors import InputError
from roadgraph.databases.table import Stored, Table
from tiler.files import Files

FORMAT_VERSION = 1


@dataclass
class Entry:
    """An insert has no row `before`, and a delete none `after`."""

    key: Any
    changes: list[str]
    """Those that it is of, each by its id and its line."""
    before: Stored | None
    after: Stored | None


@dataclass
class Log:
    """The entries of one run for one table, oldest first.

    It is stored before a transaction is committed, with the entries as they will be if it is. Whether it was is then
    read from the table itself, so that no moment is left at which a killed process could lose track.
    """

    file: Files
    table: str
    entries: list[Entry] = field(default_factory=list)

    @classmethod
    def of(cls, folder: Files, table: Table) -> "Log":
        """Return the log of a table that is locked."""
        log = cls(folder / f"{table.identity}.json", table.name)
        if not log.file.exists():
            return log
        try:
            stored = json.loads(log.file.read())
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"{log.file} was written by a newer Roadfield. Upgrade Roadfield to open it.")
            log.entries = [Entry(**each) for each in stored["entries"]]
            pending, witnesses = stored["pending"], [Entry(**each) for each in stored["witnesses"]]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{log.file} is damaged. Restore it, as it says what was written to {table.name}."
            ) from None
        if pending is not None and any(_is_in_effect(each, table) for each in witnesses):
            log.entries = [Entry(**each) for each in pending]
        return log

    def commit(self, table: Table, entries: list[Entry], written: list[Entry]) -> None:
        """Commit the table's transaction, which has `written` these rows. The log then has these `entries`."""
        self._store(entries, written)
        table.commit()
        self.entries = entries
        self._store(None, [])

    def _store(self, pending: list[Entry] | None, witnesses: list[Entry]) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "table": self.table,
            "entries": [*map(asdict, self.entries)],
            "pending": None if pending is None else [*map(asdict, pending)],
            "witnesses": [*map(asdict, witnesses)],
        }
        self.file.write(json.dumps(content).encode())


def fingerprint(shape: shapely.Geometry | None) -> str:
    """Return what two lines share if they have the same vertices, whatever their format has made of them."""
    return hashlib.sha256(shapely.get_coordinates(shape).tobytes()).hexdigest()[:16]


def _is_in_effect(entry: Entry, table: Table) -> bool:
    now = table.row(entry.key)
    if now is None or entry.after is None:
        return now is entry.after
    return all(now.get(name) == value for name, value in entry.after.items() if value != (entry.before or {}).get(name))
