"""Scenes as Python holds them, turned into files that every worker can read."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import rasterio
from affine import Affine

from energies.errors import InputError
from tiler.grid import Window
from tiler.locations import Location, absolute, redacted, suffix_of

if TYPE_CHECKING:
    import xarray as xr

SceneLike: TypeAlias = "Location | xr.DataArray"
Scenes: TypeAlias = "SceneLike | Sequence[SceneLike]"

_SCRATCH = "roadfield-array-"
_BLOCK = 2048
_AXES = (("x", "y"), ("longitude", "latitude"), ("lon", "lat"), ("easting", "northing"))


@contextmanager
def as_files(scenes: Scenes) -> Iterator[list[str]]:
    """Arrays and Zarr stores are copied, block by block, to GeoTIFFs in the temporary folder."""
    with TemporaryDirectory(prefix=_SCRATCH) as scratch:
        listed = scenes if isinstance(scenes, Sequence) and not isinstance(scenes, str) else [scenes]
        yield [_as_file(scene, Path(scratch)) for scene in listed]


def is_temporary(path: str) -> bool:
    """Return whether `path` is a copy that `as_files` made, which goes when the run ends."""
    return Path(path).parent.name.startswith(_SCRATCH)


def _as_file(scene: SceneLike, scratch: Path) -> str:
    is_path = isinstance(scene, str | os.PathLike)
    if isinstance(scene, str | os.PathLike) and suffix_of(absolute(scene)) != ".zarr":
        return absolute(scene)
    import rioxarray  # noqa: F401 (gives arrays their `rio`)
    import xarray as xr

    name = redacted(absolute(scene)) if isinstance(scene, str | os.PathLike) else "The array"
    try:
        array = xr.open_zarr(os.fspath(scene), decode_coords="all", consolidated=False) if is_path else scene
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{name} cannot be opened as Zarr: {redacted(str(error))}. Give a store written by xarray."
        ) from None
    if isinstance(array, xr.Dataset):
        planes = [str(key) for key, variable in array.data_vars.items() if variable.ndim >= 2]
        array = array[planes[0]] if len(planes) == 1 else array[planes].to_dataarray("band")
    if not isinstance(array, xr.DataArray):
        raise InputError(f"A scene is a path, a URL or an xarray.DataArray, not {type(scene).__name__}.")
    return _write(_band_y_x(array, name), scratch)


def _band_y_x(array: "xr.DataArray", name: str) -> "xr.DataArray":
    x, y = next((axes for axes in _AXES if set(axes) <= set(array.dims)), (None, None))
    if x is None:
        raise InputError(f"{name} has the dimensions {array.dims}. Rename its spatial ones to x and y.")
    others = [dimension for dimension in array.dims if dimension not in (x, y)]
    array = array.squeeze([dimension for dimension in others if array.sizes[dimension] == 1])
    if len(others := [dimension for dimension in others if dimension in array.dims]) > 1:
        raise InputError(f"{name} varies along {others}. Select one date or layer, so that only the bands are left.")
    array = array.rename({x: "x", y: "y", **dict.fromkeys(others, "band")}) if (x, *others) != ("x", "band") else array
    return (array if others else array.drop_vars("band", errors="ignore").expand_dims("band")).transpose(
        "band", "y", "x"
    )


def _write(array: "xr.DataArray", scratch: Path) -> str:
    """Named by its content, by which a resumed run knows it again."""
    transform: Affine = array.rio.transform(recalc=array.rio.transform().is_rectilinear)
    if transform.is_identity:
        raise InputError(
            "The array has no position on the ground. Give it x and y coordinates, and a CRS with rio.write_crs."
        )
    dtype = np.dtype("float32" if array.dtype in (bool, np.float16) else array.dtype)
    count, height, width = array.shape
    layout = {"count": count, "height": height, "width": width, "dtype": dtype, "nodata": array.rio.nodata}
    draft = scratch / "draft.tif"
    digest = hashlib.sha256(repr((transform, array.rio.crs)).encode())
    with rasterio.open(
        draft, "w", "GTiff", crs=array.rio.crs, transform=transform, tiled=True, bigtiff="if_safer", **layout
    ) as file:
        if "band" in array.coords and array["band"].dtype.kind in "OUT":
            file.descriptions = [str(band) for band in array["band"].values]
        extent = Window(0, 0, height, width)
        for window in (block & extent for block in extent.blocks(_BLOCK)):
            values = np.ascontiguousarray(array[:, *window.slices].values, dtype)
            digest.update(values.data)
            file.write(values, window=((window.top, window.bottom), (window.left, window.right)))
    os.utime(draft, (0, 0))
    return str(draft.replace(scratch / f"array-{digest.hexdigest()[:16]}.tif"))
