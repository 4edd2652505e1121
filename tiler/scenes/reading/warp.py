"""One file's pixels on the working grid. A pixel's value never depends on the window that asked for it."""

import math
from threading import Lock

import numpy as np
import shapely
from cachetools import LRUCache, cached
from PIL import Image

from energies.arrays import Bools, Floats
from tiler.crs import moved
from tiler.grid import Grid, Window
from tiler.scenes.reading.access import Reader
from tiler.scenes.reading.fill import FILL_REACH, untagged_fill
from tiler.scenes.reading.resampling import resampled
from tiler.scenes.source import Source

# Resamplers approximate per call, so they are only ever asked for the blocks of a fixed lattice.
_BLOCK = 256
_SMALLEST_BLOCK = 4
# Blocks shrink until each needs about this many of the file's pixels along a side, however fine those are.
_MOST_SOURCE_SIDE = 1100
_KNOTS = 9
KEPT_BYTES = 96 * 2**20
"""Of resampled blocks, in each process. A town is read many times over, and decoding it is most of a read."""
_LARGEST_HALF = 1000


def read_onto(source: Source, grid: Grid, window: Window, find_fill: bool, keep: bool = True) -> Floats:
    """Return (band, row, column), with NaN where the file has no imagery. Do not `keep` what is read only once."""
    outer = window.grown(FILL_REACH if find_fill else 0)
    covered = grid.window_of(source.footprint(grid.crs))
    source = source.coarsened(grid.resolution)
    blank: Floats | Bools
    with source.access.reader() as reader:
        source = source.measured(reader)
        if shares_pixels(source, grid):
            values, blank = _cut(source, reader, grid, outer)
        else:
            values, blank = _resampled(source, reader, grid, outer, covered, keep)
    if find_fill and blank.any() and (fill := untagged_fill(blank, np.isnan(values[0]))).any():
        values[:, fill] = np.nan
    return values[:, *window.within(outer)]


def warp_bytes(source: Source, grid: Grid, window: Window) -> int:
    """Return the most memory that `read_onto` takes."""
    source = source.coarsened(grid.resolution)
    bands = len(source.band_names)
    stored = np.dtype(source.dtype).itemsize * (bands + len(source.decoding.alphas))
    pixels = window.grown(FILL_REACH).area
    if shares_pixels(source, grid):
        return pixels * (stored + 4 * bands + 6)
    needed = math.prod((_block_side(source, grid) + 4) * grid.resolution / size for size in source.pixel_metres)
    return round(pixels * (4 * bands + 8) + min(needed, source.extent.area) * (stored + 6 * bands + 6))


def shares_pixels(source: Source, grid: Grid) -> bool:
    corners = shapely.get_coordinates(source.extent.box)
    shifts = grid.to_pixels(source.to_world(corners)) - corners
    return source.crs == grid.crs and np.allclose(shifts, np.round(shifts[0]), rtol=0, atol=1e-6)


def _cut(source: Source, reader: Reader, grid: Grid, window: Window) -> tuple[Floats, Bools]:
    """Return the bands of a file that is on the grid already, and which pixels look like fill."""
    left, top = np.round(source.to_pixels(grid.to_world(window.origin[None]))[0]).astype(int).tolist()
    wanted = Window(top, left, top + window.shape[0], left + window.shape[1])
    if (own := wanted & source.extent) == wanted:
        return source.read(reader, own)
    values = np.full((len(source.band_names), *window.shape), np.nan, np.float32)
    blank = np.zeros(window.shape, bool)
    if own:
        values[:, *own.within(wanted)], blank[own.within(wanted)] = source.read(reader, own)
    return values, blank


def _resampled(
    source: Source, reader: Reader, grid: Grid, window: Window, covered: Window, keep: bool
) -> tuple[Floats, Floats]:
    """Return the bands, and the share of each pixel that looks like fill."""
    rasters = np.full((len(source.band_names) + 1, *window.shape), np.nan, np.float32)
    rasters[-1] = 0
    for block in (window & covered).blocks(_block_side(source, grid)):
        part = block & window & covered
        warped = (_kept_block if keep else _block)(source, reader, grid, block & covered)
        rasters[: len(warped), *part.within(window)] = warped[:, *part.within(block & covered)]
    return rasters[:-1], rasters[-1]


