"""Bilinear resampling that also averages when it shrinks an image.

It is GDAL's filter. GDAL has quick code for it only where pixels do not shrink, and few scenes are that coarse.
"""

import numba
import numpy as np

from energies.arrays import Floats


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def resampled(planes: Floats, x: Floats, y: Floats, x_reach: float, y_reach: float) -> Floats:
    """Return (plane, row, column): the values of `planes` at the pixel coordinates `x` and `y`, each (row, column).

    A pixel's weight falls evenly to 0 at the reach, which is at least one pixel. Pixels that are NaN in the first plane
    do not count, and a point on one of them, or beyond the planes, is NaN.
    """
    count, height, width = planes.shape
    values = np.full((count, *x.shape), np.nan, np.float32)
    across = np.empty(int(2 * x_reach) + 2, np.float32)
    down = np.empty(int(2 * y_reach) + 2, np.float32)
    has_gaps = np.isnan(planes[0]).any()
    for row, column in np.ndindex(x.shape):
        at_x, at_y = float(x[row, column]), float(y[row, column])
        if not (0 <= at_x < width and 0 <= at_y < height) or np.isnan(planes[0, int(at_y), int(at_x)]):
            continue
        left, columns, across_sum = _triangle(at_x, x_reach, width, across)
        top, rows, down_sum = _triangle(at_y, y_reach, height, down)
        for plane in range(count):
            total = np.float32(0)
            weight = across_sum * down_sum
            for below in range(rows):
                along_row = np.float32(0)
                for beside in range(columns):
                    value = planes[plane, top + below, left + beside]
                    if has_gaps and np.isnan(value):
                        weight -= down[below] * across[beside]
                    else:
                        along_row += across[beside] * value
                total += down[below] * along_row
            values[plane, row, column] = total / weight
    return values


@numba.njit(cache=True, nogil=True, inline="always")
def _triangle(middle: float, reach: float, size: int, weights: Floats) -> tuple[np.uint64, np.uint64, np.float32]:
    """Fill in the `weights` along one axis. Return the first pixel that has one, how many do, and their sum."""
    first = max(int(middle - reach + 0.5), 0)
    count = min(int(middle + reach + 0.5), size) - first
    total = np.float32(0)
    for step in range(count):
        weights[step] = max(reach - abs(first + step + 0.5 - middle), 0)
        total += weights[step]
    # Unsigned indices are not checked for wrapping round.
    return np.uint64(first), np.uint64(count), total
