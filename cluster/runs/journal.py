"""Which tiles of a stage are finished. A task makes its entry last, so an entry means that its chunks are whole."""

import io
from dataclasses import astuple, dataclass

import numpy as np
from numcodecs import Zstd

from tiler.files import Files
from tiler.grid import Window

# NumPy's own compression, zlib, takes longer than many a task.
_CODEC = Zstd(level=1)
_ENDING = ".npz.zst"


@dataclass(frozen=True)
class Journal:
    """A folder with one entry of named arrays for each finished tile."""

    files: Files

    def finished(self) -> set[Window]:
        entries = (name.removesuffix(_ENDING) for name in self.files.names() if name.endswith(_ENDING))
        return {window_named(entry) for entry in entries}

    def record(self, tile: Window, arrays: dict[str, np.ndarray]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        self._entry(tile).write(_CODEC.encode(buffer.getbuffer()))

    def recall(self, tile: Window) -> dict[str, np.ndarray]:
        with np.load(io.BytesIO(_CODEC.decode(self._entry(tile).read())), allow_pickle=False) as arrays:
            return dict(arrays)

    def _entry(self, tile: Window) -> Files:
        return self.files / f"{name_of(tile)}{_ENDING}"


def name_of(window: Window) -> str:
    return "_".join(map(str, astuple(window)))


def window_named(name: str) -> Window:
    return Window(*map(int, name.split("_")))
