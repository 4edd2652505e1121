"""Writing vector layers in the format that a file's extension names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pyarrow as pa
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from energies.errors import InputError
from roadgraph.maps.formats import geojson, ogr, ogr_writing, parquet
from roadgraph.maps.formats.frames import from_frame
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import Layer

VECTOR_SUFFIXES = (*ogr_writing.DRIVERS, *geojson.SUFFIXES, *parquet.SUFFIXES)


def write_rows(rows: Layer, path: Path, layer: str, metadata: Mapping[str, str] | None = None) -> None:
    """Write the rows a batch at a time. A GeoPackage gains the layer, with `metadata`. Other formats hold one layer."""
    suffix = path.suffix.lower()
    try:
        if suffix in ogr_writing.DRIVERS:
            _require_whole(path, layer, ogr_writing.write_ogr(rows, path, layer, metadata), bool(rows.schema.crs))
        elif suffix in geojson.SUFFIXES:
            geojson.write_geojson(rows, path, layer)
        else:
            parquet.write_parquet(rows, path)
    except (DataSourceError, DataLayerError) as error:
        raise InputError(
            f"{path.name} cannot be written: {error}. Check the free space, or choose GeoPackage."
        ) from None


def _require_whole(path: Path, layer: str, written: ogr_writing.Tally, has_crs: bool) -> None:
    """On a full disk GDAL may stop writing without a word, so the file is read again."""
    try:
        rows = ogr.read_ogr(str(path), None if path.suffix.lower() in (".shp", ".fgb") else layer, None, path.name)
        found = sum((ogr_writing.Tally.of(batch.columns[-1]) for batch in rows.batches()), ogr_writing.Tally())
        # A GeoPackage's spatial index is written last.
        is_indexed = path.suffix.lower() != ".gpkg" or ogr.is_indexed(path, layer)
        if found == written and is_indexed and (rows.schema.crs or not has_crs):
            return
    except (RuntimeError, ValueError, OSError, pa.ArrowException, shapely.errors.ShapelyError):
        pass
    raise OSError(f"what was written to {path.name} cannot be read back whole, as happens on a full disk")


def write_layer(
    frame: gpd.GeoDataFrame,
    path: Path,
    layer: str,
    metadata: Mapping[str, str] | None = None,
    empty: str = "LineString",
) -> None:
    """Write a frame without its index, as `write_rows` does. `empty` is the geometry type if it has no geometry."""
    rows = from_frame(frame.reset_index(drop=True))
    found = GeometryType.of(frame.geometry.to_numpy())
    schema = replace(rows.schema, geometry_type=found.name if found.kinds else empty)
    write_rows(Layer(schema, rows.batches), path, layer, metadata)
