"""A finished run's map with the changes that a person has accepted, and the files that it can be written as."""

import shutil
import weakref
from functools import cached_property, partial
from pathlib import Path
from tempfile import mkdtemp

import geopandas as gpd
import numpy as np
import pandas as pd

from cluster.runs.folder import MOSAIC, PREVIOUS, ROADS, RunFolder
from energies.arrays import Bools
from energies.errors import InputError
from roadfield.outputs import Output
from roadgraph.changes.applying import Applied, apply_changes
from roadgraph.changes.table import identify
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.source import open_map
from roadgraph.maps.write import VECTOR_SUFFIXES
from roadgraph.osm.export import OsmExport
from roadgraph.osm.extract import Extract
from roadgraph.osm.maproulette import task_lines
from tiler.crs import reprojected
from tiler.files import Files
from tiler.locations import is_remote, redacted
from tiler.mosaic import Mosaic

APPLY_SUFFIXES = (*VECTOR_SUFFIXES, ".osc", ".osm")
TASK_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".jsonl", ".ndjson")

_NEEDED_FIELDS = {"id", "change", "confidence", "accept", "width_m"}
_TICKS = {"true": True, "t": True, "yes": True, "y": True, "1": True, "1.0": True}
_TICKS |= {"false": False, "f": False, "no": False, "n": False, "0": False, "0.0": False, "": False}


def has_own_row_ids(folder: RunFolder) -> bool:
    """Whether the row ids of the run's layer `roads` are the old map's keys, and worth a column in a frame."""
    features = _stored_features(folder)
    return features is not None and features.has_own_row_ids


class UpdatedMap:
    """`changes` is the run's layer as it is now. The accepted ones that reach `min_confidence` are made."""

    def __init__(
        self,
        folder: RunFolder,
        changes: gpd.GeoDataFrame,
        min_confidence: float | None = None,
        split: bool | None = None,
    ) -> None:
        if lacking := _NEEDED_FIELDS - set(changes):
            raise InputError(
                f"The changes in {folder / ROADS} lack the field(s) {', '.join(sorted(lacking))}. Restore them."
            )
        if min_confidence is not None and not 0 <= min_confidence <= 1:
            raise InputError(f"--min-confidence is {min_confidence}, but must lie between 0 and 1.")
        self._folder = folder
        self._changes = changes
        self._split = split
        self._left_out: list[int] = []
        confidence = pd.to_numeric(changes["confidence"], errors="coerce").fillna(1).to_numpy(float)
        self._chosen = self._accepted() & (confidence >= (min_confidence or -np.inf))

    @cached_property
    def applied(self) -> Applied:
        given = self._folder.record()["parameters"] if self._features else {}
        split = bool(given.get("split")) if self._split is None else self._split
        rules = OwnersRules(given.get("fields", {}), given.get("class_field"), split)
        return apply_changes(self._features, self._changes, self._chosen, self._edited(), rules)

    @property
    def written(self) -> gpd.GeoDataFrame:
        """The changes that are made, less those that the last file written could not hold."""
        return self.applied.made.drop(index=self._changes.index[self._left_out])

    def write(self, target: Output) -> list[str]:
        """Write the map, or for `.osc` and `.osm` its changes. Returns the sentences to warn the user with."""
        if target.suffix in VECTOR_SUFFIXES:
            target.write(self.applied.write)
            self._left_out = []
            return self.applied.warnings
        if target.suffix == ".osc" and self._features and not self._extract:
            raise InputError(
                f"An osmChange needs OpenStreetMap's own nodes and versions, which {self._folder.files} does not hold. "
                "Run the update with an .osm or .pbf extract as --map, or write .osm for the new roads alone."
            )
        export = OsmExport(self.applied, self._extract)
        contents = export.uploads() if target.suffix == ".osc" else [export.editor_file()]
        targets = [target, *(target.numbered(number) for number in range(2, len(contents) + 1))]
        for each, content in zip(targets, contents, strict=True):
            each.write(partial(Path.write_bytes, data=content))
        self._left_out = export.left_out
        parts = (
            f"The edits are too many for one changeset, so they are in {len(targets)} files, up to "
            f"{redacted(targets[-1].url)}. Upload each by itself."
        )
        return [*self.applied.warnings, *export.warnings, *[parts] * (len(targets) > 1)]

    def write_tasks(self, target: Output) -> list[str]:
        """Write the changes as a MapRoulette challenge. Returns the sentences to warn the user with."""
        export = OsmExport(self.applied, self._extract)

        def write(path: Path) -> None:
            with path.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(task_lines(export))

        target.write(write)
        empty = [] if self.applied.edits.made.any() else ["No change is accepted, so the challenge has no tasks."]
        return [*self.applied.warnings, *export.warnings, *empty]

    def _accepted(self) -> Bools:
        """A GIS that saves the layer anew may turn the tick box into a number or a text."""
        texts = self._changes["accept"].astype("string").fillna("").str.strip().str.lower()
        if len(unclear := texts[~texts.isin(_TICKS)]):
            raise InputError(
                f"The changes in {self._folder / ROADS} have {unclear.iloc[0]!r} for accept. Make it true or false."
            )
        return np.asarray(texts.map(_TICKS).to_numpy(bool))

    def _edited(self) -> Bools:
        """A change's id is made from its geometry, so one that no longer fits has been edited, or drawn by hand."""
        if (self._folder / MOSAIC / ".zattrs").exists():
            crs = Mosaic.open((self._folder / MOSAIC).url).grid.crs
        elif ":" not in (crs := self._folder.record()["plan"]["crs"]):
            return np.ones(len(self._changes), bool)
        lines = reprojected(self._changes.geometry.to_numpy(), self._changes.crs.to_wkt(), crs)
        ids = self._changes["id"].astype("string").fillna("")
        return np.array(
            [not each.startswith(identify(each or "?", line)) for each, line in zip(ids, lines, strict=True)], bool
        )

    @cached_property
    def _features(self) -> FeatureStore | None:
        if not self._folder.record()["inputs"]["map"]:
            return None
        if features := _stored_features(self._folder):
            return features
        # Format 1 keeps the old map only as a GeoPackage.
        previous = open_map(self._local(self._folder / PREVIOUS), "roads")
        return FeatureStore.write(Files(str(self._scratch / "features")), previous, quiet=True)

    @cached_property
    def _extract(self) -> Extract | None:
        features = self._features
        if not (features and features.osm_format):
            return None
        if not features.osm_file.exists():
            raise InputError(f"{features.osm_file} is missing. Restore it, or run again with --overwrite.")
        return Extract(self._local(features.osm_file), features.osm_format)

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


def _stored_features(folder: RunFolder) -> FeatureStore | None:
    try:
        return FeatureStore.open(folder / "network" / "features")
    except FileNotFoundError:
        return None
