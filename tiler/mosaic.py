"""The georeferenced Zarr mosaic, in the dialect that GDAL, rioxarray and odc-geo all open with its CRS."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from pyproj import CRS
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from energies.errors import InputError
from tiler.grid import Grid, Tiling, Window
from tiler.locations import is_remote, redacted

FORMAT_VERSION = 1
_CHUNK = 512
_ZLIB: Any = {"id": "zlib", "level": 1}
_COORDINATES = ("x", "y", "spatial_ref")


@dataclass(frozen=True)
class Mosaic:
    """Tiles are whole numbers of chunks, so tasks that keep to their own tile never write the same chunk."""

    url: str
    grid: Grid
    tiling: Tiling

    @classmethod
    def open(cls, url: str) -> "Mosaic":
        layout: Any = zarr.open_group(_store(url), mode="r", zarr_format=2).attrs["roadfield"]
        if layout["format_version"] > FORMAT_VERSION:
            raise InputError(f"{redacted(url)} was written by a newer Roadfield. Upgrade Roadfield to open it.")
        grid = Grid(**layout["grid"])
        return cls(url, grid, Tiling(grid.window, layout["tile"], tuple(Window(*each) for each in layout["imaged"])))

    def __getstate__(self) -> dict[str, object]:
        return {"url": self.url, "grid": self.grid, "tiling": self.tiling}

    @property
    def chunk(self) -> int:
        return _CHUNK if self.tiling.size % _CHUNK == 0 else self.tiling.size

    @property
    def layers(self) -> list[str]:
        return sorted(set(zarr.open_group(_store(self.url), mode="r", zarr_format=2).array_keys()) - set(_COORDINATES))

    @cached_property
    def store(self) -> Store:
        """Raises where a chunk has been lost. Zarr itself would read it as background."""
        return _GuardedStore(_store(self.url), self)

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
                compressors=_ZLIB,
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
        """Beyond the grid, floats are NaN and the mask is 0."""
        array = self._array(name, self.store)
        part = window & self.grid.window
        values = np.full(window.shape, np.nan if array.dtype.kind == "f" else 0, array.dtype)
        if part:
            values[part.within(window)] = array[part.slices]
        return values

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        whole_chunks = window == window.aligned(self.chunk) & self.grid.window
        array = self._array(name, _store(self.url) if whole_chunks else self.store)
        try:
            array.with_config({"write_empty_chunks": True})[window.slices] = values
        except OSError as error:
            raise OSError(
                f"{redacted(self.url)}/{name} cannot be written at {window}: {error.strerror or redacted(str(error))}. "
                "Free some space or restore access, then run the same command to resume."
            ) from None

    def chunk_keys(self, name: str, tile: Window) -> list[str]:
        return [f"{name}/{block.top // self.chunk}.{block.left // self.chunk}" for block in tile.blocks(self.chunk)]

    def _array(self, name: str, store: Store) -> "zarr.Array[Any]":
        return zarr.open_array(store, path=name, zarr_format=2)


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
        if found is None and name not in _COORDINATES and index[:1].isdigit():
            top, left = (int(number) * self._mosaic.chunk for number in index.split("."))
            if self._mosaic.tiling.touching(Window(top, left, top + 1, left + 1)):
                raise InputError(
                    f"{redacted(self._mosaic.url)} has lost its chunk {key}. "
                    "Run the same command again, with --overwrite if the run had finished."
                )
        return found


def _store(url: str) -> Store:
    return FsspecStore.from_url(url) if is_remote(url) else LocalStore(url)


def _write_coordinates(root: zarr.Group, grid: Grid) -> None:
    centres = {
        "x": grid.west + (np.arange(grid.width) + 0.5) * grid.resolution,
        "y": grid.north - (np.arange(grid.height) + 0.5) * grid.resolution,
    }
    for axis, values in centres.items():
        described = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate", "units": "metre"}
        attributes: dict[str, Any] = {"_ARRAY_DIMENSIONS": [axis], **described}
        root.create_array(axis, data=values, fill_value=np.nan, compressors=_ZLIB, attributes=attributes)
    geotransform = " ".join(repr(float(term)) for term in grid.transform.to_gdal())
    attributes = {
        "_ARRAY_DIMENSIONS": [],
        **CRS(grid.crs).to_cf(),
        "spatial_ref": grid.crs,
        "GeoTransform": geotransform,
    }
    root.create_array("spatial_ref", shape=(), dtype="int32", fill_value=None, compressors=None, attributes=attributes)
