"""Zarr stores and xarray's objects, copied block by block to a GeoTIFF."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rioxarray  # noqa: F401 (gives arrays their `rio`)
import xarray as xr

from energies.errors import InputError
from tiler.files import Files, storage_options
from tiler.grid import Window
from tiler.locations import is_remote, redacted
from tiler.remote.failures import explained
from tiler.scenes.bands import COLOURS, natural_order, roles_of

_BLOCK = 2048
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


def copied(scene: object, name: str, folder: Path) -> str:
    """Return the path of a copy in `folder`. It is named by its content, by which a resumed run knows it again."""
    if isinstance(scene, xr.Dataset):
        variables = _variables(scene, name)
    elif isinstance(scene, xr.DataArray):
        variables = [scene]
    else:
        raise InputError(f"A scene is a path, a URL or an xarray.DataArray, not {type(scene).__name__}.")
    arrays = [_band_y_x(variable, name) for variable in variables]
    if len(arrays) > 1 and any(array.shape != (1, *arrays[0].shape[1:]) for array in arrays):
        raise InputError(
            f"{name} has the variables {', '.join(str(each.name) for each in arrays)}, which are not one band each of "
            "one image. Select one date, or one variable."
        )
    names = [str(array.name) for array in arrays] if len(arrays) > 1 else _band_names(arrays[0])
    with explained(name):
        return _write(arrays, names, name, folder)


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


def _write(arrays: Sequence[xr.DataArray], names: list[str], name: str, folder: Path) -> str:
    first = arrays[0]
    transform = first.rio.transform(recalc=first.rio.transform().is_rectilinear)
    if transform.is_identity:
        raise InputError(
            f"{name} has no position on the ground. Give it x and y coordinates, and a CRS with rio.write_crs."
        )
    nodata = [_nodata(array) for array in arrays]
    dtype = np.result_type(*(np.float32 if each.dtype in (bool, np.float16) else each.dtype for each in arrays))
    # A GeoTIFF has one nodata value for all its bands.
    is_mixed = len(set(nodata)) > 1
    dtype = np.result_type(dtype, np.float32) if is_mixed else dtype
    scales, offsets = (
        [float(array.attrs.get(key, default)) for array in arrays for _ in range(len(array))]
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    _, height, width = first.shape
    layout = {"count": len(scales), "height": height, "width": width, "dtype": dtype, "transform": transform}
    layout |= {"crs": first.rio.crs, "nodata": np.nan if is_mixed else nodata[0]}
    digest = hashlib.sha256(repr((layout, names, scales, offsets)).encode())
    draft = folder / "draft.tif"
    with rasterio.open(draft, "w", "GTiff", tiled=True, bigtiff="if_safer", **layout) as file:
        file.descriptions = names or [None] * len(scales)
        file.scales = scales
        file.offsets = offsets
        extent = Window(0, 0, height, width)
        for window in (block & extent for block in extent.blocks(_BLOCK)):
            parts = [array[:, *window.slices].values for array in arrays]
            if is_mixed:
                parts = [np.where(part == value, np.nan, part) for part, value in zip(parts, nodata, strict=True)]
            values = np.ascontiguousarray(np.concatenate(parts), dtype)
            digest.update(values.data)
            file.write(values, window=((window.top, window.bottom), (window.left, window.right)))
    os.utime(draft, (0, 0))
    return str(draft.replace(folder / f"array-{digest.hexdigest()[:16]}.tif"))
