"""A layer of a GeoPackage, edited in place through SQLite, as Pyogrio has no transactions."""

import hashlib
import sqlite3
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import shapely
from pyproj import CRS

from energies.errors import InputError
from roadgraph.databases.table import Stored, quoted
from roadgraph.maps.geometry_types import ANY_KIND, LINE_KINDS, GeometryType
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, free_name

# By the kind of envelope that a geometry's header names.
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_LOCK_SECONDS = 10.0
_DESCRIPTION = """
    SELECT geometry_type_name, z, m, organization, organization_coordsys_id, definition
    FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE table_name = ?"""


def connect(path: Path, lock_seconds: float) -> sqlite3.Connection:
    """Open a GeoPackage that exists, with the functions that its spatial index calls. No transaction has begun."""
    database = sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", lock_seconds, uri=True, isolation_level=None)
    database.create_function("ST_IsEmpty", 1, lambda blob: not shape_of(blob), deterministic=True)
    for place, name in enumerate(("ST_MinX", "ST_MinY", "ST_MaxX", "ST_MaxY")):
        database.create_function(name, 1, partial(_bound, place), deterministic=True)
    return database


def shape_of(blob: bytes | None) -> shapely.Geometry | None:
    """Return the geometry that a GeoPackage stores like this, or None if it cannot be read."""
    return shapely.from_wkb(wkb_of(blob), on_invalid="ignore")


def wkb_of(blob: bytes | None) -> bytes | None:
    if not isinstance(blob, bytes) or len(blob) < 8 or (kind := blob[3] >> 1 & 7) >= len(_ENVELOPE_BYTES):
        return None
    return blob[8 + _ENVELOPE_BYTES[kind] :]


def blob_of(shape: shapely.Geometry, srs_id: int) -> bytes:
    """Return a geometry as a GeoPackage stores it, with the envelope that GDAL writes for a line."""
    west, south, east, north = shape.bounds
    header = struct.pack("<2sBBi4d", b"GP", 0, 0b11, srs_id, west, east, south, north)
    return header + bytes(shapely.to_wkb(shape, flavor="iso"))


def touch(database: sqlite3.Connection, table: str, shapes: Iterable[shapely.Geometry | None] = ()) -> None:
    """Record that a table has changed, and widen its extent to hold the `shapes`."""
    database.execute(
        "UPDATE gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') WHERE table_name = ?", [table]
    )
    if present := [shape for shape in shapes if shape]:
        widened = "min_x = min(min_x, ?), min_y = min(min_y, ?), max_x = max(max_x, ?), max_y = max(max_y, ?)"
        database.execute(
            f"UPDATE gpkg_contents SET {widened} WHERE table_name = ?", [*shapely.total_bounds(present).tolist(), table]
        )


def _bound(place: int, blob: bytes | None) -> float | None:
    return shape.bounds[place] if (shape := shape_of(blob)) else None


