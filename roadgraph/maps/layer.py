"""A vector layer as a stream of Arrow tables: what every reader gives and every writer takes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pyarrow as pa
import shapely

BATCH_ROWS = 8192


class KeyKind(StrEnum):
    """Where a format keeps the key by which the map's owner knows a feature."""

    ROW_ID = "row id"
    """The integer primary key of a table, such as a GeoPackage's fid or a Geodatabase's OBJECTID."""
    MEMBER = "member"
    """The `id` of a GeoJSON feature, beside its properties."""
    INDEX = "index"
    """The index of a GeoDataFrame, or of the one that a Parquet file was saved from."""
    FIELD = "field"
    """An ordinary attribute, such as `osm_id`."""


@dataclass(frozen=True)
class Key:
    kind: KeyKind
    fields: tuple[str, ...]
    """The attributes that hold it. Only an index may have several."""
    highest: int = 0
    """The highest row id in use, also by rows that `--where` left out. New rows are numbered from there."""


@dataclass(frozen=True)
class Schema:
    crs: str
    """As WKT."""
    fields: pa.Schema
    """The attributes, with the key among them."""
    key: Key | None = None
    geometry_name: str = "geometry"
    geometry_type: str | None = None
    """As a file declares it, in Pyogrio's words, such as "MultiLineString Z". None if the format declares none."""
    geometry_column: str | None = None
    """What a GeoPackage or a Geodatabase calls the geometry."""
    bbox_column: str | None = None
    """GeoParquet's column of bounding boxes. It is not among `fields`, as it is computed anew for each file."""

    @property
    def arrow(self) -> pa.Schema:
        """The columns of a batch: the attributes, and then the geometry as WKB."""
        return self.fields.append(pa.field(self.geometry_name, pa.binary()))

    def batch(self, attributes: Iterable[pa.Array | pa.ChunkedArray], wkb: pa.Array | pa.ChunkedArray) -> pa.Table:
        return pa.Table.from_arrays([*attributes, wkb], schema=self.arrow)

    def widened(self, batch: pa.Table) -> pa.Table:
        """Return a batch that has some of these fields with all of them, and nulls in those that it lacked."""
        own = attributes_of(batch)
        columns = (
            own[field.name].cast(field.type) if field.name in own.column_names else pa.nulls(len(batch), field.type)
            for field in self.fields
        )
        return self.batch(columns, batch.columns[-1])


@dataclass(frozen=True)
class Layer:
    schema: Schema
    batches: Callable[[], Iterator[pa.Table]]
    """Each call starts again at the first row."""

    def table(self) -> pa.Table:
        """All the rows at once."""
        return pa.concat_tables([self.schema.arrow.empty_table(), *self.batches()])


def geometry_of(batch: pa.Table) -> np.ndarray:
    """The Shapely geometry of each row, or None where there is none that can be read."""
    with np.errstate(invalid="ignore"):
        return np.asarray(shapely.from_wkb(batch.columns[-1].to_numpy(), on_invalid="fix"))


def attributes_of(batch: pa.Table) -> pa.Table:
    return batch.remove_column(batch.num_columns - 1)


def as_wkb(geometry: np.ndarray) -> pa.Array:
    return pa.array(shapely.to_wkb(geometry, flavor="iso"), pa.binary())


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with as many underscores as make it differ from those taken by more than case."""
    lowered = {each.lower() for each in taken}
    while name.lower() in lowered:
        name += "_"
    return name
