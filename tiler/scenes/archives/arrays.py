"""Zarr stores and xarray's objects, copied block by block to a GeoTIFF."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rioxarray  # noqa: F401 (gives arrays their `rio`)
import shapely
import xarray as xr
from affine import Affine

from energies.errors import InputError
from tiler.crs import reprojected
from tiler.files import Files, storage_options
from tiler.grid import Window
from tiler.locations import is_remote, redacted
from tiler.remote.failures import explained
from tiler.scenes.bands import COLOURS, natural_order, roles_of

_BLOCK = 2048
_SAMPLE = 512
# In pixels, for resampling.
_MARGIN = 8
_AXES = (("x", "y"), ("longitude", "latitude"), ("lon", "lat"), ("easting", "northing"))
_NO_BAND = re.compile(r"^(scl|qa|udm)|mask|cloud", re.IGNORECASE)
_NODATA_NAMES = ("_FillValue", "missing_value", "fill_value", "nodata")


def open_store(location: str) -> xr.Dataset:
    """Return the store's numbers as they are stored, with their nodata, scale and offset as attributes."""
    options: dict[str, Any] = {}
    if is_remote(location):
        # This names a missing extra or a dead server, sooner than Zarr would.
        (Files(location) / "zarr.json").exists()
        options = {"storage_options": storage_options(location)}
    try:
        with explained(location):
            # A web server cannot list a store's members.
            consolidated = None if location.startswith("http") else False
            return xr.open_zarr(
                location, decode_coords="all", mask_and_scale=False, consolidated=consolidated, **options
            )
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{redacted(location)} cannot be opened as Zarr: {redacted(str(error))}. Give a store written by xarray."
        ) from None


@dataclass(frozen=True)
class Layout:
    """What a GeoTIFF says of an image besides its pixels."""

    height: int
    width: int
    dtype: str
    transform: Affine
    crs: str | None
    nodata: tuple[float | None, ...]
    """Of each array that the image is made of."""
    names: tuple[str, ...]
    """Of each band, like the next two. There may be none."""
    scales: tuple[float, ...]
    offsets: tuple[float, ...]

    @property
    def extent(self) -> Window:
        return Window(0, 0, self.height, self.width)

    def write(self, path: Path, blocks: Iterable[tuple[Window, Sequence[np.ndarray]]]) -> str:
        """Write windows with the values of each array there, leave the rest blank, and return a digest of it all."""
        # A GeoTIFF has one nodata value for all its bands.
        is_mixed = len(set(self.nodata)) > 1
        dtype = np.result_type(self.dtype, np.float32) if is_mixed else np.dtype(self.dtype)
        shape = self.width, self.height, len(self.scales)
        nodata = np.nan if is_mixed else self.nodata[0]
        digest = hashlib.sha256(repr(self).encode())
        options = {"tiled": True, "bigtiff": "if_safer", "sparse_ok": True}
        with rasterio.open(path, "w", "GTiff", *shape, self.crs, self.transform, dtype, nodata, **options) as file:
            file.descriptions = self.names or [None] * len(self.scales)
            file.scales = self.scales
            file.offsets = self.offsets
            for window, parts in blocks:
                if is_mixed:
                    parts = [
                        np.where(part == value, np.nan, part) for part, value in zip(parts, self.nodata, strict=True)
                    ]
                values = np.ascontiguousarray(np.concatenate(parts), dtype)
                digest.update(values.data)
                file.write(values, window=((window.top, window.bottom), (window.left, window.right)))
        return digest.hexdigest()

    def window_of(self, area: shapely.Geometry, crs: str, assumed: str | None = None) -> Window:
        """Return the pixels that an area in `crs` needs. An image that names no CRS is in the `assumed` one."""
        if not (own := self.crs or assumed):
            return self.extent
        outline = reprojected(np.array([shapely.segmentize(area, area.length / 64)]), crs, own)
        pixels = np.array(~self.transform @ tuple(shapely.get_coordinates(outline).T))
        if not np.isfinite(pixels).all():
            return self.extent
        return Window.around(*pixels.min(axis=1), *pixels.max(axis=1)).grown(_MARGIN) & self.extent


