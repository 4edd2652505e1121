"""Single files that a user names: written whole or not at all, and never over another without leave."""

import os
import shutil
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import Location, absolute, is_remote, suffix_of

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")

# SQLite replays what it finds in these into whatever database next has the name.
_SQLITE_JOURNALS = ("-wal", "-shm", "-journal")


def put_file(written: Path, target: Files) -> None:
    """Copy a finished local file to `target`, whole or not at all, and leave no journal of a GeoPackage it replaces."""
    if is_remote(target.url) or suffix_of(target.url) != ".gpkg":
        target.write(written)
        return
    # The journals hold a person's last edits of the old file, so they go only once the new one is there to replace it.
    ready = Path(target.url).with_name(f".{uuid.uuid4().hex}.partial")
    try:
        ready.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(written, ready)
        for ending in _SQLITE_JOURNALS:
            Path(target.url + ending).unlink(missing_ok=True)
        ready.replace(target.url)
    except OSError as error:
        raise OSError(
            f"{target} cannot be written: {error.strerror}. Free some space, or close it in any program that has it "
            "open, then run the same command."
        ) from None
    finally:
        ready.unlink(missing_ok=True)


def _put_folder(written: Path, target: Files) -> None:
    """Copy a File Geodatabase to `target`. One that is there goes only once the new one lies beside it."""
    if is_remote(target.url):
        raise InputError(f"{target} is a folder of many files, which a bucket cannot take whole. Write it to a disk.")
    ready, former = (Path(target.url).with_name(f".{uuid.uuid4().hex}.{role}") for role in ("partial", "former"))
    try:
        shutil.copytree(written, ready)
        if Path(target.url).exists():
            Path(target.url).rename(former)
        ready.rename(target.url)
    except OSError as error:
        if former.exists():
            former.rename(target.url)
        raise OSError(f"{target} cannot be written: {error}. Free some space, or close it in ArcGIS.") from None
    finally:
        shutil.rmtree(ready, ignore_errors=True)
    shutil.rmtree(former, ignore_errors=True)


class Output:
    def __init__(
        self, location: Location, overwrite: bool, suffixes: Collection[str] = (), inputs: Collection[str] = ()
    ) -> None:
        self.url = absolute(location)
        self._overwrite = overwrite
        self.suffix = suffix_of(self.url)
        folder, self._name = os.path.split(self.url)
        self._folder = Files(folder)
        parts = [str(Path(self._name).with_suffix(part)) for part in _SHAPEFILE_PARTS] if self.suffix == ".shp" else []
        self._parts = [self._folder / name for name in (self._name, *parts)]
        target = self._parts[0]
        if suffixes and self.suffix not in suffixes:
            raise InputError(
                f"{target} has an extension that names no format. End it with one of {', '.join(suffixes)}."
            )
        if any(Path(self.url).resolve() == Path(each).resolve() for each in inputs):
            raise InputError(f"{target} is an input of this command. Choose another --out.")
        if not is_remote(self.url) and Path(self.url).is_dir() and not (Path(self.url) / "gdb").is_file():
            raise InputError(f"{target} is a folder. Give --out a file name.")
        if not overwrite and (taken := next((part for part in self._parts if part.exists()), None)):
            raise InputError(f"{taken} already exists. Choose another --out, or pass --overwrite to replace it.")

    def numbered(self, number: int) -> "Output":
        """Return a further file of the same output, such as edits-2.osc for edits.osc."""
        return Output(f"{self.url[: -len(self.suffix)]}-{number}{self.suffix}", self._overwrite)

    def write(self, writer: Callable[[Path], object]) -> None:
        with TemporaryDirectory(prefix="roadfield-") as scratch:
            writer(Path(scratch, self._name))
            for written in Path(scratch).iterdir():
                (_put_folder if written.is_dir() else put_file)(written, self._folder / written.name)
            # An index of the file that was replaced would hide features of the new one.
            for part in self._parts[1:]:
                if not Path(scratch, Path(part.url).name).exists():
                    part.remove()
