"""The output folder. `run.json` is written last, so only a finished run has one."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cluster.progress import Progress
from cluster.runs.journal import Journal
from cluster.runs.lock import is_locked, locked
from cluster.runs.migration import current_record
from energies.errors import InputError
from roadgraph.changes.table import DECIDABLE
from tiler.files import Files
from tiler.locations import Location, absolute, is_remote, is_within, redacted

FORMAT_VERSION = 3
STAMP = {"ROADFIELD_FORMAT_VERSION": str(FORMAT_VERSION)}
"""The metadata of a GeoPackage's layers."""
RECORD = "run.json"
MOSAIC = "mosaic.zarr"
ROADS = "roads.gpkg"
PREVIOUS = "previous.gpkg"
PARTITIONS = "partitions"
"""In place of those two, a partitioned run has a folder of GeoParquet here for each layer."""
LAYER_FILES = (ROADS, PREVIOUS, *(f"{PARTITIONS}/{name}" for name in ("roads", "changes", "unusable", "surfaces")))
REVIEW = "review.gpkg"
"""The changes of a partitioned run that have come up for review."""
MODEL = "model.safetensors"
REPORT = "report.html"
QGIS_FILES = ("roadfield.qgs", "roadfield-overview.tif")
NETWORK = "network"
NETWORK_TABLES = ("features", "edges", "nodes")
CANDIDATES = "candidates"
APPLIED = "applied"
"""The logs of what was written to databases. A new run in the folder leaves them, so that can still be taken back."""
OUTPUTS = (
    RECORD,
    MOSAIC,
    *LAYER_FILES,
    REVIEW,
    MODEL,
    REPORT,
    *QGIS_FILES,
    *(f"{NETWORK}/{name}" for name in NETWORK_TABLES),
    *(f"{CANDIDATES}/{kind}" for kind in DECIDABLE),
)
# SQLite would replay one that a GIS left behind into the next file of that name.
_SQLITE_LOGS = tuple(f"{name}-{log}" for name in (ROADS, PREVIOUS, REVIEW) for log in ("wal", "shm", "journal"))
OBSCURED = "obscured"
"""Among the working files: the polygons of each tile that clouds or a mask hide."""
_STAGING = "map-"
_WORK = ".roadfield"
_LOCK = "lock"
_STATUS_SECONDS = 1.0


@dataclass(frozen=True)
class Status:
    state: str
    """finished, running or interrupted."""
    progress: Progress | None = None


