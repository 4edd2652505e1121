"""The vector layers of a finished run, whole or in an area, from its GeoPackage or from its partitions.

A review needs a file that several people and a GIS can edit at once. So the changes of a partitioned run are checked
out into `review.gpkg` as their areas come up for review. From then on, their rows there stand for them.
"""

import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cluster.runs.folder import MOSAIC, PARTITIONS, ROADS, STAMP, RunFolder, is_partitioned
from energies.errors import InputError
from roadgraph.changes.table import most_confident_first, within
from roadgraph.databases import geopackage
from roadgraph.databases.table import quoted
from roadgraph.maps.aoi import Area
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.formats.frames import to_frame
from roadgraph.maps.read import read_features
from roadgraph.maps.source import MapSource
from roadgraph.maps.styles import add_styles
from roadgraph.maps.write import write_layer
from tiler.files import Files
from tiler.locations import is_remote
from tiler.mosaic import Mosaic

_LOCK_SECONDS = 30.0
# Without it, a change that was deleted in a GIS would come back.
_CHECKED_OUT = "CREATE TABLE IF NOT EXISTS checked_out (id TEXT PRIMARY KEY)"


class RunLayers:
    """`aoi` is whatever `--aoi` takes. A box is in degrees, or else in the CRS of the working grid."""

    def __init__(self, folder: RunFolder, record: dict[str, Any], aoi: Any = None) -> None:
        self._folder = folder
        self._is_partitioned = is_partitioned(record)
        self._has_unusable = bool(record["unusable_km2"])
        self.decisions = folder.decisions(record)
        """The GeoPackage whose layer `changes` people edit."""
        self.area = None if aoi is None else self._on_the_scene(Area.of(aoi))

    @cached_property
    def crs(self) -> str:
        """The map's."""
        if self._is_partitioned:
            return self._store("changes").crs
        with _local(self._folder / ROADS) as path:
            return MapSource.of(path, "changes").crs

    def read(self, name: str, row_ids: bool = False) -> gpd.GeoDataFrame:
        """Return the rows of `roads` or `surfaces` that touch the area."""
        frame = self._whole(name, row_ids)
        return frame[frame.intersects(self._shape)].reset_index(drop=True) if self.area else frame

    def unusable(self) -> gpd.GeoDataFrame:
        if self._is_partitioned:
            is_there = self._has_unusable or (self._folder / PARTITIONS / "unusable").exists()
        else:
            with _local(self._folder / ROADS) as path:
                is_there = "unusable" in MapSource.of(path).layer_names()
        return self.read("unusable") if is_there else gpd.GeoDataFrame({"area_m2": []}, geometry=[], crs=self.crs)

    def changes(self) -> gpd.GeoDataFrame:
        """Return those that touch the area, and those that they need, as people have left them."""
        changes = self._whole("changes")
        if self._is_partitioned and self.decisions.exists():
            with _local(self.decisions) as path:
                reviewed = read_features(path, "changes").frame.to_crs(changes.crs)
                with _database(path, "read") as database:
                    taken = _checked_out(database)
            changes = pd.concat([reviewed, changes[~changes["id"].isin(taken)]])
        if self._is_partitioned:
            changes = most_confident_first(changes)
        return changes[self.in_area(changes)].reset_index(drop=True)

    def in_area(self, changes: gpd.GeoDataFrame) -> np.ndarray:
        return within(changes, self._shape) if self.area else np.ones(len(changes), bool)

    def check_out(self) -> None:
        """Make sure that `decisions`, which must be on a disk, holds the area's changes."""
        if not self._is_partitioned:
            return
        changes = self._whole("changes")
        changes = most_confident_first(changes[self.in_area(changes)])
        path = Path(self.decisions.url)
        if not path.exists():
            _create(path, changes[:0])
        with _database(path, "written") as database:
            database.execute("BEGIN IMMEDIATE")
            _insert(database, changes[~changes["id"].isin(_checked_out(database))])
            database.execute("COMMIT")

    @cached_property
    def _shape(self) -> shapely.Geometry | None:
        return self.area.moved(self.crs, self.crs) if self.area else None

    def _on_the_scene(self, area: Area) -> Area:
        grid = Mosaic.open((self._folder / MOSAIC).url).grid
        area = area.assuming(grid.crs)
        if not area.moved(grid.crs, grid.crs).intersects(shapely.transform(grid.window.box, grid.to_world)):
            raise InputError(
                f"--aoi lies off the imagery of {self._folder.files}. Give a box in degrees or in the working grid's "
                "CRS, or a polygon file."
            )
        return area

    def _whole(self, name: str, row_ids: bool = False) -> gpd.GeoDataFrame:
        """The layer, or its parts that come near the area. What a change needs is in the same part."""
        if self._is_partitioned:
            return to_frame(self._store(name).rows(self._shape), row_ids)
        with _local(self._folder / ROADS) as path:
            return read_features(path, name, row_ids=row_ids).frame

    def _store(self, name: str) -> FeatureStore:
        files = self._folder / PARTITIONS / name
        try:
            return FeatureStore.open(files)
        except FileNotFoundError:
            raise InputError(f"{files} is missing or damaged. Restore it, or run again with --overwrite.") from None


def _create(path: Path, no_changes: gpd.GeoDataFrame) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.gpkg")
    try:
        write_layer(no_changes, draft, "changes", STAMP, empty="Unknown")
        add_styles(draft)
        with _database(draft, "written") as database:
            database.execute(_CHECKED_OUT)
        # Another review may have been quicker, and its file may already hold decisions.
        if not path.exists():
            draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)


def _checked_out(database: sqlite3.Connection) -> list[str]:
    return [name for (name,) in database.execute("SELECT id FROM checked_out")]


def _insert(database: sqlite3.Connection, changes: gpd.GeoDataFrame) -> None:
    query = "SELECT column_name, srs_id FROM gpkg_geometry_columns WHERE table_name = 'changes'"
    column, srs_id = database.execute(query).fetchone()
    values = pd.DataFrame(changes.drop(columns="geometry")).astype(object)
    values = values.where(values.notna(), None)
    values[column] = [geopackage.blob_of(line, srs_id) for line in changes.geometry]
    names, places = ", ".join(map(quoted, values)), ", ".join("?" * values.shape[1])
    database.executemany(f"INSERT INTO changes ({names}) VALUES ({places})", values.itertuples(index=False))
    database.executemany("INSERT INTO checked_out VALUES (?)", values[["id"]].itertuples(index=False))
    geopackage.touch(database, "changes", changes.geometry)


@contextmanager
def _database(path: Path, verb: str) -> Iterator[sqlite3.Connection]:
    try:
        with closing(geopackage.connect(path, _LOCK_SECONDS)) as database:
            yield database
    except sqlite3.Error as error:
        raise InputError(f"{path} cannot be {verb}: {error}. Restore it, or close it in any other program.") from None


@contextmanager
def _local(file: Files) -> Iterator[Path]:
    """By the same route and credentials as it was written, and past GDAL's cache of remote files."""
    if not is_remote(file.url):
        yield Path(file.url)
        return
    with TemporaryDirectory(prefix="roadfield-") as scratch:
        copy = Path(scratch, Path(file.url).name)
        file.download(copy)
        yield copy
