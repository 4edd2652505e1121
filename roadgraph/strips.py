"""Imagery along a line, straightened: row after row follows the line, which runs down the middle."""

from collections.abc import Callable

import numpy as np
import shapely
from scipy import ndimage

from energies.arrays import Floats
from roadgraph.profiles import normals_of
from tiler.grid import Window
from tiler.scenes.reading.resampling import resampled

# In rows. Smoothed over less, the strip would fold over itself at each corner.
_SMOOTHING = 9.0


def course_of(line: shapely.LineString, spacing: float, margin: int) -> Floats:
    """Return points `spacing` apart along the line, with `margin` or more beyond each end, where it runs straight on.

    The line starts at point `margin`.
    """
    vertices = shapely.get_coordinates(line)
    reached = np.append(0, np.cumsum(np.hypot(*np.diff(vertices, axis=0).T)))
    along = np.arange(0, max(reached[-1], spacing) + spacing / 2, spacing)
    points = np.column_stack([np.interp(along, reached, each) for each in vertices.T])
    span = min(len(points) - 1, int(2 * _SMOOTHING))
    beyond = np.arange(1, margin + 1)[:, None] / span
    before = points[0] + (points[0] - points[span]) * beyond[::-1]
    after = points[-1] + (points[-1] - points[-1 - span]) * beyond
    return np.asarray(ndimage.gaussian_filter1d(np.concatenate([before, points, after]), 3, axis=0, mode="nearest"))


def sideways(course: Floats) -> Floats:
    """Return the unit vector along each row of the strip."""
    return normals_of(ndimage.gaussian_filter1d(course, _SMOOTHING, axis=0, mode="nearest"))


def strip_of(read: Callable[[Window], Floats], course: Floats, steps: Floats, columns: int) -> Floats:
    """Return (band, row, column), with NaN where there is no imagery.

    `read` gives (row, column, band) for any window. `steps` lead from one column to the next, in each row.
    """
    x, y = course.T[..., None] + steps.T[..., None] * (np.arange(columns) - (columns - 1) / 2)
    window = Window.around(x.min(), y.min(), x.max(), y.max()).grown(1)
    bands = np.ascontiguousarray(read(window).transpose(2, 0, 1), np.float32)
    return resampled(bands, x - window.left, y - window.top, 1.0, 1.0)