class RunFolder:
    def __init__(self, location: Location) -> None:
        self.files = Files(absolute(location))
        self.work = self.files / _WORK
        self.vectors = self.work / "vectors"
        self._lock, self._begun, self._status = (self.work / name for name in (_LOCK, "begun.json", "status.json"))
        self._reported: tuple[float, str] = (0.0, "")

    def __truediv__(self, name: str) -> Files:
        return self.files / name

    def journal(self, stage: str) -> Journal:
        return Journal(self.work, stage)

    def decisions(self, record: dict[str, Any]) -> Files:
        """Return the GeoPackage in which people decide on the changes. A partitioned run has none until a review."""
        return self / (REVIEW if is_partitioned(record) else ROADS)

    def staging(self, identity: dict[str, Any], tile: int) -> Files:
        """Return where this run stores its map. That is apart from any other run's, so it can precede `begin`."""
        return self.work / f"{_STAGING}{hashlib.sha256(_as_json({**identity, 'side': tile})).hexdigest()[:16]}"

    def stages_begun(self) -> list[str]:
        return (self.work / "journal").names()

    def holds_finished(self, fingerprints: dict[str, str], overwrite: bool) -> bool:
        """Return whether this very run is finished here. Another one is refused, unless it may be overwritten."""
        if not (self / RECORD).exists():
            return False
        stored = self.record().get("fingerprints") or {}
        changed = [name for name, each in fingerprints.items() if stored.get(name) != each]
        if changed and not overwrite:
            raise InputError(
                f"{self.files} holds a finished run with a different {', '.join(changed if stored else changed[:1])}, "
                "so it cannot be returned. Choose another --out, or pass --overwrite."
            )
        return not changed

    def require_free(self, identity: dict[str, Any], overwrite: bool, inputs: Sequence[str]) -> int | None:
        """The tile size of the unfinished run that this one resumes, if there is one."""
        if not is_remote(self.files.url) and Path(self.files.url).is_file():
            raise InputError(f"{self.files} is a file. Give --out a folder.")
        self._require_apart(inputs)
        names = set(self.files.names()) - {_WORK, *_SQLITE_LOGS}
        is_unfinished = RECORD not in names and (self._begun.exists() or self._status.exists())
        if names and not overwrite and not is_unfinished:
            raise InputError(
                f"{self.files} already exists and holds {'a finished run' if RECORD in names else 'other files'}. "
                "Choose another --out, or pass --overwrite, which replaces only Roadfield's own outputs."
            )
        # With no word of what an unfinished run was, none of it can be used.
        if not is_unfinished or not (begun := _json_in(self._begun)):
            return None
        wanted = json.loads(_as_json(identity))
        changed = [name for name, value in wanted.items() if begun["identity"].get(name) != value]
        if changed and not overwrite:
            raise InputError(
                f"{self.files} holds an unfinished run with a different {', '.join(changed)}. Restore that to "
                "resume it, pass --overwrite to start again, or choose another --out."
            )
        return None if changed else int(begun["tile"])

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder's lock. Input that is refused before `begin` leaves nothing behind."""
        is_new = not self.files.exists()
        is_done = False
        try:
            with locked(self._lock, self.files):
                try:
                    yield
                    is_done = (self / RECORD).exists()
                except InputError:
                    is_done = not (self._begun.exists() or self._status.exists())
                    raise
                finally:
                    for name in set(self.work.names()) - {_LOCK} if is_done else ():
                        (self.work / name).remove()
        finally:
            # Only now, as neither NFS nor Windows can delete a file that is open.
            if is_done:
                with suppress(OSError):
                    self.work.remove()
                if is_new and not self.files.names():
                    self.files.remove()

    def begin(self, identity: dict[str, Any], tile: int) -> None:
        """Start afresh, without what an earlier run left."""
        maps = (self.work / name for name in self.work.names() if name.startswith(_STAGING))
        other_maps = [each for each in maps if each != self.staging(identity, tile)]
        unfinished = [self._begun, self._status, self.work / "journal", self.work / OBSCURED, self.vectors, *other_maps]
        for own in (self / RECORD, *unfinished, *(self / name for name in (*OUTPUTS, *_SQLITE_LOGS))):
            own.remove()
        self._begun.write(_as_json({"identity": identity, "tile": tile}))

    def report(self, progress: Progress) -> None:
        if time.monotonic() - self._reported[0] >= _STATUS_SECONDS or progress.stage != self._reported[1]:
            self._status.write(json.dumps(asdict(progress)).encode())
            self._reported = time.monotonic(), progress.stage

    def finish(self, record: dict[str, Any]) -> None:
        (self / RECORD).write(
            json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2, allow_nan=False).encode()
        )

    def status(self) -> Status:
        if (self / RECORD).exists():
            return Status("finished")
        if not self.work.exists():
            raise InputError(f"{self.files} holds no Roadfield run. Give the folder that was named with --out.")
        progress = Progress(**reported) if (reported := _json_in(self._status)) else None
        return Status("running" if is_locked(self._lock) else "interrupted", progress)

    def record(self) -> dict[str, Any]:
        if (state := self.status().state) != "finished":
            raise InputError(
                f"The run in {self.files} is {state}, not finished. Let it finish, or run its command again."
            )
        try:
            record: dict[str, Any] = json.loads((self / RECORD).read())
            if record["format_version"] <= FORMAT_VERSION:
                return current_record(record)
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self / RECORD} is damaged or not Roadfield's. Restore it, or run again.") from None
        raise InputError(f"{self / RECORD} was written by a newer Roadfield. Upgrade Roadfield to open it.")

    def _require_apart(self, inputs: Sequence[str]) -> None:
        for location in inputs:
            if any(is_within(location, (self / name).url) for name in OUTPUTS):
                raise InputError(
                    f"{redacted(location)} is an input, but this run would replace it. Choose another --out."
                )


def is_partitioned(record: dict[str, Any]) -> bool:
    return bool(record["parameters"].get("partitioned"))


def _json_in(file: Files) -> Any:
    """Return None if the file is lost or damaged."""
    try:
        return json.loads(file.read())
    except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
        return None


def _as_json(content: dict[str, Any]) -> bytes:
    """Options from Python may be NumPy's numbers."""
    return json.dumps(content, default=lambda number: number.item()).encode()
