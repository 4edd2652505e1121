"""A finished run's map with the changes that a person has accepted, and the files that it can be written as."""

import shutil
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from tempfile import mkdtemp

import geopandas as gpd
import numpy as np
import pandas as pd

from cluster.runs.folder import APPLIED, MOSAIC, NETWORK, OUTPUTS, PREVIOUS, RunFolder, is_partitioned
from energies.arrays import Bools
from energies.errors import InputError
from roadfield.outputs import Output
from roadgraph.changes.applying import Applied, apply_changes
from roadgraph.changes.table import TICKED_WORDS, accepted, identify, rejected, ticks
from roadgraph.databases import editing, geopackage, postgis
from roadgraph.databases.editing import TableEdits
from roadgraph.databases.table import Table
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.source import open_map
from roadgraph.maps.write import VECTOR_SUFFIXES, write_rows
from roadgraph.osm.export import OsmExport
from roadgraph.osm.extract import Extract
from roadgraph.osm.maproulette import task_lines
from tiler.crs import reprojected
from tiler.files import Files
from tiler.locations import Location, absolute, is_database, is_remote, redacted, suffix_of
from tiler.mosaic import Mosaic

APPLY_SUFFIXES = (*VECTOR_SUFFIXES, ".osc", ".osm")
TASK_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".jsonl", ".ndjson")

_NEEDED_FIELDS = {"id", "change", "confidence", "accept", "width_m"}
_UNTICKED_WORDS = ("false", "f", "no", "n", "0", "0.0", "")


def has_own_row_ids(folder: RunFolder) -> bool:
    """Whether the row ids of the run's layer `roads` are the old map's keys, and worth a column in a frame."""
    features = _stored_features(folder)
    return features is not None and features.has_own_row_ids


