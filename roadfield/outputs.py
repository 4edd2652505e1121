"""Single files that a user names: written whole or not at all, and never over another without leave."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import Location, absolute, is_remote, suffix_of

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")


class Output:
    def __init__(
        self, location: Location, overwrite: bool, suffixes: Collection[str] = (), inputs: Collection[str] = ()
    ) -> None:
        self.url = absolute(location)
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
        if not is_remote(self.url) and Path(self.url).is_dir():
            raise InputError(f"{target} is a folder. Give --out a file name.")
        if not overwrite and (taken := next((part for part in self._parts if part.exists()), None)):
            raise InputError(f"{taken} already exists. Choose another --out, or pass --overwrite to replace it.")

    def write(self, writer: Callable[[Path], object]) -> None:
        with TemporaryDirectory(prefix="roadfield-") as scratch:
            writer(Path(scratch, self._name))
            for written in Path(scratch).iterdir():
                (self._folder / written.name).write(written)
            # An index of the file that was replaced would hide features of the new one.
            for part in self._parts[1:]:
                if not Path(scratch, Path(part.url).name).exists():
                    part.remove()