@dataclass(frozen=True)
class ArrayImage:
    """An image that xarray holds. Nothing of it is computed until it is copied."""

    name: str
    arrays: tuple[xr.DataArray, ...]
    """Each (band, y, x)."""
    layout: Layout

    @classmethod
    def of(cls, scene: object, name: str, variable: str | None = None) -> "ArrayImage":
        """Return the image of a `DataArray`, or of a `Dataset`. Of that, `variable` alone is taken, if it is there."""
        if isinstance(scene, xr.Dataset):
            variables = [scene[variable]] if variable in scene.data_vars else _variables(scene, name)
        elif isinstance(scene, xr.DataArray):
            variables = [scene]
        else:
            raise InputError(f"A scene is a path, a URL or an xarray.DataArray, not {type(scene).__name__}.")
        arrays = [_band_y_x(each, name) for each in variables]
        if len(arrays) > 1 and any(array.shape != (1, *arrays[0].shape[1:]) for array in arrays):
            raise InputError(
                f"{name} has the variables {', '.join(str(each.name) for each in arrays)}, which are not one band each "
                "of one image. Select one date, or one variable."
            )
        return cls(name, tuple(arrays), _layout(arrays, name))

    def around(self, area: shapely.Geometry, crs: str, assumed: str | None = None) -> "ArrayImage":
        """Return the part that an area needs. If there is none it is a corner, of which a later check complains."""
        return self._cut(self.layout.window_of(area, crs, assumed) or Window(0, 0, 2, 2) & self.layout.extent)

    def middle(self) -> "ArrayImage":
        return self._cut(self._middle)

    def blank_copy(self, folder: Path) -> str:
        """Return the path of a file in `folder` that has all but its pixels."""
        self.layout.write(path := folder / f"array-{uuid.uuid4().hex[:16]}.tif", ())
        return str(path)

    def copy(self, folder: Path, sampled: bool = False) -> str:
        """Return the path of a copy in `folder`. It is named by its content, by which a resumed run knows it again.

        A `sampled` copy is blank but for its middle.
        """
        extent = self.layout.extent
        windows = [self._middle] if sampled else [block & extent for block in extent.blocks(_BLOCK)]
        blocks = ((window, [array[:, *window.slices].values for array in self.arrays]) for window in windows)
        with explained(self.name):
            digest = self.layout.write(draft := folder / "draft.tif", blocks)
        os.utime(draft, (0, 0))
        return str(draft.replace(folder / f"array-{digest[:16]}.tif"))

    @property
    def _middle(self) -> Window:
        row, column = self.layout.height // 2, self.layout.width // 2
        return Window(row, column, row, column).grown(_SAMPLE // 2) & self.layout.extent

    def _cut(self, window: Window) -> "ArrayImage":
        transform = self.layout.transform @ Affine.translation(window.left, window.top)
        layout = replace(self.layout, height=window.shape[0], width=window.shape[1], transform=transform)
        return ArrayImage(self.name, tuple(array[:, *window.slices] for array in self.arrays), layout)


def _variables(dataset: xr.Dataset, name: str) -> list[xr.DataArray]:
    """Return red, green, blue and near infrared, and then the other bands by name.

    A store lists its variables in no fixed order, so their own order means nothing.
    """
    planes = {str(key): each for key, each in dataset.data_vars.items() if _axes(each)}
    if not planes:
        raise InputError(f"{name} has no variable with the dimensions x and y. Rename its spatial ones to those.")
    keys = sorted([key for key in planes if not _NO_BAND.search(key)] or planes, key=natural_order)
    ranks = {key: COLOURS.index(role) for key, role in zip(keys, roles_of(keys), strict=True) if role in COLOURS}
    if set(ranks.values()) >= {0, 1, 2}:
        keys.sort(key=lambda key: ranks.get(key, len(COLOURS)))
    return [planes[key] for key in keys]


def _axes(array: xr.DataArray) -> tuple[str, str] | None:
    return next((axes for axes in _AXES if set(axes) <= set(array.dims)), None)


def _band_y_x(array: xr.DataArray, name: str) -> xr.DataArray:
    if not (axes := _axes(array)):
        raise InputError(f"{name} has the dimensions {array.dims}. Rename its spatial ones to x and y.")
    array = array.squeeze([each for each in array.dims if each not in axes and array.sizes[each] == 1])
    others = [each for each in array.dims if each not in axes]
    if len(others) > 1 or any(each == "time" or array[each].dtype.kind == "M" for each in others):
        raise InputError(f"{name} varies along {others}. Select one date or layer, so that only the bands are left.")
    if others != ["band"]:
        array = array.drop_vars("band", errors="ignore")
    names = {axes[0]: "x", axes[1]: "y", **dict.fromkeys(others, "band")}
    array = array.rename({old: new for old, new in names.items() if old != new})
    return (array if others else array.expand_dims("band")).transpose("band", "y", "x")


def _band_names(array: xr.DataArray) -> list[str]:
    if "band" in array.coords and array["band"].dtype.kind in "OUT":
        return [str(band) for band in array["band"].values]
    # rioxarray keeps a file's band descriptions here.
    described = array.attrs.get("long_name")
    is_whole = isinstance(described, list | tuple) and len(described) == len(array)
    in_file_order = np.array_equal(array["band"], np.arange(len(array)) + 1)
    return [str(each or "") for each in described or ()] if is_whole and in_file_order else []


def _nodata(array: xr.DataArray) -> float | None:
    """Return the value that marks no data, or None if there is none or xarray has already made it NaN."""
    if array.encoding.get("_FillValue") is not None and array.dtype.kind == "f" and "_FillValue" not in array.attrs:
        return None
    value = next((array.attrs[name] for name in _NODATA_NAMES if array.attrs.get(name) is not None), None)
    return None if value is None or np.isnan(number := float(np.ravel(value)[0])) else number


def _layout(arrays: Sequence[xr.DataArray], name: str) -> Layout:
    first = arrays[0]
    transform = first.rio.transform(recalc=first.rio.transform().is_rectilinear)
    if transform.is_identity:
        raise InputError(
            f"{name} has no position on the ground. Give it x and y coordinates, and a CRS with rio.write_crs."
        )
    dtype = np.result_type(*(np.float32 if each.dtype in (bool, np.float16) else each.dtype for each in arrays))
    scales, offsets = (
        tuple(float(array.attrs.get(key, default)) for array in arrays for _ in range(len(array)))
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    names = [str(array.name) for array in arrays] if len(arrays) > 1 else _band_names(first)
    crs = first.rio.crs.to_wkt() if first.rio.crs else None
    _, height, width = first.shape
    return Layout(height, width, dtype.name, transform, crs, tuple(map(_nodata, arrays)), tuple(names), scales, offsets)
