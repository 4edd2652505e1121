"""Writing vector layers in the format that a file's extension names."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from energies.errors import InputError
from tiler.crs import LONGITUDE_LATITUDE

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON", ".fgb": "FlatGeobuf", ".shp": "ESRI Shapefile"}
VECTOR_SUFFIXES = (*DRIVERS, ".parquet", ".geoparquet")


def write_layer(
    frame: gpd.GeoDataFrame,
    path: Path,
    layer: str,
    metadata: Mapping[str, str] | None = None,
    empty: str = "LineString",
) -> None:
    """A GeoPackage gains the layer, with `metadata`. The other formats hold one layer.

    `empty` is the geometry type of a layer with no features.
    """
    frame = _storable(frame)
    driver = DRIVERS.get(path.suffix.lower())
    if driver is None:
        frame.to_parquet(path, index=False)
        return
    if driver == "GeoJSON":
        frame = frame.to_crs(LONGITUDE_LATITUDE)
    kinds = set(frame.geom_type.dropna())
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Column names longer|Normalized/laundered")
            pyogrio.write_dataframe(
                frame,
                path,
                layer=layer if driver != "ESRI Shapefile" else None,
                driver=driver,
                use_arrow=True,
                geometry_type=None if kinds else empty,
                promote_to_multi=False,
                layer_metadata=dict(metadata) if metadata and driver == "GPKG" else None,
                layer_options=_layer_options(frame, driver),
                dataset_options={"VERSION": "1.3"} if driver == "GPKG" else None,
            )
    except (DataSourceError, DataLayerError) as error:
        raise InputError(
            f"{path.name} cannot be written: {error}. Check the free space, or choose GeoPackage."
        ) from None


def _layer_options(frame: gpd.GeoDataFrame, driver: str) -> dict[str, str]:
    if driver == "FlatGeobuf":
        # Its index reorders the features, and cannot hold one with no geometry.
        return {"SPATIAL_INDEX": "NO"}
    if driver != "GPKG":
        return {}
    taken = {str(column).lower() for column in frame if column != frame.active_geometry_name}

    def free(name: str) -> str:
        return free(f"{name}_") if name in taken else name

    # An attribute called fid or geom would otherwise be taken for the table's own.
    return {"FID": free("fid"), "GEOMETRY_NAME": free("geom")}


def _storable(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Columns of mixed Python objects become text, as does a second geometry. Names must differ by more than case."""
    frame = frame.copy()
    seen = set()
    for column in frame.columns.drop(frame.active_geometry_name):
        values = frame[column]
        if values.dtype == "geometry" or isinstance(values.dtype, pd.CategoricalDtype):
            frame[column] = values.to_wkt() if values.dtype == "geometry" else values.astype(object).convert_dtypes()
        elif values.dtype == object and pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer", "empty"):
            frame[column] = values.map(
                lambda each: str(each.tolist() if hasattr(each, "tolist") else each), na_action="ignore"
            ).astype("string")
        name = str(column)
        while name.lower() in seen:
            name += "_"
        seen.add(name.lower())
        frame = frame.rename(columns={column: name})
    return frame
