"""Single files that a user names: written whole or not at all, and never over another without leave."""

import os
import shutil
import uuid
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from energies.errors import InputError
from roadgraph.maps.formats.ogr_files import plain_name
from tiler.files import Files
from tiler.locations import Location, absolute, is_remote, suffix_of

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")

# SQLite replays what it finds in these into whatever database next has the name.
_SQLITE_JOURNALS = ("-wal", "-shm", "-journal")


def _put_files(targets: Mapping[Path, Files]) -> None:
    """Copy finished files to their targets. On a disk, none replaces another until all are there."""
    ready = {}
    try:
        for written, target in targets.items():
            if is_remote(target.url):
                target.write(written)
                continue
            ready[target] = Path(target.url).with_name(f".{uuid.uuid4().hex}.partial")
            ready[target].parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(written, ready[target])
        for target, copy in ready.items():
            # The journals hold a person's last edits of the old file, so they go only now.
            for ending in _SQLITE_JOURNALS if suffix_of(target.url) == ".gpkg" else ():
                Path(target.url + ending).unlink(missing_ok=True)
            copy.replace(target.url)
    except OSError as error:
        if is_remote(target.url):
            raise
        raise OSError(
            f"{target} cannot be written: {error.strerror}. Free some space, or close it in any program that has it "
            "open, then run the same command."
        ) from None
    finally:
        for copy in ready.values():
            copy.unlink(missing_ok=True)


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
            draft = Path(scratch, plain_name(self._name))
            try:
                writer(draft)
            except InputError:
                raise
            except OSError as error:
                raise OSError(
                    f"{self._parts[0]} cannot be written, and is as it was: {error.strerror or error}. It is first "
                    f"made in {Path(scratch).parent}. Free some space there, or set TMPDIR to another folder."
                ) from None
            stem = Path(self._name).stem
            targets = {each: self._folder / (stem + each.name[len(stem) :]) for each in Path(scratch).iterdir()}
            if draft.is_dir():
                _put_folder(draft, targets[draft])
            else:
                _put_files(targets)
            # An index of the file that was replaced would hide features of the new one.
            for part in set(self._parts[1:]) - set(targets.values()):
                part.remove()
