"""Which tiles of a stage are finished. A task makes its entry last, so an entry means that its chunks are whole."""

import io
from dataclasses import astuple, dataclass

import numpy as np

from tiler.files import Files
from tiler.grid import Window


@dataclass(frozen=True)
class Journal:
    files: Files

    def finished(self) -> set[Window]:
        entries = (name.removesuffix(".npz") for name in self.files.names() if name.endswith(".npz"))
        return {window_named(entry) for entry in entries}

    def record(self, tile: Window, arrays: dict[str, np.ndarray]) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        self._entry(tile).write(buffer.getvalue())

    def recall(self, tile: Window) -> dict[str, np.ndarray]:
        with np.load(io.BytesIO(self._entry(tile).read()), allow_pickle=False) as arrays:
            return dict(arrays)

    def _entry(self, tile: Window) -> Files:
        return self.files / f"{name_of(tile)}.npz"


def name_of(window: Window) -> str:
    return "_".join(map(str, astuple(window)))


def window_named(name: str) -> Window:
    return Window(*map(int, name.split("_")))
