"""The georeferenced Zarr mosaic, in the dialect that GDAL, rioxarray and odc-geo all open with its CRS."""

import json
import uuid
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, astuple, dataclass, field
from functools import cached_property
from typing import Any

import numcodecs
import numpy as np
import zarr
from pyproj import CRS
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from energies.errors import InputError
from tiler.files import Files, storage_options
from tiler.grid import Grid, Tiling, Window
from tiler.locations import is_remote, redacted
from tiler.remote.failures import UnreachableError

# Version 1 differs only in its codec, zlib.
FORMAT_VERSION = 2
_CHUNK = 512
_CODEC: Any = {"id": "zstd", "level": 1}
_COORDINATES = ("x", "y", "spatial_ref")
_REQUESTS_AT_ONCE = 8
_REMEDY = "Run the same command again, with --overwrite if the run had finished."


class DamagedError(InputError):
    """A file of a mosaic is lost, or cannot be decoded."""


@dataclass(frozen=True)
class _Encoding:
    """How the chunks of one layer are stored."""

    dtype: np.dtype[Any]
    chunk_shape: tuple[int, int]
    codec: Any

    def blank(self, shape: tuple[int, int]) -> np.ndarray:
        """Return an array that says "no imagery": NaN for floats, and 0 for the mask."""
        return np.full(shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)


@dataclass(frozen=True)
class Mosaic:
    """The rasters of a run, each a layer of one Zarr group.

    Tiles are whole numbers of chunks, so tasks that keep to their own tile never write the same chunk. Zarr writes the
    metadata, but `read` and `write` go straight to the chunks: Zarr's own calls cost more than the decoding.
    """

    url: str
    grid: Grid
    tiling: Tiling
    opening: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)
    """Names what a process keeps of it. A later run may write another mosaic at the same place."""

    @classmethod
    def open(cls, url: str) -> "Mosaic":
        """Raises `InputError` if what describes the mosaic is lost or damaged."""
        layout = _described(url, ".zattrs").get("roadfield", {})
        try:
            if layout["format_version"] > FORMAT_VERSION:
                raise InputError(f"{redacted(url)} was written by a newer Roadfield. Upgrade Roadfield to open it.")
            grid = Grid(**layout["grid"])
            imaged = tuple(Window(*each) for each in layout["imaged"])
            return cls(url, grid, Tiling(grid.window, layout["tile"], imaged))
        except (KeyError, TypeError):
            raise _damaged(url, ".zattrs") from None

    def __getstate__(self) -> dict[str, object]:
        return {"url": self.url, "grid": self.grid, "tiling": self.tiling, "opening": self.opening}

    @property
    def chunk(self) -> int:
        return _CHUNK if self.tiling.size % _CHUNK == 0 else self.tiling.size

    @property
    def layers(self) -> list[str]:
        described = _described(self.url, ".zmetadata").get("metadata", {})
        return sorted({key.partition("/")[0] for key in described if key.endswith("/.zarray")} - set(_COORDINATES))

    @cached_property
    def store(self) -> Store:
        """Raises where a chunk is damaged or lost. Zarr itself would read a lost one as background."""
        _described(self.url, ".zgroup")
        for name in (*self.layers, *"xy"):
            # Now, as a file of S3 cannot be read from within Zarr's own loop.
            self._encoding(name)
        return _GuardedStore(_store(self.url), self)

    def is_laid_out(self, layers: Mapping[str, str]) -> bool:
        """Return whether all that `create` writes is there, and whole."""
        try:
            described = _described(self.url, ".zmetadata")["metadata"]
            for key in described:
                _described(self.url, key)
            for axis in "xy":
                # Reading raises if a chunk is lost or damaged.
                zarr.open_array(self.store, path=axis, mode="r", zarr_format=2)[:]
            return set(self.layers) == set(layers)
        except (FileNotFoundError, DamagedError):
            return False

    def is_intact(self, name: str, tile: Window) -> bool:
        """Return whether the chunks of the layer `name` in `tile` are there, and whole."""
        try:
            self.read(name, tile)
        except DamagedError:
            return False
        return True

    def create(self, layers: Mapping[str, str]) -> None:
        """An empty mosaic with an array for each name and dtype in `layers`."""
        grid = self.grid
        imaged = [astuple(window) for window in self.tiling.imaged]
        layout = {"format_version": FORMAT_VERSION, "grid": asdict(grid), "tile": self.tiling.size, "imaged": imaged}
        root = zarr.create_group(_store(self.url), zarr_format=2, overwrite=True, attributes={"roadfield": layout})
        for name, dtype in layers.items():
            root.create_array(
                name,
                shape=grid.window.shape,
                chunks=(min(self.chunk, grid.height), min(self.chunk, grid.width)),
                dtype=dtype,
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
                compressors=_CODEC,
                attributes={
                    "_ARRAY_DIMENSIONS": ["y", "x"],
                    "_CRS": {"wkt": grid.crs},
                    "grid_mapping": "spatial_ref",
                    "coordinates": "spatial_ref",
                },
            )
        _write_coordinates(root, grid)
        zarr.consolidate_metadata(root.store, zarr_format=2)

    def read(self, name: str, window: Window) -> np.ndarray:
        """Return the layer `name` in `window`. Where there is no tile, floats are NaN and the mask is 0."""
        values = self._encoding(name).blank(window.shape)

        def paste(block: Window) -> None:
            part = block & window & self.grid.window
            values[part.within(window)] = self._read_chunk(name, block)[part.within(block)]

        self._for_each_chunk(paste, window)
        return values

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        """Store `values` in `window` of the layer `name`. A chunk that it covers only in part must exist already."""
        encoding = self._encoding(name)

        def store(block: Window) -> None:
            part = block & window
            is_whole = part == block & self.grid.window
            chunk = encoding.blank(encoding.chunk_shape) if is_whole else self._read_chunk(name, block).copy()
            chunk[part.within(block)] = values[part.within(window)]
            (Files(self.url) / self._key(name, block)).write(encoding.codec.encode(chunk))

        try:
            self._for_each_chunk(store, window)
        except OSError as error:
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise OSError(
                f"{redacted(self.url)}/{name} cannot be written at {window}: {cause.strerror or redacted(str(cause))}. "
                "Free some space or restore access, then run the same command to resume."
            ) from None

    def decoded(self, name: str, key: str, stored: bytes) -> np.ndarray:
        """Return the values of the layer's chunk `key`, which holds `stored`, or raise `DamagedError`."""
        encoding = self._encoding(name)
        try:
            return np.frombuffer(encoding.codec.decode(stored), encoding.dtype).reshape(encoding.chunk_shape)
        except (RuntimeError, ValueError, zlib.error):
            raise _damaged(self.url, key) from None

    def _key(self, name: str, block: Window) -> str:
        return f"{name}/{block.top // self.chunk}.{block.left // self.chunk}"

    def _for_each_chunk(self, action: Callable[[Window], None], window: Window) -> None:
        blocks = (window & self.grid.window).blocks(self.chunk)
        if is_remote(self.url):
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
                list(threads.map(action, blocks))
        else:
            for block in blocks:
                action(block)

    def _read_chunk(self, name: str, block: Window) -> np.ndarray:
        encoding = self._encoding(name)
        key = self._key(name, block)
        try:
            stored = (Files(self.url) / key).read()
        except FileNotFoundError:
            if self.tiling.touching(block):
                raise _lost(self.url, key) from None
            return encoding.blank(encoding.chunk_shape)
        return self.decoded(name, key, stored)

    @cached_property
    def _encodings(self) -> dict[str, _Encoding]:
        return {}

    def _encoding(self, name: str) -> _Encoding:
        if name not in self._encodings:
            described = _described(self.url, f"{name}/.zarray")
            config = described["compressor"]
            # Every reader of Zstandard checks a checksum that it finds, so the metadata need not name it.
            codec = numcodecs.get_codec(config | {"checksum": True} if config["id"] == "zstd" else config)
            self._encodings[name] = _Encoding(np.dtype(described["dtype"]), tuple(described["chunks"]), codec)
        return self._encodings[name]


