"""Writing GeoPackage, FlatGeobuf, Shapefile and File Geodatabase, through GDAL."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyogrio
import shapely
from pyproj import CRS

from roadgraph.maps.formats import values
from roadgraph.maps.formats.ogr_files import for_pyogrio
from roadgraph.maps.geometry_types import ANY_KIND, GeometryType, line_through
from roadgraph.maps.layer import KeyKind, Layer, Schema, as_wkb, free_name, geometry_of

DRIVERS = {".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".shp": "ESRI Shapefile", ".gdb": "OpenFileGDB"}

_SHAPEFILE_NAME_BYTES = 10
_DIGITS_OF_A_FLOAT = 15
_SHAPEFILE_NO_MEASURE = -1e39


@dataclass(frozen=True)
class Tally:
    """What every format keeps of some rows."""

    rows: int = 0
    lines: int = 0
    """The rows whose geometry has a length."""

    @classmethod
    def of(cls, wkb: pa.Array | pa.ChunkedArray) -> "Tally":
        geometry = shapely.from_wkb(wkb.to_numpy(zero_copy_only=False), on_invalid="ignore")
        return cls(len(geometry), int((shapely.length(geometry) > 0).sum()))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.rows + other.rows, self.lines + other.lines)


def write_ogr(layer: Layer, path: Path, name: str, metadata: Mapping[str, str] | None = None) -> Tally:
    """Write the layer as `name`, and return what GDAL was given. A GeoPackage gains it, with `metadata`."""
    driver = DRIVERS[path.suffix.lower()]
    schema = layer.schema
    names = _field_names(schema, driver)
    fields = [_storable(field, driver).with_name(names[field.name]) for field in schema.fields]
    for number, field in enumerate(schema.fields):
        if field.type == pa.uint64() and any(_exceeds_int64(batch[field.name]) for batch in layer.batches()):
            fields[number] = fields[number].with_type(pa.string())
    geometry_name = free_name(schema.geometry_column or "geom", names.values())
    arrow = pa.schema([*fields, pa.field(geometry_name, pa.binary())])
    layer_type = _layer_type(schema, driver)
    failures: list[BaseException] = []
    tallies: list[Tally] = []

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for batch in layer.batches():
                columns = map(_converted, schema.fields, fields, batch.columns)
                wkb = _storable_geometry(batch, layer_type, driver)
                tallies.append(Tally.of(wkb))
                yield from pa.Table.from_arrays([*columns, wkb], schema=arrow).to_batches()
        except BaseException as error:
            # GDAL would put a message of its own in the place of this one.
            failures.append(error)

    options = {}
    if driver == "GPKG":
        keyed = schema.key is not None and schema.key.kind == KeyKind.ROW_ID
        # GDAL takes the attribute of this name for the primary key.
        fid = names[schema.key.fields[0]] if schema.key and keyed else free_name("fid", names.values())
        options = {"FID": fid, "GEOMETRY_NAME": geometry_name}
    elif driver == "OpenFileGDB":
        keyed = schema.key is not None and schema.key.kind == KeyKind.ROW_ID and 0 < schema.key.highest < 2**30
        options = {
            "FID": names[schema.key.fields[0]] if schema.key and keyed else free_name("OBJECTID", names.values())
        }
        if schema.key and keyed:
            arrow = arrow.set(
                number := schema.fields.names.index(schema.key.fields[0]), fields[number].with_type(pa.int32())
            )
            fields[number] = arrow.field(number)
        # Without this, GDAL stores a 64-bit integer as a float.
        if any(field.type == pa.int64() for field in fields):
            options["TARGET_ARCGIS_VERSION"] = "ARCGIS_PRO_3_2_OR_LATER"
    elif driver == "FlatGeobuf":
        # Its index reorders the features, and cannot hold one with no geometry.
        options = {"SPATIAL_INDEX": "NO"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Normalized/laundered")
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(arrow, batches()),
            for_pyogrio(path),
            layer=name if driver != "ESRI Shapefile" else None,
            driver=driver,
            geometry_name=geometry_name,
            geometry_type=layer_type.name,
            crs=_unmistakable(schema.crs),
            layer_metadata=dict(metadata) if metadata and driver == "GPKG" else None,
            layer_options=options,
            dataset_options={"VERSION": "1.3"} if driver == "GPKG" else None,
        )
    if failures:
        raise failures[0]
    return sum(tallies, Tally())


def _unmistakable(wkt: str) -> str:
    """GDAL gives a UTM zone with no id the zone's EPSG code, which is in metres, whatever its own unit is."""
    crs = CRS(wkt)
    described = crs.to_json_dict()
    if "id" in described or not crs.is_projected or crs.is_bound or crs.axis_info[0].unit_conversion_factor == 1:
        return wkt
    # As a GeoPackage numbers its first custom CRS.
    return str(CRS.from_json_dict(described | {"id": {"authority": "NONE", "code": 100_000}}).to_wkt())


