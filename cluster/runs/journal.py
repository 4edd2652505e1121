"""Which tiles of a stage are finished. A task makes its entry last, with the checksums of the files that it wrote."""

import io
import zipfile
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
from numcodecs import Zstd

from energies.arrays import Arrays
from tiler.files import Files, writes_noted
from tiler.grid import Window

# NumPy's own compression, zlib, takes longer than many a task.
_CODEC = Zstd(level=1)
_ENDING = ".npz.zst"
_FILES, _CHECKSUMS = "written.files", "written.checksums"


@dataclass(frozen=True)
class Journal:
    """A folder with one entry of named arrays for each finished tile."""

    work: Files
    """Holds the journals of all stages, and the files that their tasks write."""
    stage: str

    @property
    def files(self) -> Files:
        return self.work / "journal" / self.stage

    def finished(self) -> set[Window]:
        """Return the tiles that have an entry, whether or not it `is_intact`."""
        entries = (name.removesuffix(_ENDING) for name in self.files.names() if name.endswith(_ENDING))
        return {window_named(entry) for entry in entries}

    def record(self, tile: Window, arrays: Arrays) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        self._entry(tile).write(_CODEC.encode(buffer.getbuffer()))

    def run(self, tile: Window, task: Callable[[], Arrays]) -> Arrays:
        """Return what `task` does, and record that with the files that it writes."""
        with writes_noted() as noted:
            arrays = dict(task())
        root = (self.work / "").url
        own = {url.removeprefix(root): checksum for url, checksum in noted.items() if url.startswith(root)}
        self.record(tile, arrays | {_FILES: np.array(list(own), str), _CHECKSUMS: np.array(list(own.values()), int)})
        return arrays

    def recall(self, tile: Window) -> dict[str, np.ndarray]:
        return {name: array for name, array in self._load(tile).items() if name not in (_FILES, _CHECKSUMS)}

    def is_intact(self, tile: Window) -> bool:
        """Return whether the tile's entry is whole, and so is every file that it names."""
        try:
            entry = self._load(tile)
        except (FileNotFoundError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile):
            return False
        written = zip(entry.get(_FILES, ()), entry.get(_CHECKSUMS, ()), strict=True)
        return all((self.work / name).checksum() == checksum for name, checksum in written)

    def forget(self, tile: Window) -> None:
        self._entry(tile).remove()

    def _load(self, tile: Window) -> dict[str, np.ndarray]:
        with np.load(io.BytesIO(_CODEC.decode(self._entry(tile).read())), allow_pickle=False) as arrays:
            return dict(arrays)

    def _entry(self, tile: Window) -> Files:
        return self.files / f"{name_of(tile)}{_ENDING}"


def name_of(window: Window) -> str:
    return "_".join(map(str, astuple(window)))


def window_named(name: str) -> Window:
    return Window(*map(int, name.split("_")))
