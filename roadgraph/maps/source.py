"""A map as the user gives it: a file, a URL, a database or a GeoDataFrame, read a batch of rows at a time."""

import hashlib
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias
from xml.parsers.expat import ExpatError

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataSourceError
from pyproj import CRS

from energies.errors import InputError
from roadgraph.databases import postgis
from roadgraph.maps import surfaces
from roadgraph.maps.formats import frames, geojson, ogr, parquet
from roadgraph.maps.formats.json_stream import NotGeoJsonError
from roadgraph.maps.formats.ogr_files import files_behind
from roadgraph.maps.formats.where import selected
from roadgraph.maps.geometry_types import ANY_KIND, LINE_KINDS, GeometryType
from roadgraph.maps.layer import KeyKind, Layer, Schema, geometry_of
from roadgraph.maps.unpacking import MapFile, Unpacker
from roadgraph.osm.extract import Extract, osm_format
from roadgraph.osm.read import read_osm
from tiler import gdal
from tiler.crs import LONGITUDE_LATITUDE, moved
from tiler.locations import Location, absolute, is_database, is_remote, redacted

MapLike: TypeAlias = Location | gpd.GeoDataFrame

_MASK_SUFFIXES = (".tif", ".tiff", ".png", ".jp2")
_WITHOUT_LAYERS = (*_MASK_SUFFIXES, *parquet.SUFFIXES, *geojson.SUFFIXES, *geojson.SEQUENCE_SUFFIXES)
# Pyogrio, Osmium and PROJ raise kinds of RuntimeError.
_UNREADABLE = (
    RuntimeError,
    OSError,
    ValueError,
    KeyError,
    EOFError,
    ExpatError,
    SyntaxError,
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowException,
)