def _field_names(schema: Schema, driver: str) -> dict[str, str]:
    """The name of each field in the file. They must differ by more than case, and be short in a Shapefile."""
    names: dict[str, str] = {}
    for name in schema.fields.names:
        if driver != "ESRI Shapefile":
            names[name] = free_name(name, names.values())
            continue
        taken = {each.lower() for each in names.values()}
        endings = ["", *(f"_{number}" for number in range(1, len(taken) + 1))]
        choices = (name.encode()[: _SHAPEFILE_NAME_BYTES - len(end)].decode(errors="ignore") + end for end in endings)
        names[name] = next(choice for choice in choices if choice.lower() not in taken)
    return names


def _storable(field: pa.Field, driver: str) -> pa.Field:
    """The nearest field that the format has. Whatever it has none for is text."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    text = pa.field(field.name, pa.string())
    if values.is_marked(field, values.JSON) or values.GEOMETRY in (field.metadata or {}):
        return text
    if pa.types.is_timestamp(kind) or values.is_marked(field, values.DATE_TIME):
        return text if driver == "ESRI Shapefile" else text.with_metadata(values.DATE_TIME)
    if values.is_text(kind):
        return field.with_type(pa.string())
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return text if driver == "ESRI Shapefile" else field.with_type(pa.binary())
    if pa.types.is_date(kind):
        return field.with_type(pa.date32())
    if kind == pa.uint64():
        return field.with_type(pa.int64())
    if kind == pa.float16() or (pa.types.is_decimal(kind) and kind.precision <= _DIGITS_OF_A_FLOAT):
        return field.with_type(pa.float64())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return field.with_type(kind)
    return text


def _converted(field: pa.Field, stored: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    if stored.type == pa.string():
        return values.as_text(field, column)
    if pa.types.is_decimal(field.type):
        # Arrow's direct cast does not always give the nearest float.
        column = column.cast(pa.string())
    return column.cast(stored.type)


def _exceeds_int64(column: pa.ChunkedArray) -> bool:
    return bool((pc.max(column).as_py() or 0) >= 2**63)


def _layer_type(schema: Schema, driver: str) -> GeometryType:
    """A layer of mixed kinds keeps its heights and measures only in a GeoPackage. Elsewhere it is one of multilines."""
    found = GeometryType.named(schema.geometry_type or ANY_KIND)
    if driver == "OpenFileGDB" and found.kind in ("LineString", ANY_KIND):
        return replace(found, kinds=frozenset({"MultiLineString"}))
    if found.kind != ANY_KIND:
        return found
    if driver == "GPKG" or not (found.has_z or found.has_m):
        return GeometryType.named(ANY_KIND)
    return replace(found, kinds=frozenset({"MultiLineString"}))


def _storable_geometry(batch: pa.Table, layer: GeometryType, driver: str) -> pa.Array | pa.ChunkedArray:
    """The lines with the layer's own type and dimensions, where the format takes no others. Unknown heights are 0."""
    if driver == "GPKG" or not (layer.has_z or layer.has_m):
        return batch.columns[-1]
    unknown = [0, 0, 0, _SHAPEFILE_NO_MEASURE if driver == "ESRI Shapefile" else np.nan]
    geometry = geometry_of(batch)
    for row in np.flatnonzero((shapely.get_dimensions(geometry) == 1) & ~shapely.is_empty(geometry)):
        parts = [
            shapely.get_coordinates(part, include_z=True, include_m=True) for part in shapely.get_parts(geometry[row])
        ]
        lines = [line_through(np.where(np.isnan(each), unknown, each), layer.has_z, layer.has_m) for each in parts]
        geometry[row] = lines[0] if layer.kind == "LineString" else shapely.multilinestrings(lines)
    return as_wkb(geometry)
