"""Reading the formats that are left to GDAL: GeoPackage, Shapefile, FlatGeobuf, File Geodatabase and the rest."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio
from pyproj import CRS

from energies.errors import InputError
from roadgraph.maps.formats import values
from roadgraph.maps.formats.ogr_files import for_pyogrio
from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, free_name
from tiler.locations import Location

_DECLARE_THEIR_TYPE = ("GPKG", "FlatGeobuf", "OpenFileGDB", "SQLite")
_OPEN_OPTIONS = {
    "GeoJSON": {"DATE_AS_STRING": "YES"},
    # GDAL's own node index needs sorted ids, which a file saved by an editor does not have.
    "OSM": {"USE_CUSTOM_INDEXING": "NO"},
}
_STRAIGHT_TYPES = range(1, 7)


def read_ogr(path: str, layer: str | None, where: str | None, name: str) -> Layer:
    """`name` is what a message calls the file."""
    # GDAL's quick reader of FlatGeobuf gives corrupt batches where a feature has no geometry.
    pyogrio.set_gdal_config_options({"OGR_FLATGEOBUF_STREAM_BASE_IMPL": "YES"})
    path = for_pyogrio(path)
    with _quietly():
        layer = _chosen_layer(path, layer, name)
        info = pyogrio.read_info(path, layer)
    if info["geometry_type"] is None:
        fix = "Give a layer of road lines."
        if info["driver"] == "CSV":
            fix = (
                f"Its first line, which starts with {str(next(iter(info['fields']), ''))[:40]!r}, must name the "
                "columns, and one of them WKT. Delete any title rows above those names."
            )
        raise InputError(f"{name} is a table with no geometry. {fix}")
    # Rows that have no key are known by their place in the file, which a selection would hide.
    keyed = bool(info["fid_column"] or where) and info["fid_column"] not in info["fields"]
    options = {"layer": layer, "where": where, **_OPEN_OPTIONS.get(info["driver"], {})}

    def opened() -> Any:
        return pyogrio.open_arrow(
            path, return_fids=keyed, batch_size=BATCH_ROWS, use_pyarrow=True, datetime_as_string=True, **options
        )

    with _quietly(), opened() as (_, reader):
        stored = reader.schema
    geometry = next(number for number, field in enumerate(stored) if _extension(field) in ("geoarrow.wkb", "ogc.wkb"))
    order = [number for number in range(int(keyed), len(stored)) if number != geometry]
    fields = [_attribute(stored.field(number)) for number in order]
    key = None
    if keyed:
        key_name = free_name(info["fid_column"] or "FID", (field.name for field in fields))
        fields.append(pa.field(key_name, pa.int64()))
        order.append(0)
        key = Key(KeyKind.ROW_ID, (key_name,), _highest_id(path, layer) if where else 0)
    schema = Schema(
        crs=CRS.from_user_input(info["crs"]).to_wkt() if info["crs"] else "",
        fields=pa.schema(fields),
        key=key,
        geometry_name=free_name("geometry", (field.name for field in fields)),
        geometry_type=info["geometry_type"] if info["driver"] in _DECLARE_THEIR_TYPE else None,
        geometry_column=info["geometry_name"] or None,
    )

    def batches() -> Iterator[pa.Table]:
        count = 0
        with _quietly(), opened() as (_, reader):
            for batch in reader:
                count += len(batch)
                table = schema.batch(
                    (_codes(batch.column(number)) for number in order), _straightened(batch.column(geometry))
                )
                _require_utf8(table)
                yield table
            # At a damaged feature the stream just ends. GDAL's other reader raises an error there.
            if where or count != info["features"]:
                whole = len(pyogrio.read_bounds(path, layer, where=where)[0]) if info["driver"] != "OSM" else count
                if count < whole:
                    raise ValueError(f"only {count} of its {whole} features can be read")

    return Layer(schema, batches)


def layers_of(path: Location) -> dict[str, str | None]:
    """Return each layer's type of geometry by its name. A plain table has None."""
    with _quietly():
        return {str(name): kind for name, kind in pyogrio.list_layers(for_pyogrio(path))}


def is_indexed(path: Location, layer: str) -> bool:
    with _quietly():
        return bool(pyogrio.read_info(for_pyogrio(path), layer)["capabilities"]["fast_spatial_filter"])


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Pyogrio's warning that it drops measures, which is not true of its Arrow reader."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured")
        yield


def _chosen_layer(path: str, layer: str | None, name: str) -> str:
    layers = layers_of(path)
    spatial = [each for each, kind in layers.items() if kind] or list(layers)
    if layer in layers:
        return str(layer)
    if layer is None and len(spatial) == 1:
        return spatial[0]
    if layer is None and set(spatial) - {"surfaces", "unusable"} == {"roads", "changes"}:
        return "roads"
    problem = f"has no layer {layer!r}" if layer else f"has {len(spatial)} layers"
    raise InputError(f"{name} {problem}. Choose one with --layer: {', '.join(spatial)}.")


def _extension(field: pa.Field) -> str:
    if isinstance(field.type, pa.BaseExtensionType):
        return str(field.type.extension_name)
    return str((field.metadata or {}).get(b"ARROW:extension:name", b"").decode())


def _attribute(field: pa.Field) -> pa.Field:
    """The field as one that may be null, which it is for new roads. Its width and alias are kept."""
    if _extension(field) == "arrow.json":
        return pa.field(field.name, pa.string(), metadata=values.JSON)
    kept = (b"GDAL:OGR:type", b"GDAL:OGR:width", b"GDAL:OGR:alternative_name", b"GDAL:OGR:comment")
    metadata = {name: value for name, value in (field.metadata or {}).items() if name in kept}
    kind = field.type.index_type if pa.types.is_dictionary(field.type) else field.type
    return pa.field(field.name, kind, metadata=metadata or None)


def _codes(column: pa.Array) -> pa.Array:
    """GDAL gives a field with a domain of coded values as their descriptions. What the map holds is the codes."""
    return column.indices if pa.types.is_dictionary(column.type) else column


def _highest_id(path: str, layer: str) -> int:
    with _quietly():
        ids = pyogrio.raw.read(path, layer, columns=[], read_geometry=False, return_fids=True)[1]
    return int(ids.max(initial=0))


def _require_utf8(table: pa.Table) -> None:
    try:
        table.validate(full=True)
    except pa.ArrowInvalid as error:
        raise UnicodeError(str(error)) from None


def _straightened(wkb: pa.Array) -> pa.Array:
    """The geometries with their curves turned into lines, which GDAL does only outside its Arrow reader."""
    geometries = wkb.to_numpy(zero_copy_only=False)
    curved = [number for number, each in enumerate(geometries) if each and _type_of(each) not in _STRAIGHT_TYPES]
    if not curved:
        return wkb
    scratch = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyogrio.raw.write(scratch, geometries[curved], [], [], layer="curves", driver="GPKG", geometry_type="Unknown")
        geometries = np.array(geometries)
        geometries[curved] = pyogrio.raw.read(scratch.getvalue())[2]
    return pa.array(geometries, pa.binary())


def _type_of(wkb: bytes) -> int:
    """The type's number in ISO WKB, without the thousands that give its dimensions."""
    return int.from_bytes(wkb[1:5], "little" if wkb[0] else "big") % 1000
