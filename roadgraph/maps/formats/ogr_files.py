"""Local files as GDAL knows them: the name to give it for one, and the others that it reads with it."""

import atexit
import os
import re
import shutil
from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from xml.etree import ElementTree

from roadgraph.maps.unpacking import SHAPEFILE_PARTS
from tiler.locations import Location, is_remote

# Pyogrio takes these for the end of an archive, or of a URL's path.
_MISREAD = re.compile(r"[!;\t\n]")
_SIDECARS = {
    ".shp": SHAPEFILE_PARTS,
    ".gpkg": (".gpkg-wal",),
    ".sqlite": (".sqlite-wal",),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".csv": (".csvt", ".prj"),
    ".gml": (".xsd",),
    ".png": (".pgw", ".wld"),
    ".tif": (".tfw", ".wld"),
}


def plain_name(name: str) -> str:
    """Return the name of a file without what Pyogrio would misread."""
    return _MISREAD.sub("_", name)


def for_pyogrio(location: Location) -> str:
    """Return a path that Pyogrio does not misread: this one, or else one that links to it."""
    path = os.fspath(location)
    # It takes a path with a drive letter as it is.
    if is_remote(path) or os.name == "nt" or not _MISREAD.search(path):
        return path
    file = Path(path)
    links = _links_for(file.parent)
    if not _MISREAD.search(file.name):
        return str(links / "folder" / file.name)
    for each in file.parent.iterdir():
        if each.name.startswith(file.stem) and not (link := links / plain_name(each.name)).is_symlink():
            link.symlink_to(each)
    return str(links / plain_name(file.name))


@cache
def _links_for(folder: Path) -> Path:
    links = Path(mkdtemp(prefix="roadfield-"))
    atexit.register(shutil.rmtree, links, ignore_errors=True)
    (links / "folder").symlink_to(folder)
    return links


def files_behind(file: Path) -> list[Path]:
    """Return the files whose content makes a map: itself, those beside it, and those that a VRT names."""
    found: dict[Path, None] = {}
    waiting = [file]
    while waiting:
        if (each := Path(os.path.abspath(waiting.pop(0)))) in found:
            continue
        found[each] = None
        suffix = each.suffix.lower()
        if each.is_dir():
            found |= dict.fromkeys(sorted(each.iterdir()))
        elif suffix == ".vrt" and each.is_file():
            waiting += _sources_of(each)
        found |= {each.with_suffix(case(end)): None for end in _SIDECARS.get(suffix, ()) for case in (str, str.upper)}
    return [each for each in found if each.is_file()]


def _sources_of(vrt: Path) -> list[Path]:
    sources = []
    for element in ElementTree.parse(vrt).iter():
        if element.tag.lower() == "srcdatasource":
            options = {name.lower(): value.lower() for name, value in element.attrib.items()}
            is_relative = options.get("relativetovrt", "0") not in ("0", "no", "false", "off")
            # A driver may be named in front, as in CSV:roads.txt.
            name = re.sub(r"^[A-Za-z]{2,}:(?!//)", "", (element.text or "").strip())
            sources.append(vrt.parent / name if is_relative else Path(name))
    return sources