@contextmanager
def opened(path: Path, layer: str | None) -> Iterator["GeoPackageTable"]:
    """Open a layer. Whatever is not committed is rolled back, and SQLite's errors become `InputError`s."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give --into the GeoPackage that holds the map.")
    try:
        with closing(connect(path, _LOCK_SECONDS)) as database:
            yield GeoPackageTable(database, path, layer)
    except sqlite3.Error as error:
        raise InputError(f"{path} cannot be edited: {error}. Nothing was changed there.") from None


class GeoPackageTable:
    def __init__(self, database: sqlite3.Connection, path: Path, layer: str | None) -> None:
        self._database = database
        layers = {
            name: rest
            for name, *rest in database.execute("SELECT table_name, column_name, srs_id FROM gpkg_geometry_columns")
        }
        if layer is None and len(layers) == 1:
            [layer] = layers
        if layer is None or layer not in layers:
            problem = f"has no layer {layer!r}" if layer else f"has {len(layers)} layers"
            raise InputError(f"{path} {problem}. Choose one with --layer: {', '.join(layers)}.")
        self.name = f"{path.resolve()} ({layer})"
        self.identity = hashlib.sha256(self.name.encode()).hexdigest()[:16]
        self._layer = layer
        self._table = quoted(layer)
        self.geometry, self._srs_id = layers[layer]
        columns = database.execute("SELECT name, type, dflt_value, pk FROM pragma_table_info(?)", [layer]).fetchall()
        self._types = {name: kind.upper() for name, kind, _, _ in columns}
        self.key = next((name for name, _, _, is_key in columns if is_key), "")
        self.assigned = frozenset(name for name, _, default, is_key in columns if is_key or default is not None)
        self._shapes: list[shapely.Geometry | None] = []

    def locked_rows(self, near: shapely.Geometry | None, where: str | None) -> Layer:
        if not self.key:
            raise InputError(f"{self.name} is a view, and cannot be edited. Give the table behind it.")
        self._database.execute("PRAGMA synchronous = FULL")
        self._database.execute("BEGIN IMMEDIATE")
        return Layer(self.schema, lambda: self._batches(where))

    def highest(self, columns: Iterable[str]) -> dict[str, int]:
        query = "SELECT max(CAST({} AS INTEGER)) FROM {}"
        return {
            name: self._database.execute(query.format(quoted(name), self._table)).fetchone()[0] or 0 for name in columns
        }

    def stored(self, row: pa.Table, shape: shapely.Geometry | None) -> Stored:
        [values] = row.to_pylist() or [{}]
        return _as_json(values | ({} if shape is None else {self.geometry: blob_of(shape, self._srs_id)}))

    def shape_of(self, row: Stored) -> shapely.Geometry | None:
        return shape_of(_as_sql(row[self.geometry]))

    def row(self, key: Any) -> Stored | None:
        columns = ", ".join(map(quoted, self._types))
        found = self._database.execute(
            f"SELECT {columns} FROM {self._table} WHERE {quoted(self.key)} = ?", [key]
        ).fetchone()
        return _as_json(dict(zip(self._types, found, strict=True))) if found else None

    def insert(self, row: Mapping[str, Any]) -> Any:
        self._shapes.append(self.shape_of(dict(row)))
        statement = f"INSERT INTO {self._table} ({', '.join(map(quoted, row))}) VALUES ({', '.join('?' * len(row))})"
        return self._database.execute(statement, [*map(_as_sql, row.values())]).lastrowid

    def update(self, key: Any, values: Mapping[str, Any]) -> None:
        self._shapes.append(shape_of(_as_sql(values.get(self.geometry))))
        if pairs := ", ".join(f"{quoted(name)} = ?" for name in values):
            self._database.execute(
                f"UPDATE {self._table} SET {pairs} WHERE {quoted(self.key)} = ?", [*map(_as_sql, values.values()), key]
            )

    def delete(self, key: Any) -> None:
        self._database.execute(f"DELETE FROM {self._table} WHERE {quoted(self.key)} = ?", [key])

    def commit(self) -> None:
        touch(self._database, self._layer, self._shapes)
        self._database.execute("COMMIT")

    @property
    def schema(self) -> Schema:
        fields = pa.schema((name, _arrow_type(kind)) for name, kind in self._types.items() if name != self.geometry)
        kind, has_z, has_m, authority, code, definition = self._database.execute(_DESCRIPTION, [self._layer]).fetchone()
        crs = f"EPSG:{code}" if authority.upper() == "EPSG" else "" if definition == "undefined" else definition
        kinds = frozenset({LINE_KINDS.get(kind.upper(), ANY_KIND)})
        key = Key(KeyKind.ROW_ID, (self.key,), self.highest([self.key])[self.key])
        name = free_name("geometry", fields.names)
        return Schema(
            crs and CRS(crs).to_wkt(),
            fields,
            key,
            name,
            GeometryType(kinds, has_z == 1, has_m == 1).name,
            self.geometry,
        )

    def _batches(self, where: str | None) -> Iterator[pa.Table]:
        """Not through GDAL: its SQLite is another, and would end this one's lock as it closed the file."""
        schema = self.schema
        columns = ", ".join(map(quoted, [*schema.fields.names, self.geometry]))
        rows = self._database.execute(
            f"SELECT {columns} FROM {self._table} WHERE ({where or 1}\n) ORDER BY {quoted(self.key)}"
        )
        while batch := rows.fetchmany(BATCH_ROWS):
            *attributes, blobs = zip(*batch, strict=True)
            yield schema.batch(map(_array, attributes, schema.fields.types), pa.array(map(wkb_of, blobs), pa.binary()))


def _arrow_type(declared: str) -> pa.DataType:
    """Dates stay the text that they are stored as."""
    if "INT" in declared:
        return pa.int64()
    return {
        "BOOLEAN": pa.bool_(),
        "REAL": pa.float64(),
        "FLOAT": pa.float64(),
        "DOUBLE": pa.float64(),
        "BLOB": pa.binary(),
    }.get(declared.partition("(")[0], pa.string())


def _array(column: tuple[Any, ...], kind: pa.DataType) -> pa.Array:
    """SQLite lets a column hold a value of any type. One that is not of its own is read as null, and is not written."""
    wanted = {pa.int64(): int, pa.bool_(): int, pa.float64(): int | float, pa.binary(): bytes}.get(kind, str)
    own = [each if isinstance(each, wanted) else None for each in column]
    return pa.array(own, pa.int64()).cast(kind) if kind == pa.bool_() else pa.array(own, kind)


def _as_json(row: Mapping[str, Any]) -> Stored:
    return {name: {"hex": value.hex()} if isinstance(value, bytes) else value for name, value in row.items()}


def _as_sql(value: Any) -> Any:
    return bytes.fromhex(value["hex"]) if isinstance(value, dict) else value
