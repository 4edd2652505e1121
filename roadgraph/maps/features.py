"""A layer in numbered GeoParquet parts: the user's rows, untouched and in order, or a layer of a partitioned run."""

import base64
import json
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely

from energies.arrays import Floats, Ints
from energies.errors import InputError
from roadgraph.lines import line_parts
from roadgraph.maps.formats import values
from roadgraph.maps.formats.parquet import geo_metadata
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import Key, KeyKind, Layer, Schema, attributes_of, geometry_of
from roadgraph.maps.source import MapSource
from tiler.files import Files

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_LAYOUT = "layout.json"
# Arrow and GDAL pass over a name like this, and so read the folder as one table.
_HIDDEN_LAYOUT = "_layout.json"
# Fields that serve as the key of a map whose format has none.
_USUAL_KEYS = ("objectid", "osm_id", "id", "fid", "gid")


@dataclass(frozen=True)
class Features:
    """Some rows of a map."""

    rows: Ints
    """Their numbers in the whole map, from 0."""
    keys: np.ndarray
    """The user's key of each, as text. A row that has none is known by its number."""
    geometry: np.ndarray
    """Shapely geometry in the map's CRS, or None."""
    attributes: pa.Table

    def take(self, indices: Ints) -> "Features":
        # A table with no columns would forget how many rows it has.
        padded = self.attributes.append_column("", pa.array(self.rows)).take(indices)
        return Features(self.rows[indices], self.keys[indices], self.geometry[indices], attributes_of(padded))


class Part(NamedTuple):
    """One file of a `FeatureStore`."""

    rows: int
    bounds: list[float]

    @classmethod
    def write(cls, files: Files, number: int, schema: Schema, batch: pa.Table, geometry: np.ndarray) -> "Part":
        metadata = geo_metadata(replace(schema, geometry_type=None, bbox_column=None))
        content = pa.BufferOutputStream()
        pq.write_table(batch.replace_schema_metadata(metadata), content, write_statistics=False)
        _part(files, number).write(content.getvalue().to_pybytes())
        corners = np.vstack([np.full(4, np.nan), shapely.bounds(geometry)])
        return cls(len(batch), [*np.fmin.reduce(corners[:, :2]), *np.fmax.reduce(corners[:, 2:])])


