"""The smoothly varying shift that takes the map onto the image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from energies.arrays import Floats
from energies.matching import best_shift
from tiler.grid import Window

_SPACING = 1024
# Each estimate pools the nearest windows, so it is as smooth as the windows are sparse.
_POOLED = 12


@dataclass(frozen=True)
class Registration:
    shifts: Floats
    """(row, column, xy) in pixels, on a lattice of `_SPACING` pixels from the grid's corner."""
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    """The lines of that lattice which `shifts` has. Those far from all imagery are left out."""

    @classmethod
    def none(cls) -> "Registration":
        return cls(np.zeros((1, 1, 2)), (0,), (0,))

    @classmethod
    def of(cls, surfaces: Mapping[Window, Floats], imaged: Sequence[Window]) -> "Registration":
        """Return the shifts over the `imaged` windows, from the match surfaces of some blocks among them."""
        windows = sorted(window for window, surface in surfaces.items() if surface.any())
        if not windows:
            return cls.none()
        stack = np.stack([surfaces[window] for window in windows])
        centres = KDTree([window.box.centroid.coords[0] for window in windows])
        rows, columns = (_lines_through([each.slices[axis] for each in imaged if each]) for axis in (0, 1))
        shifts = np.zeros((len(rows), len(columns), 2))
        for row, column in np.ndindex(shifts.shape[:2]):
            ranks = range(1, min(_POOLED, len(windows)) + 1)
            distances, nearest = centres.query([columns[column] * _SPACING, rows[row] * _SPACING], list(ranks))
            weights = np.exp(-2 * (distances / max(distances[-1], 2 * _SPACING)) ** 2)
            shifts[row, column] = best_shift(np.tensordot(weights, stack[nearest], 1))
        for patch in product(_runs_of(rows), _runs_of(columns)):
            shifts[patch] = ndimage.median_filter(shifts[patch], (3, 3, 1), mode="nearest")
        return cls(shifts, rows, columns)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Registration":
        return cls(np.array(stored["shifts"], float), tuple(stored["rows"]), tuple(stored["columns"]))

    def to_json(self) -> dict[str, Any]:
        return {"shifts": self.shifts.round(3).tolist(), "rows": self.rows, "columns": self.columns}

    def beyond(self, pixels: float) -> "Registration":
        """Return this registration with no shift wherever it is at most `pixels` long."""
        return replace(self, shifts=self.shifts * (np.linalg.norm(self.shifts, axis=-1, keepdims=True) > pixels))

    def at(self, points: Floats) -> Floats:
        places = [
            np.interp(along / _SPACING, lines, range(len(lines)))
            for along, lines in ((points[:, 1], self.rows), (points[:, 0], self.columns))
        ]
        rasters = self.shifts.transpose(2, 0, 1)
        return np.column_stack([ndimage.map_coordinates(raster, places, order=1, mode="nearest") for raster in rasters])

    def shifted(self, window: Window) -> Window:
        """Return the window moved by the whole pixels of the shift at its middle."""
        x, y = np.rint(self.at(shapely.get_coordinates(window.box.centroid))[0]).astype(int).tolist()
        return Window(window.top + y, window.left + x, window.bottom + y, window.right + x)

    def onto_image(self, geometry: np.ndarray) -> np.ndarray:
        return np.asarray(shapely.transform(geometry, lambda points: points + self.at(points)))

    def onto_map(self, points: Floats) -> Floats:
        estimate = points
        for _ in range(4):
            estimate = points - self.at(estimate)
        return estimate


def _lines_through(spans: Sequence[slice]) -> tuple[int, ...]:
    return tuple(sorted({line for span in spans for line in range(span.start // _SPACING, span.stop // _SPACING + 2)}))


def _runs_of(lines: tuple[int, ...]) -> list[slice]:
    """Return the stretches in which no line is left out."""
    return [slice(*ends) for ends in pairwise([0, *(np.flatnonzero(np.diff(lines) > 1) + 1).tolist(), len(lines)])]
