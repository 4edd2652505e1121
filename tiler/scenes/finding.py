"""From what a user names (files, URLs, folders, globs, STAC catalogues, tile services) to sources."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import absolute, is_remote, redacted, service_of, suffix_of
from tiler.remote.parallel import in_parallel
from tiler.scenes.bands import highest_named, natural_order, roles_of
from tiler.scenes.reading.access import can_ask
from tiler.scenes.source import RASTER_SUFFIXES, Source


@dataclass(frozen=True)
class Request:
    """What a run needs of its imagery, as far as that is known before any is opened."""

    area: shapely.Geometry | None = None
    """In longitude and latitude. A service needs it, and it narrows a catalogue."""
    resolution: float = 1.0
    """In metres. It chooses a service's zoom."""
    dem: str | None = None
    bands: tuple[str, ...] = ()
    """As `--bands` names them."""
    roles: tuple[str, ...] = ()
    """Bands that a likelihood or a model cannot do without."""


def find_sources(scenes: Sequence[str], crs: str | None, request: Request | None = None) -> list[Source]:
    """Return the sources in the order in which they win where they overlap. `crs` is for files that lack one."""
    if not scenes:
        raise InputError("No scene was given. Name at least one raster file.")
    try:
        wkt = CRS(crs).to_wkt() if crs else None
    except CRSError:
        raise InputError(f"--crs {crs!r} is not a CRS. Give a code such as EPSG:32631.") from None
    locations = list(dict.fromkeys(path for scene in scenes for path in _expanded(absolute(scene))))
    found = in_parallel(lambda location: _sources_at(location, wkt, request or Request()), locations)
    return [source for sources in found for source in sources]


def _sources_at(location: str, crs: str | None, request: Request) -> list[Source]:
    if kind := service_of(location):
        if request.area is None:
            raise InputError(
                f"{redacted(location)} is a tile service, which has no edge. Say what to read with --aoi, as a polygon "
                "file or as west,south,east,north in degrees."
            )
        # OWSLib takes a while to import, as does pystac.
        from tiler.scenes.archives.services import wms_source, wmts_source, xyz_source

        source_of = {"xyz": xyz_source, "wms": wms_source, "wmts": wmts_source}[kind]
        return [source_of(location, request.area, request.resolution)]
    if _is_json(location):
        from tiler.scenes.archives.assets import stac_sources

        wanted = (*request.roles, *roles_of([band.partition("=")[0] for band in request.bands]))
        return stac_sources(location, request.area, crs, request.dem, wanted, request.resolution)
    return [Source.of(location, crs, request.dem, highest_named(request.bands))]


def _is_json(location: str) -> bool:
    if suffix_of(location) in RASTER_SUFFIXES:
        return False
    if suffix_of(location) == ".json":
        return True
    if not (can_ask(location) or Path(location).is_file()):
        return False
    try:
        return Files(location).read(most_bytes=64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    except FileNotFoundError:
        return False


def _expanded(location: str) -> list[str]:
    if is_remote(location) or Path(location).is_file() or suffix_of(location) == ".zarr":
        return [location]
    if Path(location).is_dir():
        found = [str(path) for path in Path(location).iterdir() if path.suffix.lower() in RASTER_SUFFIXES]
    elif glob.has_magic(location):
        found = [path for path in glob.glob(location, recursive=True) if suffix_of(path) in RASTER_SUFFIXES]
    else:
        return [location]
    if not found:
        raise InputError(f"{location} matches no raster file ({', '.join(sorted(RASTER_SUFFIXES))}). Check the path.")
    return sorted(found, key=natural_order)