@dataclass(frozen=True, eq=False)
class FeatureStore:
    files: Files
    name: str
    """What to call the map in a message. Once the store is opened again, it is the file's name without its folder."""
    schema: Schema
    """Its `geometry_type` is the one that holds every row."""
    starts: Ints
    """The number of each part's first row, and then the count of all rows."""
    bounds: Floats
    """West, south, east and north of each part in the map's CRS, with shape (parts, 4). NaN if it has no geometry."""
    osm_format: str | None = None
    """The format of `osm_file`, if the map came from OpenStreetMap."""

    @classmethod
    def write(cls, files: Files, source: MapSource, quiet: bool = False) -> "FeatureStore":
        """Store the map in `files`, in place of whatever is there. Raises InputError if it holds no road lines.

        Unless `quiet`, it warns of features that have no line, and of text that will be cut.
        """
        rows = source.batches() if quiet else _warning_of_nul(source)
        store, found, with_lines = cls._write_parts(files, source.name, source.schema, rows)
        if not with_lines and any("Polygon" in kind for kind in found.kinds):
            lines = source.centrelines()
            batches = ((batch, geometry_of(batch)) for batch in lines.batches())
            store, found, with_lines = cls._write_parts(files, source.name, lines.schema, batches)
        if not with_lines and not source.is_blank:
            raise source.no_lines(found.kinds)
        source.warn_of_lineless(0 if quiet else store.count - with_lines)
        if source.extract:
            store = replace(store, osm_format=source.extract.format)
            store.osm_file.write(Path(source.extract.path))
        (files / _LAYOUT).write(json.dumps(store._layout()).encode())
        logger.info("Stored %d features of %s in %d part(s)", store.count, source.name, store.parts)
        return store

    @classmethod
    def of_layer(cls, files: Files, name: str, layer: Layer) -> "FeatureStore":
        """Store rows as they are, for this process alone."""
        batches = ((batch, geometry_of(batch)) for batch in layer.batches())
        return cls._write_parts(files, name, layer.schema, batches)[0]

    @classmethod
    def of_parts(cls, files: Files, name: str, schema: Schema, parts: Sequence[Part]) -> "FeatureStore":
        starts = np.cumsum([0, *(part.rows for part in parts)])
        return cls(files, name, schema, starts, np.reshape([part.bounds for part in parts], (-1, 4)))

    def publish(self) -> None:
        """Let `open` find parts that were written one by one."""
        (self.files / _HIDDEN_LAYOUT).write(json.dumps(self._layout()).encode())

    @classmethod
    def open(cls, files: Files) -> "FeatureStore":
        """Raises FileNotFoundError unless `write` or `publish` has finished there."""
        described = files / (_HIDDEN_LAYOUT if (files / _HIDDEN_LAYOUT).exists() else _LAYOUT)
        try:
            layout = json.loads(described.read())
            if layout["format_version"] > FORMAT_VERSION:
                raise InputError(f"{files} was written by a newer Roadfield. Upgrade Roadfield to open it.")
            return cls(
                files=files,
                name=layout["name"],
                schema=_schema_from_json(layout["schema"]),
                starts=np.array(layout["starts"], np.int64),
                bounds=np.array(layout["bounds"], float).reshape(-1, 4),
                osm_format=layout["osm_format"],
            )
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, pa.ArrowException):
            raise InputError(f"{described} is damaged. Restore it, or run again with --overwrite.") from None

    @property
    def crs(self) -> str:
        """As WKT."""
        return self.schema.crs

    @property
    def parts(self) -> int:
        return len(self.starts) - 1

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    @property
    def has_own_row_ids(self) -> bool:
        """Whether the map's row ids say more than a GeoPackage's default ones, which only count its rows."""
        key = self.schema.key
        if key is None or key.kind != KeyKind.ROW_ID:
            return False
        return key.fields[0].rstrip("_").lower() != "fid" or key.highest > self.count

    @property
    def osm_file(self) -> Files:
        """A copy of the OpenStreetMap file, for the nodes, versions and relations that an osmChange must respect."""
        return self.files / f"source.{self.osm_format}"

    def read(self, part: int) -> Features:
        table = self.table(part)
        rows = np.arange(self.starts[part], self.starts[part + 1])
        return Features(rows, self._keys(table, rows), geometry_of(table), attributes_of(table))

    def table(self, part: int) -> pa.Table:
        """One part as a table of `schema.arrow`."""
        file = _part(self.files, part)
        try:
            table = pq.ParquetFile(pa.BufferReader(file.read())).read(use_threads=False)
        except (FileNotFoundError, pa.ArrowException):
            raise InputError(f"{file} is missing or damaged. Restore it, or run again with --overwrite.") from None
        return pa.Table.from_arrays(table.columns, schema=self.schema.arrow)

    def rows(self, near: shapely.Geometry | None = None) -> Layer:
        """The rows as they were stored, or those of the parts that come `near` a shape in the map's CRS."""
        return Layer(self.schema, lambda: map(self.table, range(self.parts) if near is None else self.parts_near(near)))

    def parts_near(self, shapes: shapely.Geometry | np.ndarray) -> list[int]:
        parts = shapely.STRtree(shapely.box(*self.bounds.T)).query(np.atleast_1d(shapes), "intersects")[1]
        return list(np.unique(parts).tolist())

    def __iter__(self) -> Iterator[Features]:
        return map(self.read, range(self.parts))

    @classmethod
    def _write_parts(
        cls, files: Files, name: str, schema: Schema, batches: Iterable[tuple[pa.Table, np.ndarray]]
    ) -> tuple["FeatureStore", GeometryType, int]:
        """Returns the store, the geometry type of its rows, and how many of them have a line."""
        (files / _LAYOUT).remove()
        files.remove()
        key = schema.key
        found = GeometryType()
        with_lines = 0
        parts = []
        for number, (batch, geometry) in enumerate(batches):
            parts.append(Part.write(files, number, schema, batch, geometry))
            if key is None and number == 0:
                key = _usual_key(batch)
            if key and key.kind == KeyKind.ROW_ID:
                key = replace(key, highest=max(key.highest, pc.max(batch[key.fields[0]]).as_py()))
            found |= GeometryType.of(geometry)
            with_lines += _count_with_lines(geometry)
        kind = found | GeometryType.named(schema.geometry_type) if schema.geometry_type else found
        return cls.of_parts(files, name, replace(schema, key=key, geometry_type=kind.name), parts), found, with_lines

    def _keys(self, table: pa.Table, rows: Ints) -> np.ndarray:
        numbers = pa.array(rows).cast(pa.string())
        if self.schema.key is None:
            return np.asarray(numbers.to_numpy(zero_copy_only=False))
        texts = [values.as_text(table.field(name), table[name]) for name in self.schema.key.fields]
        return np.asarray(pc.coalesce(pc.binary_join_element_wise(*texts, ","), numbers).to_numpy())

    def _layout(self) -> dict[str, Any]:
        described = vars(self.schema) | {
            "fields": base64.b64encode(self.schema.fields.serialize()).decode(),
            "key": self.schema.key and asdict(self.schema.key),
        }
        return {
            "format_version": FORMAT_VERSION,
            "name": Path(self.name).name,
            "schema": described,
            "starts": self.starts.tolist(),
            "bounds": np.where(np.isnan(self.bounds), None, self.bounds.astype(object)).tolist(),  # type: ignore[call-overload]
            "osm_format": self.osm_format,
        }


