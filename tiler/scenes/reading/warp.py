"""One file's pixels on the working grid. A pixel's value never depends on the window that asked for it."""

import math

import numpy as np
import shapely
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.warp import reproject

from energies.arrays import Floats
from tiler.crs import moved
from tiler.grid import Grid, Window
from tiler.scenes.reading.fill import FILL_REACH, untagged_fill
from tiler.scenes.source import Source, opened

# GDAL's warper approximates per call, so it is only ever asked for these fixed blocks.
_BLOCK = 256


def read_onto(source: Source, grid: Grid, window: Window, find_fill: bool) -> Floats:
    """(band, row, column), NaN where the file has no imagery."""
    outer = window.grown(FILL_REACH if find_fill else 0)
    rasters = np.full((len(source.band_names) + 1, *outer.shape), np.nan, np.float32)
    covered = grid.window_of(source.footprint(grid.crs))
    with opened(source.path) as dataset:
        if _shares_pixels(source, grid):
            if part := outer & covered:
                rows, columns = part.within(covered)
                own = Window(rows.start, columns.start, rows.stop, columns.stop)
                rasters[:-1, *part.within(outer)], rasters[-1, *part.within(outer)] = source.read(dataset, own)
        else:
            for block in (outer & covered).blocks(_BLOCK):
                part = block & outer
                rasters[:, *part.within(outer)] = _warp(source, dataset, grid, block)[:, *part.within(block)]
    if find_fill:
        rasters[:, untagged_fill(rasters[-1], np.isnan(rasters[0]))] = np.nan
    return rasters[:-1, *window.within(outer)]


def warp_bytes(source: Source, grid: Grid, window: Window) -> int:
    """Return the most memory that `read_onto` takes."""
    finer = max(1.0, grid.resolution**2 / math.prod(source.pixel_metres))
    return round((3 * window.grown(FILL_REACH).area + 4 * finer * _BLOCK**2) * 4 * (len(source.band_names) + 1))


def _shares_pixels(source: Source, grid: Grid) -> bool:
    corners = np.array([[0, 0], [source.extent.right, 0], [0, source.extent.bottom]], float)
    placed = grid.to_pixels(source.to_world(corners))
    return source.crs == grid.crs and np.allclose(placed, corners + np.round(placed[0]), rtol=0, atol=1e-6)


def _warp(source: Source, dataset: DatasetReader, grid: Grid, block: Window) -> Floats:
    """The bands, then the share of each pixel that is pure black or white."""
    rasters = np.full((len(source.band_names) + 1, *block.shape), np.nan, np.float32)
    x_scale, y_scale = (min(1.0, size / grid.resolution) for size in source.pixel_metres)
    outline = grid.to_world(shapely.get_coordinates(shapely.segmentize(block.box, _BLOCK / 4)))
    needed = source.to_pixels(moved(outline, grid.crs, source.crs))
    own = Window.around(*needed.min(axis=0), *needed.max(axis=0)).grown(math.ceil(2 / min(x_scale, y_scale)))
    if own := own & source.extent:
        values, blank = source.read(dataset, own)
        reproject(
            np.concatenate([values, np.where(np.isnan(values[:1]), np.nan, blank)], dtype=np.float32),
            rasters,
            src_transform=source.transform @ Affine.translation(own.left, own.top),
            src_crs=source.crs,
            src_nodata=np.nan,
            dst_transform=grid.transform_of(block),
            dst_crs=grid.crs,
            dst_nodata=np.nan,
            resampling=Resampling.bilinear,
            XSCALE=x_scale,
            YSCALE=y_scale,
        )
    return rasters
