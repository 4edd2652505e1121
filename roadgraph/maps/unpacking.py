"""From the path or URL that a user gives to a file that a reader can open: downloaded, unzipped, and recognised."""

import gzip
import re
import shutil
import weakref
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from urllib.parse import urlsplit

from energies.errors import InputError
from roadgraph.osm.extract import osm_format
from tiler.files import Files
from tiler.locations import is_remote, is_web, redacted, suffix_of

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")

_SINGLE_FILES = (".gpkg", ".fgb", ".parquet", ".geoparquet", ".geojson", ".geojsonl", ".geojsons", ".osm", ".pbf")
# GDAL reads these where they are, with the files beside them.
_LEFT_TO_GDAL = (".gdb", ".tab", ".mif", ".vrt", ".gml", ".csv", ".tif", ".tiff", ".png", ".jp2")
_SAY_NOTHING = ("", ".xml", ".txt", ".bin", ".dat", ".php", ".aspx", ".download")
_SIGNATURES = {
    ".zip": rb"PK\x03\x04",
    ".gpkg": rb"SQLite format 3",
    ".parquet": rb"PAR1",
    ".fgb": rb"fgb.fgb",
    ".pbf": rb"....\n\tOSMHeader",
    ".osm": rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<osm\s",
    ".geojson": rb"(\xef\xbb\xbf)?[\s\x1e]*\{",
}


@dataclass(frozen=True)
class MapFile:
    path: str
    """A local file or folder, or the URL of a format that GDAL reads in place."""
    suffix: str
    """The extension of its format, such as ".gpkg" or ".osm.gz", whatever its name is."""
    layer: str | None
    """The layer that is still to be chosen in it."""


class Unpacker:
    """What it downloads and unzips lasts as long as it does."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._scratch: Path | None = None
        self.download: Path | None = None

    def unpack(self, layer: str | None) -> MapFile:
        path = self._location
        suffix = suffix_of(path)
        is_folder = not (is_web(path) or suffix)
        if path.startswith("/vsi") or (is_remote(path) and (suffix in _LEFT_TO_GDAL or is_folder)):
            return MapFile(path, suffix, layer)
        if not is_remote(path) and not Path(path).exists():
            raise InputError(f"{path} does not exist. Check the path.")
        return self._opened(self._local(), layer)

    def zipped_maps(self) -> list[str]:
        """The layer name of each map in it, if it is an archive."""
        is_there = is_remote(self._location) or Path(self._location).exists()
        if suffix_of(self._location) != ".zip" or self._location.startswith("/vsi") or not is_there:
            return []
        with zipfile.ZipFile(self._local()) as archive:
            return _layer_names(_maps_among(_members(archive)))

    def _local(self) -> Path:
        return (self.download or self._downloaded()) if is_remote(self._location) else Path(self._location)

    def _opened(self, file: Path, layer: str | None) -> MapFile:
        if kind := osm_format(file.name):
            return MapFile(str(file), f".{kind}", layer)
        suffix = file.suffix.lower()
        if file.is_file() and (suffix in _SAY_NOTHING or not suffix[1:].isalpha()):
            suffix = _recognised(file) or suffix
        if suffix == ".zip":
            return self._unzipped(file, layer)
        if suffix == ".gz":
            plain = self._folder("plain") / file.stem
            with gzip.open(file) as packed, plain.open("wb") as target:
                shutil.copyfileobj(packed, target)
            return self._opened(plain, layer)
        if suffix in (".gpkg", ".fgb") and suffix != file.suffix.lower():
            # GDAL goes by the name.
            file = shutil.copyfile(file, self._folder("named") / f"map{suffix}")
        return MapFile(str(file), suffix, layer)

    def _downloaded(self) -> Path:
        parts = urlsplit(self._location)
        self.download = self._folder("download") / (PurePosixPath(parts.path).name.strip(".") or "map")
        Files(self._location).download(self.download)
        if self.download.suffix.lower() == ".shp":
            for ending in SHAPEFILE_PARTS:
                ending = ending.upper() if self.download.suffix.isupper() else ending
                part = Files(parts._replace(path=parts.path[:-4] + ending).geturl())
                self._download_part(part, self.download.with_suffix(ending))
        return self.download

    @staticmethod
    def _download_part(part: Files, target: Path) -> None:
        try:
            part.download(target)
        except InputError as error:
            target.unlink(missing_ok=True)
            # Only the .cpg may be absent. A bucket that cannot be listed answers 403 for that.
            if target.suffix.lower() != ".cpg" or getattr(error, "status", 404) not in (403, 404):
                raise InputError(f"{error} A Shapefile is several files: zip them to give them one URL.") from None

    def _unzipped(self, file: Path, layer: str | None) -> MapFile:
        with zipfile.ZipFile(file) as archive:
            members = _members(archive)
            maps = _maps_among(members)
            named = [each for each in maps if layer in (each.stem, str(each.with_suffix("")))]
            if len(maps) > 1 and len(named) != 1:
                names = _layer_names(maps)
                raise InputError(
                    f"{redacted(self._location)} holds {len(maps)} maps. Choose one with --layer: {', '.join(names)}."
                )
            if not maps:
                return MapFile(f"/vsizip/{{{file}}}", ".zip", layer)
            chosen = (named or maps)[0]
            folder = self._folder("unzipped")
            start = f"{chosen.with_suffix('')}."
            archive.extractall(folder, [name for name in members if str(PurePosixPath(name)).startswith(start)])
        has_layers = chosen.suffix.lower() in (".gpkg", ".gdb") and len(maps) == 1
        # As `extractall` does, so that nothing lands outside the folder.
        unzipped = folder.joinpath(*(part for part in chosen.parts if part not in ("/", "..")))
        return self._opened(unzipped, layer if has_layers or not named else None)

    def _folder(self, name: str) -> Path:
        if self._scratch is None:
            self._scratch = Path(mkdtemp(prefix="roadfield-"))
            weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        (self._scratch / name).mkdir(exist_ok=True)
        return self._scratch / name


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not re.search(r"(^|/)(__MACOSX/|\._)", name)]


def _layer_names(maps: list[PurePosixPath]) -> list[str]:
    stems = [each.stem for each in maps]
    return stems if len(set(stems)) == len(stems) else [str(each.with_suffix("")) for each in maps]


def _maps_among(members: list[str]) -> list[PurePosixPath]:
    """The maps in an archive, in whichever of its folders they lie."""
    paths = [PurePosixPath(name) for name in members]
    geodatabases = {folder for path in paths for folder in path.parents if folder.suffix.lower() == ".gdb"}
    return sorted(geodatabases | {path for path in paths if path.suffix.lower() in (".shp", *_SINGLE_FILES)})


def _recognised(file: Path) -> str | None:
    """The extension of the format that the file starts like."""
    with file.open("rb") as opened:
        start = opened.read(1024)
    return next((suffix for suffix, signature in _SIGNATURES.items() if re.match(signature, start, re.DOTALL)), None)
