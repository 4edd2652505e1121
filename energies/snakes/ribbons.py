"""Ribbon snakes: rows of (row, column, half width) whose sides settle on the edges of a bright band.

The energy is rigidity·E_int − Σ P − expansion·Σ w, where P is the contrast of both sides against a typical one's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats

# In pixels: Δ at first and at last, and ρ.
_FIRST_STEP = 0.5
_LAST_STEP = 0.04
_SHRINKING = 1.6
_MOST_STEPS = 60
_FIXED = 1e12


class Forces(NamedTuple):
    tension: float
    rigidity: float
    expansion: float
    edge: float
    """The gradient of a typical side."""


@dataclass(frozen=True)
class Edges:
    gradient: Floats
    """(row, column, axis)."""

    @classmethod
    def of(cls, raster: Floats, sigma: float) -> "Edges":
        return cls(
            np.dstack([ndimage.gaussian_filter(raster, sigma, each, mode="nearest") for each in ((1, 0), (0, 1))])
        )

    def optimised(self, ribbon: Floats, free: Bools, forces: Forces, active: Bools | None = None) -> Floats:
        """`free` says which coordinates move. Vertices that are not `active` feel no image."""
        active = np.ones(len(ribbon), bool) if active is None else active
        return _descend(self.gradient, np.ascontiguousarray(ribbon), free, active, Forces(*map(float, forces)))

    def contrasts(self, ribbon: Floats) -> Floats:
        """(vertex, side): the gradient into the ribbon."""
        return _sides(self.gradient, np.ascontiguousarray(ribbon))[0]

    def energy(self, ribbon: Floats, forces: Forces) -> tuple[float, Floats]:
        """With its gradient, which leaves out the image's pull along the ribbon and on its normals."""
        return _energy(self.gradient, ribbon, np.ones(len(ribbon), bool), Forces(*map(float, forces)))


@numba.njit(cache=True, nogil=True)
def normals_of(ribbon: Floats) -> Floats:
    normals = np.empty((len(ribbon), 2))
    for at in range(len(ribbon)):
        ahead = min(at + 2, len(ribbon) - 1)
        behind = max(at - 2, 0)
        down = ribbon[ahead, 0] - ribbon[behind, 0]
        right = ribbon[ahead, 1] - ribbon[behind, 1]
        length = max(np.sqrt(down * down + right * right), 1e-9)
        normals[at, 0] = right / length
        normals[at, 1] = -down / length
    return normals


@numba.njit(cache=True, nogil=True)
def _descend(gradient: Floats, ribbon: Floats, free: Bools, active: Bools, forces: Forces) -> Floats:
    """Semi-implicit steps of about Δ. One that raises the energy is undone, and Δ shrinks."""
    energy, slope = _energy(gradient, ribbon, active, forces)
    step = _FIRST_STEP
    for _ in range(_MOST_STEPS):
        felt = slope * free * active.reshape(-1, 1)
        viscosity = np.sqrt(np.square(felt).sum() / max(active.sum(), 1)) / step + 1e-6
        moved = ribbon.copy()
        for axis in range(3):
            if free[:, axis].any():
                damping = np.where(free[:, axis], np.where(active, viscosity, 1e-6), _FIXED)
                moved[:, axis] -= (
                    _solve(damping, forces.tension, forces.rigidity, slope[:, axis].copy()) * free[:, axis]
                )
        moved[:, 2] = np.maximum(moved[:, 2], 0)
        trial, trial_slope = _energy(gradient, moved, active, forces)
        if trial < energy:
            ribbon = moved
            energy = trial
            slope = trial_slope
        else:
            step /= _SHRINKING
        if step < _LAST_STEP:
            break
    return ribbon


