"""A table of PostGIS, through ADBC, which streams Arrow and connects with libpq."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import shapely
from pyproj import CRS

from energies.errors import InputError
from roadgraph.databases.table import Stored, quoted
from roadgraph.maps.formats import values
from roadgraph.maps.geometry_types import ANY_KIND, LINE_KINDS, GeometryType
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, free_name
from tiler.crs import LONGITUDE_LATITUDE, reprojected
from tiler.locations import redacted
from tiler.remote import limits

# Any other type is read as its text.
_ARROW_TYPES = {
    "bool": pa.bool_(),
    "int2": pa.int16(),
    "int4": pa.int32(),
    "int8": pa.int64(),
    "float4": pa.float32(),
    "float8": pa.float64(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "bytea": pa.binary(),
}
# A float holds this many digits.
_MOST_DIGITS = 15
_BATCH_BYTES = 4_000_000

_LAYERS = """
    SELECT f_table_schema::text, f_table_name::text, f_geometry_column::text, srid, type::text, coord_dimension
    FROM geometry_columns
    UNION ALL
    SELECT f_table_schema::text, f_table_name::text, f_geography_column::text, srid, upper(type), coord_dimension
    FROM geography_columns
    ORDER BY 1, 2, 3"""
_COLUMNS = """
    SELECT a.attname::text, coalesce(base.typname, t.typname)::text, format_type(a.atttypid, NULL),
        CASE WHEN a.atttypmod < 0 THEN 0 ELSE (a.atttypmod - 4) >> 16 END,
        a.atthasdef OR a.attidentity <> '' OR t.typdefault IS NOT NULL, a.attgenerated <> '',
        EXISTS (SELECT FROM pg_index WHERE indrelid = a.attrelid AND indisprimary AND indnkeyatts = 1
            AND indkey[0] = a.attnum)
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type base ON base.oid = t.typbasetype
    WHERE a.attrelid = $1::text::regclass AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum"""


@dataclass(frozen=True)
class _Column:
    name: str
    base_type: str
    declared_type: str
    """As SQL names it, without a length: a cast to one would cut a text short, where storing it is refused."""
    digits: int
    has_default: bool
    is_generated: bool
    is_key: bool

    @property
    def reading(self) -> tuple[str, pa.Field]:
        """The expression that reads it, and the field that this gives."""
        if self.base_type == "numeric" and self.digits <= _MOST_DIGITS and not self.is_key:
            return f"{quoted(self.name)}::float8", pa.field(self.name, pa.float64())
        if self.base_type in _ARROW_TYPES:
            return f"{quoted(self.name)}::{self.base_type}", pa.field(self.name, _ARROW_TYPES[self.base_type])
        mark = values.JSON if self.base_type in ("json", "jsonb") else None
        return f"{quoted(self.name)}::text", pa.field(self.name, pa.string(), metadata=mark)


@contextmanager
def connected(address: str, layer: str | None) -> Iterator["PostgisTable"]:
    """Open a table. Whatever is not committed is rolled back, and the database's errors become `InputError`s."""
    try:
        import adbc_driver_postgresql.dbapi as driver
    except ImportError:
        raise InputError(f"{redacted(address)} needs a driver. Install Roadfield with its postgis extra.") from None
    try:
        with driver.connect(_with_time_limit(re.sub(r"(?i)^PG:", "", address))) as connection:
            yield PostgisTable(connection, redacted(address), layer)
    except (driver.Error, pa.ArrowException) as error:
        raise InputError(
            f"{redacted(address)} answered: {_cause(str(error), address)}. Nothing was changed there."
        ) from None


