"""Reading vector files with their attributes' names, types and values intact."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import fsspec
import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from energies.errors import InputError
from roadgraph.lines import line_parts
from roadgraph.maps import surfaces
from tiler import gdal
from tiler.crs import LONGITUDE_LATITUDE, reprojected
from tiler.locations import Location, absolute, is_remote, redacted, suffix_of

MapLike: TypeAlias = Location | gpd.GeoDataFrame

_MASK_SUFFIXES = (".tif", ".tiff", ".png", ".jp2")
_OSM_ROADS = (
    "highway IS NOT NULL AND highway NOT IN "
    "('footway', 'path', 'steps', 'cycleway', 'bridleway', 'corridor', 'proposed', 'platform')"
)
# NumPy would turn an integer column with a null into floats, which changes ids above 2⁵³.
_EXACT_TYPES = {
    pa.bool_(): pd.BooleanDtype(),
    pa.int16(): pd.Int16Dtype(),
    pa.int32(): pd.Int32Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.date32(): pd.ArrowDtype(pa.date32()),
}


@dataclass(frozen=True)
class RoadMap:
    name: str
    frame: gpd.GeoDataFrame

    @property
    def crs(self) -> str:
        return str(self.frame.crs.to_wkt())

    @property
    def geometry(self) -> np.ndarray:
        return np.asarray(self.frame.geometry.to_numpy())

    def lines(self, crs: str) -> np.ndarray:
        return reprojected(line_parts(self.geometry)[0], self.crs, crs)


def read_map(source: MapLike, layer: str | None = None, where: str | None = None, allow_empty: bool = False) -> RoadMap:
    """A map of road lines. Road polygons and raster masks are turned into their centrelines."""
    if not isinstance(source, gpd.GeoDataFrame) and suffix_of(absolute(source)) in _MASK_SUFFIXES:
        found = RoadMap(redacted(absolute(source)), surfaces.from_mask(absolute(source)))
    else:
        found = read_features(source, layer, where)
    if not len(line_parts(found.geometry)[0]) and (shapely.area(found.geometry) > 0).any():
        found = RoadMap(found.name, surfaces.from_polygons(found.frame, found.name))
    if not len(line_parts(found.geometry)[0]) and not (allow_empty and found.frame.empty):
        kinds = ", ".join(sorted(set(found.frame.geom_type.dropna()))) or "no features"
        selection = f" that match --where {where!r}" if where else ""
        raise InputError(f"{found.name} holds no road lines{selection}: it has {kinds}. Give a layer of centrelines.")
    if lineless := len(found.frame) - len(np.unique(line_parts(found.geometry)[1])):
        warnings.warn(
            f"{found.name} has {lineless} feature(s) with no readable line. They are left as they are.", stacklevel=2
        )
    return found


def read_features(source: MapLike, layer: str | None = None, where: str | None = None) -> RoadMap:
    if isinstance(source, gpd.GeoDataFrame):
        if layer or where:
            raise InputError("layer and where select from a file. Select the rows of a GeoDataFrame with pandas.")
        name = "The GeoDataFrame"
        frame = source.reset_index(drop=not any(source.index.names))
    else:
        name = redacted(absolute(source))
        frame = _read_file(absolute(source), layer, where)
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError(f"{name} is a table with no geometry. Give a layer of road lines.")
    if frame.crs is None or not (frame.crs.is_projected or frame.crs.is_geographic):
        raise InputError(
            f"{name} has no CRS. Assign it, for example with ogr2ogr -a_srs EPSG:4326, or restore its .prj."
        )
    found = RoadMap(name, frame)
    _require_place_on_earth(found)
    return found


def _read_file(path: str, layer: str | None, where: str | None) -> Any:
    name = redacted(path)
    if not is_remote(path) and not Path(path).exists():
        raise InputError(f"{name} does not exist. Check the path.")
    if is_remote(path):
        pyogrio.set_gdal_config_options(gdal.network_options())
    try:
        if suffix_of(path) in (".parquet", ".geoparquet"):
            if layer or where:
                raise InputError(f"{name} is GeoParquet, to which --layer and --where do not apply. Filter it first.")
            with fsspec.open(path) as file:
                return gpd.read_parquet(file, to_pandas_kwargs={"types_mapper": _EXACT_TYPES.get})
        if suffix_of(path) in (".osm", ".pbf"):
            # GDAL's own node index needs sorted ids, which a file saved by an editor does not have.
            return pyogrio.read_dataframe(path, layer or "lines", where=where or _OSM_ROADS, USE_CUSTOM_INDEXING="NO")
        return _read_layer(path, _chosen_layer(path, layer), where)
    except InputError:
        raise
    except UnicodeDecodeError:
        raise InputError(
            f"{name} holds text that is not in its encoding. Save it as UTF-8, or correct its .cpg."
        ) from None
    except (DataSourceError, DataLayerError, OSError, ValueError, pa.ArrowException, shapely.GEOSException) as error:
        fix = (
            "Check --where, and that the file is whole." if where else "Give a whole GeoPackage, Shapefile or GeoJSON."
        )
        raise InputError(f"{name} cannot be read as a map: {redacted(str(error)).rstrip('.')}. {fix}") from None


def _read_layer(path: str, layer: str, where: str | None) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured")
        # Only this reader turns curves into lines, and raises at a damaged feature where the Arrow stream just ends.
        frame = pyogrio.read_dataframe(path, layer, where=where, on_invalid="fix")
        table = pyogrio.read_arrow(path, layer, where=where)[1]
    if len(table) != len(frame):
        raise ValueError(f"only {len(table)} of its {len(frame)} features have readable attributes")
    if not where and not is_remote(path) and suffix_of(path) in (".geojson", ".json"):
        _require_all_geojson_features(path, len(frame))
    for field in table.schema:
        if field.type in _EXACT_TYPES:
            frame[field.name] = table[field.name].to_pandas(types_mapper=_EXACT_TYPES.get)
    return frame


def _require_all_geojson_features(path: str, read: int) -> None:
    """GDAL skips a feature with a misspelt type without a word, and the updated map would lack that road."""

    def only_collections(member: dict[str, Any]) -> dict[str, Any] | None:
        return member if member.get("type") == "FeatureCollection" else None

    try:
        collection = json.loads(Path(path).read_bytes(), object_hook=only_collections, strict=False)
    except ValueError:
        return  # GDAL also reads what is not strictly JSON, such as one feature a line.
    if isinstance(collection, dict) and (listed := len(collection.get("features") or ())) > read:
        raise ValueError(f'only {read} of its {listed} features have the type "Feature"')


def _chosen_layer(path: str, layer: str | None) -> str:
    layers = {str(name): kind for name, kind in pyogrio.list_layers(path)}
    spatial = [name for name, kind in layers.items() if kind] or list(layers)
    if layer in layers:
        return str(layer)
    if layer is None and len(spatial) == 1:
        return spatial[0]
    if layer is None and set(spatial) - {"surfaces"} == {"roads", "changes"}:
        return "roads"
    problem = f"has no layer {layer!r}" if layer else f"has {len(spatial)} layers"
    raise InputError(f"{redacted(path)} {problem}. Choose one with --layer: {', '.join(spatial)}.")


def _require_place_on_earth(found: RoadMap) -> None:
    coordinates = shapely.get_coordinates(found.geometry)
    if not np.isfinite(coordinates).all():
        raise InputError(f"{found.name} has coordinates that are not numbers. Repair or delete those features.")
    if len(coordinates):
        corners = shapely.multipoints([coordinates.min(axis=0), coordinates.max(axis=0)])
        placed = shapely.get_coordinates(reprojected(np.array([corners]), found.crs, LONGITUDE_LATITUDE))
        if not (np.abs(placed) <= [360.5, 90.5]).all():
            raise InputError(
                f"{found.name} has coordinates such as ({coordinates[0, 0]:g}, {coordinates[0, 1]:g}), which are "
                f"not on Earth in {found.frame.crs.name}. Its axes are swapped or its CRS is wrong: correct that first."
            )
