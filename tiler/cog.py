"""A layer of the mosaic as a Cloud Optimized GeoTIFF, one block at a time."""

import zlib
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window as Span

from tiler import gdal
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.reading.access import GDAL_ERRORS

_BLOCK = 2048
_MASK_NODATA = 255


def write_cog(mosaic: Mosaic, layer: str, path: Path) -> None:
    """Raises `OSError` unless the file can be read back as it was written."""
    try:
        with rasterio.Env(**gdal.CACHE):
            is_whole = _write(mosaic, layer, path) == _checksum(path, mosaic.grid.window)
    except GDAL_ERRORS:
        is_whole = False
    if not is_whole:
        raise OSError(f"what was written to {path.name} cannot be read back whole, as happens on a full disk")


def _write(mosaic: Mosaic, layer: str, path: Path) -> int:
    """Return the checksum of the values."""
    grid = mosaic.grid
    is_mask = layer == "mask"
    draft = path.with_suffix(".draft")
    layout = {"height": grid.height, "width": grid.width, "count": 1, "crs": grid.crs, "transform": grid.transform}
    kind = {"dtype": "uint8", "nodata": _MASK_NODATA} if is_mask else {"dtype": "float32", "nodata": np.nan}
    checksum = 0
    # The COG driver can only copy a finished raster.
    with rasterio.open(
        draft, "w", "GTiff", tiled=True, compress="zstd", bigtiff="if_safer", **layout, **kind
    ) as raster:
        for window in _blocks(grid.window):
            values = mosaic.read(layer, window).astype(raster.dtypes[0], copy=False)
            if is_mask:
                values[np.isnan(mosaic.read("phase", window))] = _MASK_NODATA
            raster.write(values, 1, window=Span.from_slices(*window.slices))
            checksum = zlib.crc32(np.nan_to_num(values, nan=np.inf).data, checksum)
    resampling = "nearest" if is_mask else "average"
    rasterio.shutil.copy(draft, path, "COG", compress="deflate", bigtiff="if_safer", overview_resampling=resampling)
    draft.unlink()
    return checksum


def _checksum(path: Path, extent: Window) -> int:
    """The overviews lie before the full image in the file, so they are whole if that is."""
    checksum = 0
    with rasterio.open(path) as raster:
        for window in _blocks(extent):
            values = raster.read(1, window=Span.from_slices(*window.slices))
            checksum = zlib.crc32(np.nan_to_num(values, nan=np.inf).data, checksum)
    return checksum


def _blocks(extent: Window) -> list[Window]:
    return [block & extent for block in extent.blocks(_BLOCK)]