def _block_side(source: Source, grid: Grid) -> int:
    fitting = _MOST_SOURCE_SIDE * min(source.pixel_metres) / grid.resolution
    return int(np.clip(2 ** np.floor(np.log2(fitting)), _SMALLEST_BLOCK, _BLOCK))


def _block(source: Source, reader: Reader, grid: Grid, block: Window) -> Floats:
    """Return what `_warp` does. Half precision holds more than 8-bit imagery tells."""
    planes = _warp(source, reader, grid, block)
    fits = source.dtype == "uint8" and not (np.abs(planes) > _LARGEST_HALF).any()
    return planes.astype(np.float16) if fits else planes


_kept_block = cached(
    # A block with no imagery has no planes, but its key takes room too.
    LRUCache(KEPT_BYTES, lambda planes: planes.nbytes + 4096),
    lambda source, reader, grid, block: (source.opening, source.access.overview, repr(source.decoding), grid, block),
    Lock(),
)(_block)


def _warp(source: Source, reader: Reader, grid: Grid, block: Window) -> Floats:
    """Return the bands, and then, if there is any, the share of each pixel that looks like fill."""
    x_scale, y_scale = (min(1.0, size / grid.resolution) for size in source.pixel_metres)
    outline = grid.to_world(shapely.get_coordinates(shapely.segmentize(block.box, _BLOCK / 4)))
    needed = source.to_pixels(moved(outline, grid.crs, source.crs))
    exact = Window.around(*needed.min(axis=0), *needed.max(axis=0))
    if not (own := exact.grown(math.ceil(2 / min(x_scale, y_scale))) & source.extent):
        return np.empty((0, *block.shape), np.float32)
    values, blank = source.read(reader, own)
    missing = np.isnan(values[0])
    planes = [*values, np.where(missing, np.float32(np.nan), blank)] if blank.any() else list(values)
    is_whole = not missing.any()
    a, b, _, d, e, _ = source.transform[:6]
    only_scales = source.crs == grid.crs and b == d == 0 and a > 0 > e
    if is_whole and only_scales and exact & own == exact:
        # Pillow applies the same triangular filter several times as fast, but can only scale.
        size = np.array(own.shape[::-1])
        box = tuple(np.clip([needed.min(axis=0) - own.origin, needed.max(axis=0) - own.origin], 0, size).ravel())
        return np.array(
            [Image.fromarray(each).resize(block.shape[::-1], Image.Resampling.BILINEAR, box) for each in planes]
        )
    x, y = _places_in(source, grid, block) - own.origin[:, None, None]
    return resampled(np.stack(planes) if blank.any() else values, x, y, 1 / x_scale, 1 / y_scale)


def _places_in(source: Source, grid: Grid, block: Window) -> Floats:
    """Return (x or y, row, column): where the middle of each pixel of the block lies in the file."""
    rows, columns = (np.arange(span.start, span.stop) + 0.5 for span in block.slices)
    # Between these knots, a projection is as good as straight.
    knot_rows, knot_columns = (np.linspace(each[0], each[-1] + 1, _KNOTS) for each in (rows, columns))
    knots = np.dstack(np.meshgrid(knot_columns, knot_rows)).reshape(-1, 2)
    places = source.to_pixels(moved(grid.to_world(knots), grid.crs, source.crs)).T.reshape(2, _KNOTS, _KNOTS)
    down, across = (
        np.array([np.interp(wanted, known, unit) for unit in np.eye(_KNOTS)])
        for wanted, known in ((rows, knot_rows), (columns, knot_columns))
    )
    # Not a product of matrices, for which BLAS would start threads of its own.
    return np.einsum("prk,kc->prc", np.einsum("kr,pkl->prl", down, places), across)
