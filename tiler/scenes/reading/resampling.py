"""Bilinear resampling that also averages when it shrinks an image.

It is GDAL's filter. GDAL has quick code for it only where pixels do not shrink, and few scenes are that coarse.
"""

import numba
import numpy as np

from energies.arrays import Floats


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def resampled(planes: Floats, x: Floats, y: Floats, x_reach: float, y_reach: float) -> Floats:
    """Return (plane, row, column): the values of `planes` at the pixel coordinates `x` and `y`, each (row, column).

    A pixel's weight falls evenly to 0 at the reach, which is at least one pixel. Pixels that are NaN in the first plane
    do not count, and a point on one of them, or beyond the planes, is NaN.
    """
    count, height, width = planes.shape
    values = np.full((count, *x.shape), np.nan, np.float32)
    has_gaps = np.isnan(planes[0]).any()
    # Three planes at a time, as finding a pixel's weights costs more than using them.
    for first in range(0, count, 3):
        second, third = min(first + 1, count - 1), min(first + 2, count - 1)
        for row, column in np.ndindex(x.shape):
            at_x, at_y = float(x[row, column]), float(y[row, column])
            if not (0 <= at_x < width and 0 <= at_y < height) or np.isnan(planes[0, int(at_y), int(at_x)]):
                continue
            left, right = _span(at_x, x_reach, width)
            top, bottom = _span(at_y, y_reach, height)
            of_first = of_second = of_third = total = np.float32(0)
            down = np.float32(top + 0.5 - at_y)
            for below in range(top, bottom):
                across = np.float32(left + 0.5 - at_x)
                for beside in range(left, right):
                    if not (has_gaps and np.isnan(planes[0, below, beside])):
                        weight = (np.float32(y_reach) - abs(down)) * (np.float32(x_reach) - abs(across))
                        of_first += weight * planes[first, below, beside]
                        of_second += weight * planes[second, below, beside]
                        of_third += weight * planes[third, below, beside]
                        total += weight
                    across += np.float32(1)
                down += np.float32(1)
            values[first, row, column] = of_first / total
            values[second, row, column] = of_second / total
            values[third, row, column] = of_third / total
    return values


@numba.njit(cache=True, nogil=True, inline="always")
def _span(middle: float, reach: float, size: int) -> tuple[np.uint64, np.uint64]:
    """Return the first pixel within reach along one axis, and the one after the last."""
    # Unsigned indices are not checked for wrapping round.
    return np.uint64(max(int(middle - reach + 0.5), 0)), np.uint64(min(int(middle + reach + 0.5), size))
