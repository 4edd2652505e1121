"""A layer of the mosaic as a Cloud Optimized GeoTIFF, one block at a time."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from tiler import gdal
from tiler.mosaic import Mosaic

_BLOCK = 2048
_MASK_NODATA = 255


def write_cog(mosaic: Mosaic, layer: str, path: Path) -> None:
    grid = mosaic.grid
    is_mask = layer == "mask"
    draft = path.with_suffix(".draft")
    layout = {"height": grid.height, "width": grid.width, "count": 1, "crs": grid.crs, "transform": grid.transform}
    kind = {"dtype": "uint8", "nodata": _MASK_NODATA} if is_mask else {"dtype": "float32", "nodata": np.nan}
    with rasterio.Env(**gdal.CACHE):
        # The COG driver can only copy a finished raster.
        with rasterio.open(
            draft, "w", "GTiff", tiled=True, compress="zstd", bigtiff="if_safer", **layout, **kind
        ) as raster:
            for window in (block & grid.window for block in grid.window.blocks(_BLOCK)):
                values = mosaic.read(layer, window)
                if is_mask:
                    values[np.isnan(mosaic.read("phase", window))] = _MASK_NODATA
                raster.write(values, 1, window=((window.top, window.bottom), (window.left, window.right)))
        resampling = "nearest" if is_mask else "average"
        rasterio.shutil.copy(draft, path, "COG", compress="deflate", bigtiff="if_safer", overview_resampling=resampling)
    draft.unlink()