@numba.njit(cache=True, nogil=True)
def _energy(gradient: Floats, ribbon: Floats, active: Bools, forces: Forces) -> tuple[float, Floats]:
    slope = np.zeros(ribbon.shape)
    energy = 0.0
    normals = normals_of(ribbon)
    contrast, rise = _sides(gradient, ribbon)
    for at in range(len(ribbon)):
        if active[at]:
            energy -= (contrast[at, 0] + contrast[at, 1]) / forces.edge + forces.expansion * ribbon[at, 2]
            left = rise[at, 0] / forces.edge
            right = rise[at, 1] / forces.edge
            slope[at, 0] += (left - right) * normals[at, 0]
            slope[at, 1] += (left - right) * normals[at, 1]
            slope[at, 2] -= left + right + forces.expansion
        for axis in range(3 if at else 0):
            stretch = ribbon[at, axis] - ribbon[at - 1, axis]
            energy += forces.tension * stretch**2 / 2
            slope[at, axis] += forces.tension * stretch
            slope[at - 1, axis] -= forces.tension * stretch
            if at > 1:
                bend = stretch - ribbon[at - 1, axis] + ribbon[at - 2, axis]
                energy += forces.rigidity * bend**2 / 2
                slope[at, axis] += forces.rigidity * bend
                slope[at - 1, axis] -= 2 * forces.rigidity * bend
                slope[at - 2, axis] += forces.rigidity * bend
    return energy, slope


@numba.njit(cache=True, nogil=True)
def _sides(gradient: Floats, ribbon: Floats) -> tuple[Floats, Floats]:
    """Each side's contrast, and its rise outwards. A quadratic spline: at the kinks of a linear one descent stalls."""
    contrast = np.zeros((len(ribbon), 2))
    rise = np.zeros((len(ribbon), 2))
    normals = normals_of(ribbon)
    for at in range(len(ribbon)):
        for side in range(2):
            ny = (2 * side - 1) * normals[at, 0]
            nx = (2 * side - 1) * normals[at, 1]
            y = ribbon[at, 0] + ribbon[at, 2] * ny
            x = ribbon[at, 1] + ribbon[at, 2] * nx
            if 0.5 <= y < gradient.shape[0] - 1.5 and 0.5 <= x < gradient.shape[1] - 1.5:
                row = int(y + 0.5)
                column = int(x + 0.5)
                of_y, by_y = _spline(y - row)
                of_x, by_x = _spline(x - column)
                for down in range(3):
                    for right in range(3):
                        tap = row + down - 1, column + right - 1
                        inward = -gradient[tap[0], tap[1], 0] * ny - gradient[tap[0], tap[1], 1] * nx
                        contrast[at, side] += inward * of_y[down] * of_x[right]
                        rise[at, side] += inward * (ny * by_y[down] * of_x[right] + nx * of_y[down] * by_x[right])
    return contrast, rise


@numba.njit(cache=True, nogil=True)
def _spline(offset: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The weights of three neighbouring pixels, and their derivatives."""
    weights = (0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2
    return weights, (offset - 0.5, -2 * offset, offset + 0.5)


@numba.njit(cache=True, nogil=True)
def _solve(damping: Floats, tension: float, rigidity: float, values: Floats) -> Floats:
    """(K + diag(damping))⁻¹·values in place, by elimination on the symmetric pentadiagonal matrix."""
    count = len(values)
    main = damping.copy()
    first = np.zeros(count)
    second = np.full(count, rigidity)
    for at in range(1, count):
        main[at - 1], main[at], first[at - 1] = main[at - 1] + tension, main[at] + tension, first[at - 1] - tension
        if at > 1:
            main[at - 2], main[at - 1], main[at] = (
                main[at - 2] + rigidity,
                main[at - 1] + 4 * rigidity,
                main[at] + rigidity,
            )
            first[at - 2], first[at - 1] = first[at - 2] - 2 * rigidity, first[at - 1] - 2 * rigidity
    for at in range(count - 1):
        factor = first[at] / main[at]
        main[at + 1] -= factor * first[at]
        values[at + 1] -= factor * values[at]
        if at + 2 < count:
            first[at + 1] -= factor * second[at]
            main[at + 2] -= second[at] ** 2 / main[at]
            values[at + 2] -= second[at] / main[at] * values[at]
    for at in range(count - 1, -1, -1):
        known = first[at] * values[at + 1] if at + 1 < count else 0.0
        values[at] = (values[at] - known - (second[at] * values[at + 2] if at + 2 < count else 0.0)) / main[at]
    return values
