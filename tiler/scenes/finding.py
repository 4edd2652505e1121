"""From what a user names (files, URLs, folders, globs, STAC items) to raster files."""

import glob
import json
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urljoin

import fsspec
from pyproj import CRS
from pyproj.exceptions import CRSError

from energies.errors import InputError
from tiler.locations import absolute, is_remote, redacted, suffix_of
from tiler.scenes.source import Source

_RASTER_SUFFIXES = {".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".img", ".vrt"}


def find_sources(scenes: Sequence[str], crs: str | None) -> list[Source]:
    if not scenes:
        raise InputError("No scene was given. Name at least one raster file.")
    try:
        wkt = CRS(crs).to_wkt() if crs else None
    except CRSError:
        raise InputError(f"--crs {crs!r} is not a CRS. Give a code such as EPSG:32631.") from None
    paths = dict.fromkeys(path for scene in scenes for path in _expanded(absolute(scene)))
    return [Source.of(path, wkt) for path in paths]


def _expanded(location: str) -> list[str]:
    if suffix_of(location) == ".json":
        return _stac_assets(location)
    if is_remote(location) or Path(location).is_file() or suffix_of(location) == ".zarr":
        return [location]
    if Path(location).is_dir():
        found = [str(path) for path in Path(location).iterdir() if path.suffix.lower() in _RASTER_SUFFIXES]
    elif glob.has_magic(location):
        found = [path for path in glob.glob(location, recursive=True) if suffix_of(path) in _RASTER_SUFFIXES]
    else:
        return [location]
    if not found:
        raise InputError(f"{location} matches no raster file ({', '.join(sorted(_RASTER_SUFFIXES))}). Check the path.")
    # B2 before B10.
    return sorted(
        found, key=lambda path: [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path)]
    )


def _stac_assets(location: str) -> list[str]:
    """Of each item: its true-colour asset, or else its red, green and blue, or else all of its raster data."""
    try:
        with fsspec.open(location) as file:
            document = json.loads(file.read())
        hrefs = [href for item in document.get("features", [document]) for href in _imagery_of(item["assets"])]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        hrefs = []
    if not hrefs:
        raise InputError(f"{redacted(location)} is not a readable STAC item with raster assets. Give the raster files.")
    return [href if is_remote(href) else urljoin(location, href) for href in hrefs]


def _imagery_of(assets: dict[str, dict[str, str]]) -> list[str]:
    for names in (["visual"], ["image"], ["red", "green", "blue"]):
        if assets.keys() >= set(names):
            return [assets[name]["href"] for name in names]
    data = (asset for asset in assets.values() if "data" in asset.get("roles", ["data"]))
    return [asset["href"] for asset in data if suffix_of(asset["href"]) in _RASTER_SUFFIXES]
