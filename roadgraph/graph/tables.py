"""Tables of lines, stored as one GeoParquet file for each partition, and read by place."""

import io
import json
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import shapely
from pyproj import CRS

from energies.arrays import Floats, Ints
from energies.graphs import components
from tiler.files import Files
from tiler.grid import Window

GEOMETRY = "geometry"
# A partition and its eight neighbours, of four tables.
_CACHED_FILES = 36


@dataclass(frozen=True)
class Table:
    """What a stored table holds. Each has a unique `id`, and a geometry `pixels` on the working grid."""

    name: str
    """Of its folder."""
    columns: Mapping[str, str]
    """The pandas dtype of each, or `GEOMETRY`. A column `geometry` is in the map's CRS."""

    def frame(self, columns: Mapping[str, object] | pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the declared columns, with their types. With none given, it has no rows."""
        if columns is None:
            return self._empty.copy()
        given = pd.DataFrame(columns).reset_index(drop=True)
        types = {name: object if kind == GEOMETRY else kind for name, kind in self.columns.items()}
        return given[list(types)].astype(types)

    @cached_property
    def _empty(self) -> pd.DataFrame:
        return self.frame(dict.fromkeys(self.columns, ()))

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "columns": self.columns}

    def write(self, files: Files, name: str, rows: pd.DataFrame, crs: str | None = None) -> Floats:
        """Store `rows` as the partition `name`, and return the bounds of their `pixels`. No rows give NaN."""
        if rows.empty:
            return np.full(4, np.nan)
        frame = self.frame(rows)
        shapes = {"pixels": gpd.GeoSeries(frame["pixels"].to_numpy())}
        if "geometry" in frame:
            shapes["geometry"] = gpd.GeoSeries(frame["geometry"].to_numpy(), crs=crs)
        buffer = io.BytesIO()
        gpd.GeoDataFrame(frame.assign(**shapes), geometry=list(shapes)[-1]).to_parquet(buffer, index=False)
        (files / self.name / f"{name}.parquet").write(buffer.getvalue())
        return np.asarray(shapely.total_bounds(frame["pixels"].to_numpy()))


@dataclass(frozen=True)
class PartitionedTable:
    """The stored rows of a table. It is small, and can be sent to a worker.

    Each row lies in one partition, and may reach far beyond it. Queries return rows in the order of their ids, so
    that nothing depends on the partitioning.
    """

    table: Table
    files: Files
    """Holds the table's folder."""
    bounds: Mapping[str, Floats]
    """For each partition with rows, by name: their least x and y, then their greatest."""
    _version: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Keeps a worker from answering with the cached files of an earlier run in the same folder."""

    @classmethod
    def of(cls, table: Table, files: Files, bounds: Mapping[str, Floats]) -> "PartitionedTable":
        """Return the table whose partitions `Table.write` gave these `bounds`."""
        return cls(table, files, {name: each for name, each in sorted(bounds.items()) if np.isfinite(each).all()})

    def __add__(self, other: "PartitionedTable") -> "PartitionedTable":
        """Return the partitions of both, which were written to one table under different names."""
        return PartitionedTable.of(self.table, self.files, {**self.bounds, **other.bounds})

    def partition(self, name: str) -> gpd.GeoDataFrame:
        """Return the rows of one partition. The frame is shared, and must not be changed."""
        return self._loaded(name).frame if name in self.bounds else self.table.frame()

    def partitions(self) -> Iterator[gpd.GeoDataFrame]:
        return (self.partition(name) for name in self.bounds)

    def near(self, shapes: np.ndarray | Window, distance: float = 0.0) -> pd.DataFrame:
        """Return the rows within `distance` pixels of a window or of any of the shapes."""
        found = [stored.plain.iloc[rows] for stored, rows in self._query(shapes, distance)]
        return pd.concat(found).sort_values("id", ignore_index=True) if found else self.table.frame()

    def groups_led_from(
        self, name: str, distance: float, links: Callable[[pd.DataFrame], Ints]
    ) -> tuple[pd.DataFrame, Ints]:
        """Return the whole groups whose lowest id is in one partition, and each row's group. So each has one owner.

        `links` gives the pairs of some rows that are of one group. Such rows lie within `distance` of each other.
        """
        own = rows = pd.DataFrame(self.partition(name))
        while True:
            near = self.near(rows["pixels"].to_numpy(), distance)
            group = components(links(near), len(near))
            reached = np.isin(group, group[near["id"].isin(own["id"])])
            if reached.sum() == len(rows):
                break
            rows = near[reached]
        is_led = near["id"].groupby(group).transform("min").isin(own["id"]).to_numpy()
        return near[is_led], group[is_led]

    def columns_near(self, window: Window, *names: str) -> list[np.ndarray]:
        """Return some columns of the rows that touch `window`. It is several times quicker than `near`."""
        found = list(self._query(window, 0.0))
        if not found:
            return [np.empty(0, object) for _ in names]
        ids, *columns = (
            np.concatenate([stored.column(name)[rows] for stored, rows in found]) for name in ("id", *names)
        )
        return [column[np.argsort(ids)] for column in columns]

    def _loaded(self, name: str) -> "_Partition":
        return _load(self.files / self.table.name / f"{name}.parquet", self._version)

    @cached_property
    def _outlines(self) -> shapely.STRtree:
        corners = np.reshape(list(self.bounds.values()), (-1, 4)) + [-1, -1, 1, 1]
        return shapely.STRtree(shapely.box(*corners.T))

    def _query(self, shapes: np.ndarray | Window, distance: float) -> Iterator[tuple["_Partition", Ints]]:
        shapes = np.array([shapes.box]) if isinstance(shapes, Window) else shapes
        names = list(self.bounds)
        for number in _within(self._outlines, shapes, distance):
            stored = self._loaded(names[number])
            if len(rows := _within(stored.tree, shapes, distance)):
                yield stored, rows


def _within(tree: shapely.STRtree, shapes: np.ndarray, distance: float) -> Ints:
    pairs = tree.query(shapes, "dwithin", distance=distance) if distance else tree.query(shapes, "intersects")
    return np.unique(pairs[1])


class _Partition:
    """One file in memory."""

    def __init__(self, frame: gpd.GeoDataFrame) -> None:
        self.frame = frame
        self.plain = pd.DataFrame(frame)
        self._columns: dict[str, np.ndarray] = {}
        self.tree = shapely.STRtree(self.column("pixels"))

    def column(self, name: str) -> np.ndarray:
        """Taking a column out of a frame costs more than most queries, so it is done once."""
        if name not in self._columns:
            self._columns[name] = np.asarray(self.frame[name])
        return self._columns[name]


@lru_cache(_CACHED_FILES)
def _load(file: Files, version: str) -> _Partition:
    stored = pq.read_table(io.BytesIO(file.read()))
    described = json.loads(stored.schema.metadata[b"geo"])
    frame = stored.to_pandas()
    shapes = {
        name: gpd.GeoSeries.from_wkb(frame[name], crs=column["crs"] and _crs_of(json.dumps(column["crs"])))
        for name, column in described["columns"].items()
    }
    return _Partition(gpd.GeoDataFrame(frame.assign(**shapes), geometry=described["primary_column"]))


@lru_cache(8)
def _crs_of(projjson: str) -> CRS:
    """`geopandas.read_parquet` parses it anew for each file, which takes several times as long as the rest."""
    return CRS.from_json(projjson)


def hashed(*columns: np.ndarray) -> Ints:
    """Return a 63-bit id for each row of the columns, which depends on that row's values alone."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
    return np.asarray((hashes >> np.uint64(1)).astype(np.int64))
