"""Tables of lines, stored as one GeoParquet file for each partition, and read by place."""

import io
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats, Ints
from tiler.files import Files
from tiler.grid import Window

# A partition and its eight neighbours, of two tables.
_CACHED_FILES = 18


def write_partition(files: Files, name: str, rows: gpd.GeoDataFrame) -> Floats:
    """Store `rows` as the partition `name`, and return the bounds of their `pixels`. No rows give NaN and no file."""
    if rows.empty:
        return np.full(4, np.nan)
    buffer = io.BytesIO()
    rows.to_parquet(buffer, index=False)
    (files / f"{name}.parquet").write(buffer.getvalue())
    return np.asarray(shapely.total_bounds(rows["pixels"].to_numpy()))


@dataclass(frozen=True)
class PartitionedTable:
    """Rows with a unique `id` and a geometry `pixels` on the working grid. It is small, and can be sent to a worker.

    Each row lies in one partition, and may reach far beyond it. Queries return rows in the order of their ids, so
    that nothing depends on the partitioning.
    """

    files: Files
    bounds: Mapping[str, Floats]
    """For each partition with rows, by name: their least x and y, then their greatest."""
    _version: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Keeps a worker from answering with the cached files of an earlier run in the same folder."""

    @classmethod
    def of(cls, files: Files, bounds: Mapping[str, Floats]) -> "PartitionedTable":
        """Return the table whose partitions `write_partition` gave these `bounds`."""
        return cls(files, {name: each for name, each in sorted(bounds.items()) if np.isfinite(each).all()})

    def partition(self, name: str) -> gpd.GeoDataFrame:
        """Return the rows of one partition. The frame is shared, and must not be changed."""
        return _load(self.files / f"{name}.parquet", self._version)[0]

    def partitions(self) -> Iterator[gpd.GeoDataFrame]:
        return (self.partition(name) for name in self.bounds)

    def near(self, shapes: np.ndarray | Window, distance: float = 0.0) -> pd.DataFrame | None:
        """Return the rows within `distance` pixels of a window or of any of the shapes, or None if there are none."""
        found = [pd.DataFrame(frame).iloc[rows] for frame, rows in self._query(shapes, distance)]
        return pd.concat(found).sort_values("id", ignore_index=True) if found else None

    def columns_near(self, window: Window, *names: str) -> list[np.ndarray]:
        """Return some columns of the rows that touch `window`. It is several times quicker than `near`."""
        found = list(self._query(window, 0.0))
        if not found:
            return [np.empty(0, object) for _ in names]
        ids, *columns = (
            np.concatenate([np.asarray(frame[name])[rows] for frame, rows in found]) for name in ("id", *names)
        )
        return [column[np.argsort(ids)] for column in columns]

    @cached_property
    def _outlines(self) -> shapely.STRtree:
        corners = np.reshape(list(self.bounds.values()), (-1, 4)) + [-1, -1, 1, 1]
        return shapely.STRtree(shapely.box(*corners.T))

    def _query(self, shapes: np.ndarray | Window, distance: float) -> Iterator[tuple[gpd.GeoDataFrame, Ints]]:
        shapes = np.array([shapes.box]) if isinstance(shapes, Window) else shapes
        names = list(self.bounds)
        for number in _within(self._outlines, shapes, distance):
            frame, tree = _load(self.files / f"{names[number]}.parquet", self._version)
            if len(rows := _within(tree, shapes, distance)):
                yield frame, rows


def _within(tree: shapely.STRtree, shapes: np.ndarray, distance: float) -> Ints:
    pairs = tree.query(shapes, "dwithin", distance=distance) if distance else tree.query(shapes, "intersects")
    return np.unique(pairs[1])


@lru_cache(_CACHED_FILES)
def _load(file: Files, version: str) -> tuple[gpd.GeoDataFrame, shapely.STRtree]:
    frame = gpd.read_parquet(io.BytesIO(file.read()))
    return frame, shapely.STRtree(frame["pixels"].to_numpy())


def with_geometry(columns: Mapping[str, object] | pd.DataFrame, crs: str | None) -> gpd.GeoDataFrame:
    """Return the columns as a frame to store. Its geometry is `geometry`, in `crs`, or else `pixels`."""
    frame = pd.DataFrame(columns).reset_index(drop=True)
    frame["pixels"] = gpd.GeoSeries(np.asarray(frame["pixels"], object))
    if "geometry" not in frame:
        return gpd.GeoDataFrame(frame, geometry="pixels")
    frame["geometry"] = gpd.GeoSeries(np.asarray(frame["geometry"], object), crs=crs)
    return gpd.GeoDataFrame(frame, geometry="geometry")


def hashed(*columns: np.ndarray) -> Ints:
    """Return a 63-bit id for each row of the columns, which depends on that row's values alone."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
    return np.asarray((hashes >> np.uint64(1)).astype(np.int64))
