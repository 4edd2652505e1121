"""A finished run, opened for review."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cluster.runs.folder import MOSAIC, PREVIOUS, ROADS, RunFolder
from energies.errors import InputError
from roadfield.review.changes import Changes
from roadfield.review.decisions import Decision
from roadfield.review.rasters import GRID_ZOOM, PROBABILITY_ZOOMS, TILE, Imagery
from tiler.locations import Location, is_remote
from tiler.mosaic import Mosaic


class RunUnderReview:
    """What the page shows of a run. Its methods may be called from several threads.

    Attributes:
        imagery: None if the scenes cannot be opened.
        notice: Why there is no imagery, or None.
    """

    def __init__(self, folder: Location, scenes: Sequence[str] = ()) -> None:
        """`scenes` stand in for those that the run read."""
        run = RunFolder(folder)
        if is_remote(run.files.url):
            raise InputError(
                f"{run.files} is remote, and a review writes each decision to a disk at once. Copy the folder to this "
                "machine, review it there, and copy its roads.gpkg back."
            )
        self._record = run.record()
        self.path = Path(run.files.url)
        self._old_map = self.path / PREVIOUS if self._record["inputs"]["map"] else None
        for needed in (self.path / ROADS, self.path / MOSAIC, self._old_map):
            if needed and not needed.exists():
                raise InputError(f"{needed} is missing. Restore it, or run again with --overwrite.")
        self.mosaic = Mosaic.open(str(self.path / MOSAIC))
        self._lock = threading.Lock()
        self._changes = self._read_changes()
        self.old_roads = self._changes.old_roads
        self.imagery: Imagery | None = None
        self.notice: str | None = None
        try:
            self.imagery = Imagery.reopen(self._record, self.mosaic.grid, scenes)
        except InputError as error:
            if scenes:
                raise
            self.notice = (
                f"The imagery cannot be shown. {error} If the scenes have moved, or their URLs need a key, "
                "start the review again and name them with --scene."
            )

    def describe(self) -> dict[str, Any]:
        """Return all that the page starts from. The changes are read again, so that edits made in a GIS show."""
        with self._lock:
            self._changes = self._read_changes()
            rows = self._changes.rows()
        grid = self.mosaic.grid
        return {
            "name": self.path.name,
            "notice": self.notice,
            "trust": self._record["self_check"]["trust"],
            "grid": {"width": grid.width, "height": grid.height, "zoom": GRID_ZOOM, "resolution": grid.resolution},
            "tile": TILE,
            "zooms": {"imagery": self.imagery and self.imagery.zooms, "probability": PROBABILITY_ZOOMS},
            "changes": rows,
        }

    def decide(self, decisions: Sequence[Decision]) -> None:
        with self._lock:
            self._changes.decide(decisions)

    def consequences(self, fid: int) -> dict[str, Any]:
        with self._lock:
            return self._changes.consequences(fid)

    def _read_changes(self) -> Changes:
        return Changes(self.path / ROADS, self._old_map, self._record, self.mosaic.grid)