class PostgisTable:
    def __init__(self, connection: Any, address: str, layer: str | None) -> None:
        self._connection = connection
        self._execute(f"SET lock_timeout = {round(1000 * limits.timeout())}")
        schema, table, self.geometry, self._srid, kind, dimensions = self._chosen(address, layer)
        self.name = f"{address} ({schema}.{table})"
        self._table = f"{quoted(schema)}.{quoted(table)}"
        self._columns = {each[0]: _Column(*each) for each in self._execute(_COLUMNS, [self._table])}
        self.key = next((name for name, column in self._columns.items() if column.is_key), "")
        self.assigned = frozenset(name for name, column in self._columns.items() if column.has_default)
        self._shape = f"{quoted(self.geometry)}::geometry"
        has_m = kind.endswith("M") or dimensions == 4
        self._type = GeometryType(
            frozenset({LINE_KINDS.get(kind.rstrip("ZM"), ANY_KIND)}), dimensions - has_m == 3, has_m
        )
        if not self._srid:
            found = self._execute(
                f"SELECT ST_SRID({self._shape}) FROM {self._table} WHERE {self._shape} IS NOT NULL LIMIT 1"
            )
            self._srid = found[0][0] if found else 0

    @cached_property
    def identity(self) -> str:
        """The same by whatever address the server is reached."""
        query = "SELECT md5(concat(current_database(), ' ', $1::text, ' ', $1::text::regclass::oid))"
        return str(self._execute(query, [self._table])[0][0][:16])

    @cached_property
    def schema(self) -> Schema:
        fields = pa.schema(column.reading[1] for name, column in self._columns.items() if name != self.geometry)
        key = None
        if self.key:
            is_number = pa.types.is_integer(fields.field(self.key).type)
            highest = self.highest([self.key])[self.key] if is_number else 0
            key = Key(KeyKind.ROW_ID if is_number else KeyKind.INDEX, (self.key,), highest)
        found = self._execute(
            f"SELECT auth_name::text, auth_srid, srtext::text FROM spatial_ref_sys WHERE srid = {self._srid:d}"
        )
        crs = "" if not found else f"EPSG:{found[0][1]}" if found[0][0] == "EPSG" else found[0][2]
        geometry_name = free_name("geometry", fields.names)
        return Schema(crs and CRS(crs).to_wkt(), fields, key, geometry_name, self._type.name, self.geometry)

    def batches(self, near: shapely.Geometry | None, where: str | None) -> Iterator[pa.Table]:
        """Yield the rows in the order of their keys. `near` is in longitude and latitude."""
        schema = self.schema
        columns = [self._columns[name].reading[0] for name in schema.fields.names]
        columns.append(
            f"ST_AsBinary(CASE WHEN ST_HasArc({self._shape}) THEN ST_CurveToLine({self._shape}) ELSE {self._shape} END)"
        )
        order = quoted(self.key) if self.key else "ctid" if self._is_plain_table else self._shape
        with self._connection.cursor() as cursor:
            cursor.adbc_statement.set_options(**{"adbc.postgresql.batch_size_hint_bytes": str(_BATCH_BYTES)})
            cursor.execute(
                f"SELECT {', '.join(columns)} FROM {self._table} WHERE {self._selection(near, where)} ORDER BY {order}"
            )
            for batch in cursor.fetch_record_batch():
                table = schema.batch(batch.columns[:-1], batch.columns[-1])
                yield from (table.slice(start, BATCH_ROWS) for start in range(0, len(table), BATCH_ROWS))

    def digest(self, near: shapely.Geometry | None, where: str | None) -> str:
        """Return what changes whenever one of these rows does."""
        hashes = "('x' || left(md5(whole_row::text), 15))::bit(60)::bigint"
        selection = self._selection(near, where)
        rows = f"(SELECT * FROM {self._table} WHERE {selection}) whole_row"
        return str(self._execute(f"SELECT concat(count(*), ':', sum({hashes})) FROM {rows}")[0][0])

    def read_only(self) -> None:
        """Refuse any write, so that a condition of the user's cannot be one."""
        self._execute("SET TRANSACTION READ ONLY")

    def locked_rows(self, near: shapely.Geometry | None, where: str | None) -> Layer:
        if not self.key:
            raise InputError(f"{self.name} has no primary key of one column, by which to edit it. Give it one.")
        self._execute(f"LOCK TABLE {self._table} IN SHARE ROW EXCLUSIVE MODE")
        return Layer(self.schema, lambda: self.batches(near, where))

    def highest(self, columns: Iterable[str]) -> dict[str, int]:
        def of(name: str) -> int:
            if self._columns[name].base_type in ("int2", "int4", "int8"):
                query = f"SELECT max({quoted(name)})::int8 FROM {self._table}"
            else:
                number = rf"substring({quoted(name)}::text FROM '^(\d{{1,18}})(?:\.0*)?$')::int8"
                query = f"SELECT max({number}) FROM {self._table}"
            return int(self._execute(query)[0][0] or 0)

        return {name: of(name) for name in columns}

    def stored(self, row: pa.Table, shape: shapely.Geometry | None) -> Stored:
        texts = {}
        for field in row.schema:
            [value] = row[field.name].to_pylist()
            is_number = isinstance(value, float) and self._columns[field.name].base_type == "numeric"
            texts[field.name] = (
                None
                if value is None
                else rf"\x{value.hex()}"
                if isinstance(value, bytes)
                else f"{value:.15g}"
                if is_number
                else str(value)
            )
        if shape is not None:
            texts[self.geometry] = shapely.to_wkb(shapely.set_srid(shape, self._srid), hex=True, include_srid=True)
        return texts

    def shape_of(self, row: Stored) -> shapely.Geometry | None:
        return shapely.from_wkb(row[self.geometry], on_invalid="ignore")

    def row(self, key: Any) -> Stored | None:
        names = self._writable(self._columns)
        columns = ", ".join(f"{quoted(name)}::text" for name in names)
        found = self._execute(f"SELECT {columns} FROM {self._table} WHERE {self._is(1)}", [key])
        return dict(zip(names, found[0], strict=True)) if found else None

    def insert(self, row: Mapping[str, Any]) -> Any:
        names = self._writable(row)
        given = ", ".join(self._value(number, name) for number, name in enumerate(names, 1))
        insert = f"INSERT INTO {self._table} ({', '.join(map(quoted, names))}) OVERRIDING SYSTEM VALUE VALUES ({given})"
        return self._execute(f"{insert} RETURNING {quoted(self.key)}::text", [row[name] for name in names])[0][0]

    def update(self, key: Any, values: Mapping[str, Any]) -> None:
        if names := self._writable(values):
            pairs = ", ".join(f"{quoted(name)} = {self._value(number, name)}" for number, name in enumerate(names, 2))
            self._require_one(
                f"UPDATE {self._table} SET {pairs} WHERE {self._is(1)}", [key, *(values[name] for name in names)]
            )

    def delete(self, key: Any) -> None:
        self._require_one(f"DELETE FROM {self._table} WHERE {self._is(1)}", [key])

    def commit(self) -> None:
        self._connection.commit()

    def _require_one(self, statement: str, parameters: Sequence[Any]) -> None:
        if not self._execute(f"{statement} RETURNING 1", parameters):
            raise InputError(
                f"{self.name} let row {parameters[0]} be read but not changed, by a policy or a trigger. "
                "Nothing was changed there."
            )

    def _writable(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self._columns[name].is_generated]

    def _value(self, number: int, column: str) -> str:
        declared = self._columns[column].declared_type
        # Without their lengths, these two mean one character and one bit.
        return f"${number}::text::" + {"character": "bpchar", "bit": "varbit"}.get(declared, declared)

    def _is(self, number: int) -> str:
        return f"{quoted(self.key)} = {self._value(number, self.key)}"

    @property
    def _is_plain_table(self) -> bool:
        return bool(
            self._execute("SELECT relkind = 'r' FROM pg_class WHERE oid = $1::text::regclass", [self._table])[0][0]
        )

    def _selection(self, near: shapely.Geometry | None, where: str | None) -> str:
        conditions = [f"({where}\n)" if where else "TRUE"]
        if near is not None and self.schema.crs:
            dense = shapely.segmentize(shapely.get_parts(near), 0.01)
            boxes = shapely.bounds(reprojected(dense, LONGITUDE_LATITUDE, self.schema.crs)).tolist()
            envelopes = (f"ST_MakeEnvelope({', '.join(map(repr, box))}, {self._srid:d})" for box in boxes)
            conditions.append("(" + " OR ".join(f"{quoted(self.geometry)} && {each}" for each in envelopes) + ")")
        return " AND ".join(conditions)

    def _chosen(self, address: str, layer: str | None) -> tuple[Any, ...]:
        if not self._execute("SELECT to_regclass('geometry_columns') IS NOT NULL")[0][0]:
            raise InputError(f"{address} has no PostGIS on its search path. Give the database that holds the map.")
        layers = self._execute(_LAYERS)

        def names(each: tuple[Any, ...]) -> set[str]:
            tables = [each[1], quoted(each[1])]
            tables += [f"{schema}.{table}" for schema in (each[0], quoted(each[0])) for table in tables]
            return {*tables, *(f"{table}({each[2]})" for table in tables)}

        found = [each for each in layers if layer is None or layer in names(each)]
        # Beside its line, a table may hold a point for its label.
        if len(found := [each for each in found if "LINE" in each[4]] or found) == 1:
            return found[0]
        problem = f"has no table {layer!r} with a geometry" if layer and not found else f"has {len(found)} layers"
        choices = ", ".join(f"{schema}.{table}({column})" for schema, table, column, *_ in found or layers) or "none"
        raise InputError(f"{address} {problem}. Choose one with --layer: {choices}.")

    def _execute(self, statement: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        texts = {
            str(number): pa.array([None if each is None else str(each)], pa.string())
            for number, each in enumerate(parameters)
        }
        with self._connection.cursor() as cursor:
            cursor.adbc_statement.set_options(**{"adbc.postgresql.use_copy": "false"})
            cursor.execute(statement, pa.record_batch(texts) if texts else None)
            return list(cursor.fetchall()) if cursor.description else []


def _with_time_limit(address: str) -> str:
    """libpq would wait for ever for a server that does not answer."""
    if "connect_timeout" in address:
        return address
    separator = ("&" if "?" in address else "?") if "://" in address else " "
    return f"{address}{separator}connect_timeout={max(round(limits.timeout()), 2)}"


def _cause(message: str, address: str) -> str:
    """The first lines of the database's message. libpq quotes the parts of an address that it cannot parse."""
    message = re.split(r"Query was:|SQLSTATE:", message)[0]
    message = re.sub(r"^\w+: |\[libpq\] (Failed to [\w ]+: )?|ERROR: +", "", " ".join(message.split()))
    shown = redacted(address)

    def hidden(quote: re.Match[str]) -> str:
        is_secret = any(part in address and part not in shown for part in re.split(r"[@:/ ]", quote[1]))
        return '"…"' if is_secret else quote[0]

    return redacted(re.sub(r'"([^"]*)"', hidden, message)).rstrip(". ")