class OldMap:
    """The map that a finished run read, with what the user said of how it is to be edited."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._record = folder.record()
        self.decisions = folder.decisions(self._record)

    def rules(self, split: bool | None = None) -> OwnersRules:
        given = self._record["parameters"] if self.features else {}
        return OwnersRules(
            given.get("fields", {}), given.get("class_field"), bool(given.get("split") if split is None else split)
        )

    def edited(self, changes: gpd.GeoDataFrame) -> Bools:
        """A change's id is made from its geometry, so one that no longer fits has been edited, or drawn by hand."""
        if (crs := self._working_crs) is None:
            return np.ones(len(changes), bool)
        lines = reprojected(changes.geometry.to_numpy(), changes.crs.to_wkt(), crs)
        ids = changes["id"].astype("string").fillna("")
        return np.array(
            [not each.startswith(identify(each or "?", line)) for each, line in zip(ids, lines, strict=True)], bool
        )

    @cached_property
    def features(self) -> FeatureStore | None:
        if not self._record["inputs"]["map"]:
            return None
        if features := _stored_features(self.folder):
            return features
        if is_partitioned(self._record):
            raise InputError(f"{self.folder / NETWORK} is damaged. Restore it, or run again with --overwrite.")
        # Format 1 keeps the old map only as a GeoPackage.
        previous = open_map(self._local(self.folder / PREVIOUS), "roads")
        return FeatureStore.write(Files(str(self._scratch / "features")), previous, quiet=True)

    @cached_property
    def extract(self) -> Extract | None:
        features = self.features
        if not (features and features.osm_format):
            return None
        if not features.osm_file.exists():
            raise InputError(f"{features.osm_file} is missing. Restore it, or run again with --overwrite.")
        return Extract(self._local(features.osm_file), features.osm_format)

    @contextmanager
    def table(self, target: Location, layer: str | None) -> Iterator[Table]:
        """Open the table in which the map is kept today. By default it has the name of the layer that the run read."""
        target, layer = absolute(target), layer or self._record["parameters"]["layer"]
        if not is_database(target) and (is_remote(target) or suffix_of(target) != ".gpkg"):
            raise InputError(
                f"{redacted(target)} cannot be edited in place. "
                "Give --into PostGIS or a GeoPackage on a disk, or write --edits."
            )
        if not is_database(target) and Path(target).resolve() in [
            Path((self.folder / name).url).resolve() for name in OUTPUTS
        ]:
            raise InputError(f"{target} is a part of the run. Give --into the office's own map.")
        with (
            postgis.connected(target, layer) if is_database(target) else geopackage.opened(Path(target), layer) as table
        ):
            yield table

    @property
    def where(self) -> str | None:
        return self._record["parameters"]["where"] if self.features else None

    @cached_property
    def _working_crs(self) -> str | None:
        if (self.folder / MOSAIC / ".zattrs").exists():
            return Mosaic.open((self.folder / MOSAIC).url).grid.crs
        return self._record["plan"]["crs"] if ":" in self._record["plan"]["crs"] else None

    @cached_property
    def _scratch(self) -> Path:
        folder = mkdtemp(prefix="roadfield-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def _local(self, file: Files) -> str:
        if not is_remote(file.url):
            return file.url
        copy = self._scratch / Path(file.url).name
        file.download(copy)
        return str(copy)


class UpdatedMap:
    """`changes` is the run's layer as it is now. The accepted ones that reach `min_confidence` are made."""

    def __init__(
        self,
        old: OldMap,
        changes: gpd.GeoDataFrame,
        min_confidence: float | None = None,
        reviewed_only: bool = False,
        split: bool | None = None,
    ) -> None:
        if lacking := _NEEDED_FIELDS - set(changes):
            raise InputError(
                f"The changes in {old.decisions} lack the field(s) {', '.join(sorted(lacking))}. Restore them."
            )
        if min_confidence is not None and not 0 <= min_confidence <= 1:
            raise InputError(f"--min-confidence is {min_confidence}, but must lie between 0 and 1.")
        self._old = old
        self._changes = changes
        self._rules = old.rules(split)
        self._left_out: list[int] = []
        confidence = pd.to_numeric(changes["confidence"], errors="coerce").fillna(1).to_numpy(float)
        self._chosen = self._ticked() & (confidence >= (min_confidence or -np.inf))
        self._chosen &= accepted(changes) | (not reviewed_only)

    @cached_property
    def applied(self) -> Applied:
        return apply_changes(
            self._old.features, self._changes, self._chosen, self._old.edited(self._changes), self._rules
        )

    @property
    def warnings(self) -> list[str]:
        """Those of `applied`, and one if a review has been begun and not finished."""
        unseen = self.applied.unseen
        is_begun = (accepted(self._changes) | rejected(self._changes)).any()
        unfinished = (
            f"{unseen} of the {len(self.applied.made)} changes were made though nobody has reviewed them. "
            "--reviewed-only leaves those out."
        )
        return [*self.applied.warnings, *[unfinished] * bool(unseen and is_begun)]

    @property
    def written(self) -> gpd.GeoDataFrame:
        """The changes that are made, less those that the last file written could not hold."""
        return self.applied.made.drop(index=self._changes.index[self._left_out])

    def write(self, target: Output) -> list[str]:
        """Write the map, or for `.osc` and `.osm` its changes. Returns the sentences to warn the user with."""
        if target.suffix in VECTOR_SUFFIXES:
            target.write(self.applied.write)
            self._left_out = []
            return self.warnings
        if target.suffix == ".osc" and self._old.features and not self._old.extract:
            raise InputError(
                f"An osmChange needs OpenStreetMap's own nodes and versions, which {self._old.folder.files} does not "
                "hold. Run the update with an .osm or .pbf extract as --map, or write .osm for the new roads alone."
            )
        export = OsmExport(self.applied, self._old.extract)
        contents = export.uploads() if target.suffix == ".osc" else [export.editor_file()]
        targets = [target, *(target.numbered(number) for number in range(2, len(contents) + 1))]
        for each, content in zip(targets, contents, strict=True):
            each.write(partial(Path.write_bytes, data=content))
        self._left_out = export.left_out
        parts = (
            f"The edits are too many for one changeset, so they are in {len(targets)} files, up to "
            f"{redacted(targets[-1].url)}. Upload each by itself."
        )
        return [*self.warnings, *export.warnings, *[parts] * (len(targets) > 1)]

    def write_tasks(self, target: Output) -> list[str]:
        """Write the changes as a MapRoulette challenge. Returns the sentences to warn the user with."""
        export = OsmExport(self.applied, self._old.extract)

        def write(path: Path) -> None:
            with path.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(task_lines(export))

        target.write(write)
        empty = [] if self.applied.edits.made.any() else ["No change is accepted, so the challenge has no tasks."]
        return [*self.warnings, *export.warnings, *empty]

    def write_edits(self, target: Output) -> None:
        target.write(lambda path: write_rows(self.applied.as_edits(), path, "edits"))

    def edit(self, target: Location, layer: str | None, dry_run: bool) -> TableEdits:
        """Make the changes in the office's own table."""
        old, planned = self._old, self.applied
        with old.table(target, layer) as table:
            return editing.edit(table, old.folder / APPLIED, planned, old.features, self._rules, old.where, dry_run)

    def _ticked(self) -> Bools:
        texts = self._changes["accept"].astype("string").fillna("").str.strip().str.lower()
        if len(unclear := texts[~texts.isin([*TICKED_WORDS, *_UNTICKED_WORDS])]):
            raise InputError(
                f"The changes in {self._old.decisions} have {unclear.iloc[0]!r} for accept. Make it true or false."
            )
        return ticks(self._changes, "accept")


def _stored_features(folder: RunFolder) -> FeatureStore | None:
    try:
        return FeatureStore.open(folder / NETWORK / "features")
    except FileNotFoundError:
        return None