class _GuardedStore(WrapperStore[Store]):
    def __init__(self, store: Store, mosaic: Mosaic) -> None:
        super().__init__(store)
        self._mosaic = mosaic

    def _with_store(self, store: Store) -> "_GuardedStore":
        return _GuardedStore(store, self._mosaic)

    def with_read_only(self, read_only: bool = False) -> "_GuardedStore":
        return self._with_store(self._store.with_read_only(read_only))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        name, _, index = key.partition("/")
        mosaic = self._mosaic
        if index[:1].isdigit() and name != "spatial_ref":
            if found is not None:
                mosaic.decoded(name, key, found.to_bytes())
            elif name in _COORDINATES or mosaic.tiling.touching(_corner_of(index, mosaic.chunk)):
                raise _lost(mosaic.url, key)
        return found


def _corner_of(index: str, chunk: int) -> Window:
    top, left = (int(number) * chunk for number in index.split("."))
    return Window(top, left, top + 1, left + 1)


def _described(url: str, key: str) -> dict[str, Any]:
    """Return one of the files of JSON that describe a mosaic."""
    try:
        return dict(json.loads((Files(url) / key).read()))
    except FileNotFoundError:
        raise DamagedError(f"{redacted(url)} has lost its file {key}. {_REMEDY}") from None
    except UnreachableError:
        raise
    except (ValueError, TypeError):
        raise _damaged(url, key) from None


def _lost(url: str, key: str) -> DamagedError:
    return DamagedError(f"{redacted(url)} has lost its chunk {key}. {_REMEDY}")


def _damaged(url: str, key: str) -> DamagedError:
    return DamagedError(f"The file {key} of {redacted(url)} is damaged. {_REMEDY}")


def _store(url: str) -> Store:
    return FsspecStore.from_url(url, storage_options(url)) if is_remote(url) else LocalStore(url)


def _write_coordinates(root: zarr.Group, grid: Grid) -> None:
    centres = {
        "x": grid.west + (np.arange(grid.width) + 0.5) * grid.resolution,
        "y": grid.north - (np.arange(grid.height) + 0.5) * grid.resolution,
    }
    for axis, values in centres.items():
        described = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate", "units": "metre"}
        attributes: dict[str, Any] = {"_ARRAY_DIMENSIONS": [axis], **described}
        root.create_array(axis, data=values, fill_value=np.nan, compressors=_CODEC, attributes=attributes)
    geotransform = " ".join(repr(float(term)) for term in grid.transform.to_gdal())
    attributes = {
        "_ARRAY_DIMENSIONS": [],
        **CRS(grid.crs).to_cf(),
        "spatial_ref": grid.crs,
        "GeoTransform": geotransform,
    }
    root.create_array("spatial_ref", shape=(), dtype="int32", fill_value=None, compressors=None, attributes=attributes)
