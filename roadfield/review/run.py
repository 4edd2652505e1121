"""A finished run, opened for review."""

import logging
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cluster.runs.folder import MOSAIC, OUTPUTS, PREVIOUS, RECORD, ROADS, RunFolder, is_partitioned
from energies.errors import InputError
from roadfield import commands
from roadfield.layers import RunLayers
from roadfield.outputs import Output
from roadfield.report.reviewed import write_reviewed
from roadfield.review.changes import OldAttributes, frame_of, shown
from roadfield.review.decisions import Decision, Fix, Trial, Undo, drawn_road
from roadfield.review.foresight import AT_ONCE, Foresight, Places
from roadfield.review.layer import GEOMETRY, ChangesLayer, Write
from roadfield.review.lines import OldRoads, Placement
from roadfield.review.rasters import GRID_ZOOM, PROBABILITY_ZOOMS, TILE, Imagery, overview_of
from roadfield.review.team import Team
from roadfield.updated import APPLY_SUFFIXES, OldMap, UpdatedMap
from tiler.locations import Location, is_remote
from tiler.mosaic import Mosaic

logger = logging.getLogger(__name__)

_STALE = "The changes were edited or replaced since this page was loaded. Load it again."


class RunUnderReview:
    """What the pages show of a run, and what they do to it. Its methods may be called from several threads.

    Attributes:
        imagery: None if the scenes cannot be opened.
        earlier: The same for those of `--before`.
        notice: What is amiss with the imagery, or None.
    """

    def __init__(
        self, folder: Location, scenes: Sequence[str] = (), before: Sequence[str] = (), aoi: str | None = None
    ) -> None:
        """`scenes` and `before` stand in for those that the run read. With `aoi`, only its changes are reviewed."""
        self._folder = RunFolder(folder)
        if is_remote(self._folder.files.url):
            raise InputError(
                f"{self._folder.files} is remote, and a review writes each decision to a disk at once. Copy the folder "
                "to this machine, review it there, and copy its roads.gpkg or review.gpkg back."
            )
        self._record = self._folder.record()
        self.path = Path(self._folder.files.url)
        self._finished_as = self._record_on_disk()
        self._aoi = aoi
        has_file = not is_partitioned(self._record)
        previous = self.path / PREVIOUS if has_file and self._record["inputs"]["map"] else None
        for needed in (self.path / ROADS if has_file else None, self.path / MOSAIC, previous):
            if needed and not needed.exists():
                raise InputError(f"{needed} is missing. Restore it, or run again with --overwrite.")
        self.mosaic = Mosaic.open(str(self.path / MOSAIC))
        self.overview = overview_of(self._folder, self.mosaic.grid)
        self._lock = threading.Lock()
        self._layers = RunLayers(self._folder, self._record, aoi)
        self._layers.check_out()
        self._layer = ChangesLayer(Path(self._layers.decisions.url))
        if aoi is not None:
            inside = self._layers.in_area(frame_of(list(self._layer.rows.values()), self._layer.crs))
            self._layer.hide([fid for fid, is_inside in zip(self._layer.rows, inside, strict=True) if not is_inside])
        self._placement = Placement.of(self._record, self._layer.crs, self.mosaic.grid)
        self._places = Places(self._layer.rows, self._placement)
        self._old = OldMap(self._folder)
        self.old_roads = OldRoads(previous or self._old.features, self._placement)
        self._old_attributes = OldAttributes(
            self._old.features, (row.get("feature") for row in self._layer.rows.values())
        )
        self._team = Team()
        self.imagery, notice = Imagery.reopen(self._record, self.mosaic.grid, scenes)
        self.earlier, other_notice = Imagery.reopen_earlier(self._record, self.mosaic.grid, before)
        self.notice = " ".join(filter(None, [notice, other_notice])) or None

    def apply_command(self, folder: str, *more: str) -> str:
        """Return the command that writes the map with the changes under review."""
        return commands.apply(folder, *more, *([] if self._aoi is None else [f"--aoi={self._aoi}"]))

    def require_same_run(self) -> None:
        if self._record_on_disk() != self._finished_as:
            raise InputError(
                f"The run in {self.path} has been replaced. Start again: {commands.review(str(self.path))}"
            )

    def describe(self, reviewer: str) -> dict[str, Any]:
        """Return all that a page starts from."""
        with self._lock:
            self._layer.refresh()
            changes = self._shown(list(self._layer.rows))
        grid, check = self.mosaic.grid, self._record["self_check"]
        return changes | {
            "name": self.path.name,
            "reviewer": reviewer,
            "notice": self.notice,
            "trust": check["trust"],
            "warnings": check["warnings"],
            "grid": {"width": grid.width, "height": grid.height, "zoom": GRID_ZOOM, "resolution": grid.resolution},
            "tile": TILE,
            "zooms": {"imagery": self.imagery and self.imagery.zooms, "probability": PROBABILITY_ZOOMS}
            | ({"before": self.earlier.zooms} if self.earlier else {}),
            "overview": self.overview and self.overview.window.shape,
            "classes": sorted(self._old_attributes.classes),
            "at_once": AT_ONCE,
            "commands": [self.apply_command(str(self.path), *more) for more in ((), ["--reviewed-only"])],
            "formats": [".gpkg", ".geojson", ".parquet", ".fgb", *[".osc", ".osm"] * bool(self._old.extract)],
        }

    def updates(self, since: int, page: str, reviewer: str, group: str) -> dict[str, Any]:
        """Return the rows that have changed after a revision, and what the other pages are looking at."""
        with self._lock:
            self._layer.refresh()
            others, is_taken = self._team.others(page, reviewer, group)
            fids = [fid for fid, revision in self._layer.changed_at.items() if revision > since]
            return self._shown(fids) | {"others": others, "taken": is_taken}

    def decide(self, decisions: Sequence[Decision], reviewer: str) -> dict[str, Any]:
        """Store those decisions whose rows are as the page last saw them."""
        with self._lock:
            # A page that sends no version is not told of each row, so for it, it is all or nothing.
            if unversioned := [each for each in decisions if each.version is None]:
                self._layer.refresh()
                if any(self._layer.rows.get(each.fid, {"id": ...})["id"] != each.id for each in unversioned):
                    raise InputError(_STALE)
            writes = [
                Write(each.fid, each.version, each.action, each.values(reviewer) | self._values(each.fid, each.fix))
                for each in decisions
            ]
            return self._stored(writes, reviewer)

    def undo(self, undos: Sequence[Undo], reviewer: str) -> dict[str, Any]:
        with self._lock:
            return self._stored([self._layer.undoing(each.entry, each.version) for each in undos], reviewer)

    def draw(self, fix: Fix, reviewer: str) -> dict[str, Any]:
        """Add a road that the run has missed."""
        if not fix.lines:
            raise InputError("A new road needs a line.")
        with self._lock:
            return self._stored([Write(None, None, "drawn", drawn_road(reviewer) | self._values(None, fix))], reviewer)

    def consequences(self, fid: int) -> dict[str, Any]:
        return self._foresight(fid).consequences(fid)

    def trial(self, trial: Trial) -> dict[str, Any]:
        """Return what `apply` would make of a fix."""
        foresight = self._foresight(trial.fid)
        with self._lock:
            row = self._layer.rows.get(trial.fid or 0) or drawn_road("")
            row = row | self._values(trial.fid, trial.fix)
        return foresight.trial(trial.fid or 0, row, trial.reaching)

    def outcome(self, reviewed_only: bool) -> dict[str, Any]:
        return self._foresight(None).outcome(reviewed_only)

    def write(self, path: Path, reviewed_only: bool, overwrite: bool) -> list[str]:
        """Write the reviewed map, as `apply` does. Returns its warnings."""
        target = Output(path, overwrite, APPLY_SUFFIXES, [str(self.path / name) for name in OUTPUTS])
        with self._lock:
            changes = self._layers.changes()
        return UpdatedMap(self._old, changes, reviewed_only=reviewed_only).write(target)

    def write_report(self) -> None:
        with self._lock:
            whole = RunLayers(self._folder, self._record)
            changes, unusable = whole.changes(), whole.unusable()
        write_reviewed(self._folder, changes, unusable, self.imagery, self.earlier)

    def _values(self, fid: int | None, fix: Fix | None) -> dict[str, Any]:
        return fix.values(self._layer.rows.get(fid or 0, {}), self._placement, self._layer.srs_id) if fix else {}

    def _stored(self, writes: Sequence[Write], reviewer: str) -> dict[str, Any]:
        stored = self._layer.store(writes, reviewer)
        entries = {fid: entry for fid, entry in stored if entry is not None}
        logger.info("Stored %d of %d decision(s)", len(entries), len(writes))
        return self._shown([fid for fid, _ in stored]) | {"stored": len(entries), "entries": entries}

    def _shown(self, fids: Sequence[int]) -> dict[str, Any]:
        rows = self._layer.rows
        present = [fid for fid in fids if fid in rows]
        changes = shown(self._layer, present, self._placement, self._old_attributes) if present else []
        return {
            "revision": self._layer.revision,
            "changes": changes,
            "deleted": [fid for fid in fids if fid not in rows],
        }

    def _foresight(self, fid: int | None) -> Foresight:
        with self._lock:
            rows = dict(self._layer.rows)
            if fid is not None and fid not in rows:
                raise InputError("This run has no such change. Load the page again.")
            if self._places.blobs != {number: row.get(GEOMETRY) for number, row in rows.items()}:
                self._places = Places(rows, self._placement)
            return Foresight(self._old, rows, self._placement, self._places)

    def _record_on_disk(self) -> tuple[int, int] | None:
        record = self.path / RECORD
        return (record.stat().st_ino, record.stat().st_mtime_ns) if record.exists() else None