@dataclass(frozen=True, eq=False)
class MapSource:
    """Made by `open_map`."""

    origin: str | gpd.GeoDataFrame
    """An absolute path, a URL or a frame."""
    layer: str | None = None
    where: str | None = None
    near: shapely.Geometry | None = None
    """In longitude and latitude: the ground of which a database's rows are read. A file is read whole."""

    @classmethod
    def of(cls, source: MapLike, layer: str | None = None, where: str | None = None) -> "MapSource":
        return cls(source if isinstance(source, gpd.GeoDataFrame) else absolute(source), layer, where)

    @property
    def name(self) -> str:
        """What to call the map in a message. It holds no credentials."""
        return redacted(self.origin) if isinstance(self.origin, str) else "The GeoDataFrame"

    @property
    def is_database(self) -> bool:
        return isinstance(self.origin, str) and is_database(self.origin)

    @property
    def crs(self) -> str:
        """As WKT."""
        return self.schema.crs

    @property
    def schema(self) -> Schema:
        return self._rows.schema

    @cached_property
    def extract(self) -> Extract | None:
        """The OpenStreetMap file whose ways are the map's rows, if it is one."""
        kind = osm_format(f"map{self._file.suffix}") if isinstance(self.origin, str) and not self.is_database else None
        return Extract(self._file.path, kind) if kind and self._file.layer in (None, "lines") else None

    @cached_property
    def is_blank(self) -> bool:
        """Whether it is a layer for lines that has no row yet. One that `where` has emptied is a mistake."""
        takes_lines = GeometryType.named(self.schema.geometry_type or ANY_KIND).kind in (*LINE_KINDS.values(), ANY_KIND)
        return (
            takes_lines
            and not self.where
            and not self.extract
            and next(replace(self, near=None).batches(), None) is None
        )

    def layer_names(self) -> list[str | None]:
        """The layers that have geometry. A format without layers has one, named None."""
        if not isinstance(self.origin, str) or self.is_database:
            return [None]
        with self.explained():
            if len(zipped := self._unpacker.zipped_maps()) > 1:
                return list(zipped)
            if self.extract or self._file.suffix in _WITHOUT_LAYERS:
                return [None]
            return [name for name, kind in ogr.layers_of(gdal.address(self._file.path)).items() if kind] or [None]

    def stamp(self) -> dict[str, Any]:
        """What identifies the map, as JSON, so that a run is not resumed with another."""
        if not isinstance(self.origin, str):
            return {"content": self._content_digest()}
        if self.is_database:
            with self._table() as table:
                return {"name": table.name, "where": self.where, "content": table.digest(self.near, self.where)}
        with self.explained():
            return {"name": self.name, "layer": self.layer, "where": self.where, "files": self._file_stamps()}

    def batches(self) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The rows in order, as tables of `schema.arrow`, each with its Shapely geometry."""
        with self.explained():
            for batch in self._rows.batches():
                if len(batch):
                    geometry = geometry_of(batch)
                    self._require_place_on_earth(geometry)
                    yield batch, geometry

    def rows(self) -> Layer:
        return Layer(self.schema, lambda: (batch for batch, _ in self.batches()))

    def centrelines(self) -> Layer:
        """The centrelines of a map of road polygons, which is read whole for this."""
        lines = frames.from_frame(surfaces.from_polygons(frames.to_frame(self.rows()), self.name))
        # One polygon may give several lines, so its key is no longer theirs alone.
        key = self.schema.key and replace(self.schema.key, kind=KeyKind.FIELD)
        return Layer(replace(lines.schema, key=key), lines.batches)

    def warn_of_lineless(self, count: int) -> None:
        if count:
            message = f"{self.name} has {count} feature(s) with no readable line. They are left as they are."
            warnings.warn(message, stacklevel=3)

    def no_lines(self, kinds: frozenset[str]) -> InputError:
        """The error for a map that has only these kinds of geometry."""
        selection = f" that match --where {self.where!r}" if self.where else ""
        found = ", ".join(sorted(kinds)) or "no features"
        fix = "Give an extract with highway ways and their nodes." if self.extract else "Give a layer of centrelines."
        return InputError(f"{self.name} holds no road lines{selection}: it has {found}. {fix}")

    @cached_property
    def _rows(self) -> Layer:
        if self.is_database:
            with self._table() as table:
                return Layer(table.schema, self._rows_of_table)
        if isinstance(self.origin, str):
            with self.explained():
                return self._read_file(self._file)
        if self.layer or self.where:
            raise InputError("layer and where select from a file. Select the rows of a GeoDataFrame with pandas.")
        if self.origin.active_geometry_name is None:
            raise InputError(f"{self.name} is a table with no geometry. Give a layer of road lines.")
        return frames.from_frame(self.origin)

    @contextmanager
    def _table(self) -> Iterator[postgis.PostgisTable]:
        with postgis.connected(str(self.origin), self.layer) as table:
            table.read_only()
            yield table

    def _rows_of_table(self) -> Iterator[pa.Table]:
        with self._table() as table:
            yield from table.batches(self.near, self.where)

    def _read_file(self, file: MapFile) -> Layer:
        path = file.path
        if file.suffix in _MASK_SUFFIXES:
            return frames.from_frame(surfaces.from_mask(path))
        if self.extract:
            return selected(read_osm(self.extract), self.where)
        if file.suffix in parquet.SUFFIXES and not path.startswith("/vsi"):
            if file.layer:
                raise InputError(f"{self.name} is GeoParquet, which has no layers. Leave out --layer.")
            return selected(parquet.read_parquet(path), self.where)
        if file.suffix in (*geojson.SUFFIXES, *geojson.SEQUENCE_SUFFIXES) and not path.startswith("/vsi"):
            return self._read_json(file)
        if is_remote(path):
            pyogrio.set_gdal_config_options(gdal.network_options())
        return ogr.read_ogr(gdal.address(path), file.layer, self.where, self.name)

    def _read_json(self, file: MapFile) -> Layer:
        try:
            return selected(geojson.read_geojson(file.path), self.where)
        except NotGeoJsonError as error:
            # GDAL also reads Esri's JSON, TopoJSON, and JSON with comments. In a sequence it would skip a bad line.
            if file.suffix in geojson.SUFFIXES:
                with suppress(DataSourceError):
                    return ogr.read_ogr(file.path, file.layer, self.where, self.name)
            raise ValueError(f"it is not valid GeoJSON ({error})") from None

    @cached_property
    def _unpacker(self) -> Unpacker:
        return Unpacker(str(self.origin))

    @cached_property
    def _file(self) -> MapFile:
        with self.explained():
            return self._unpacker.unpack(self.layer)

    def _content_digest(self) -> str:
        digest = hashlib.sha256(self.crs.encode())
        for batch in self._rows.batches():
            for each in batch.combine_chunks().to_batches():
                digest.update(each.schema.serialize())
                digest.update(each.serialize())
        return digest.hexdigest()

    def _file_stamps(self) -> list[Any]:
        if is_remote(self._file.path) and is_remote(str(self.origin)):
            return [self._content_digest()]
        if download := self._unpacker.download:
            return [_digest(each) for each in sorted(download.parent.iterdir())]
        found = [(each.name, each.stat()) for each in files_behind(Path(str(self.origin)))]
        return [[name, status.st_size, status.st_mtime_ns] for name, status in found if status.st_size]

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn a reader's errors into ones that name the map and the fix."""
        try:
            yield
        except InputError:
            raise
        except UnicodeError:
            raise InputError(
                f"{self.name} holds text that is not in its encoding. Save it as UTF-8, or correct its .cpg."
            ) from None
        except _UNREADABLE as error:
            cause = redacted(str(error)).partition("; It might help to specify")[0].rstrip(".")
            fix = "Check --where, and that the file is whole." if self.where else "Give a whole, valid file of roads."
            raise InputError(f"{self.name} cannot be read as a map: {cause}. {fix}") from None

    def _require_place_on_earth(self, geometry: np.ndarray) -> None:
        coordinates = shapely.get_coordinates(geometry)
        if not np.isfinite(coordinates).all():
            raise InputError(f"{self.name} has coordinates that are not numbers. Repair or delete those features.")
        if not len(coordinates):
            return
        corners = np.array([coordinates.min(axis=0), coordinates.max(axis=0)])
        if not (np.abs(moved(corners, self.crs, LONGITUDE_LATITUDE)) <= [360.5, 90.5]).all():
            raise InputError(
                f"{self.name} has coordinates such as ({coordinates[0, 0]:g}, {coordinates[0, 1]:g}), which are not "
                f"on Earth in {CRS(self.crs).name}. Its axes are swapped or its CRS is wrong: correct that first."
            )


def open_map(source: MapLike, layer: str | None = None, where: str | None = None) -> MapSource:
    """Open a map and check its description, without holding its rows.

    `layer` names one of a file's layers, and `where` is an SQL condition on its attributes. A raster mask is traced
    here, and GeoJSON is scanned once, as neither describes itself.
    """
    found = MapSource.of(source, layer, where)
    if not found.crs or not (CRS(found.crs).is_projected or CRS(found.crs).is_geographic):
        raise InputError(
            f"{found.name} has no CRS. Assign it, for example with ogr2ogr -a_srs EPSG:4326, or restore its .prj."
        )
    return found


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