def _warning_of_nul(source: MapSource) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Yield the map's batches, and then warn of the fields whose text a GeoPackage will cut."""
    texts = [field.name for field in source.schema.fields if values.is_text(field.type)]
    cut: set[str] = set()
    for batch, geometry in source.batches():
        cut |= {name for name in texts if pc.any(pc.match_substring(batch[name].cast(pa.large_string()), "\0")).as_py()}
        yield batch, geometry
    if cut:
        warnings.warn(
            f"{source.name} has the character NUL in {', '.join(sorted(cut))}. A GeoPackage, such as roads.gpkg, "
            "cuts the text there. Only GeoJSON and GeoParquet keep it whole.",
            stacklevel=4,
        )


def _part(files: Files, part: int) -> Files:
    return files / f"part-{part:05d}.parquet"


def _schema_from_json(described: dict[str, Any]) -> Schema:
    fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(described["fields"])))
    key = described["key"] and Key(
        KeyKind(described["key"]["kind"]), tuple(described["key"]["fields"]), described["key"]["highest"]
    )
    return replace(Schema(**described), fields=fields, key=key)


def _usual_key(batch: pa.Table) -> Key | None:
    """The first field with a key's name that tells all these rows apart."""
    fields = {field.name.lower(): field for field in attributes_of(batch).schema}
    for field in (fields[name] for name in _USUAL_KEYS if name in fields):
        if pc.count_distinct(values.as_text(field, batch[field.name])).as_py() == len(batch):
            return Key(KeyKind.FIELD, (field.name,))
    return None


def _count_with_lines(geometry: np.ndarray) -> int:
    # Only collections need taking apart, which copies them.
    collections = shapely.get_type_id(geometry) == shapely.GeometryType.GEOMETRYCOLLECTION
    plain = (shapely.get_dimensions(geometry) == 1) & (shapely.length(geometry) > 0) & ~collections
    return int(plain.sum()) + len(np.unique(line_parts(geometry[collections])[1]))
