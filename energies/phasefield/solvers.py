"""Descent from the neutral field, for a fixed number of steps: a stopping rule would depend on the tile."""

from collections.abc import Iterator

import numba
import numpy as np

from energies.arrays import Floats
from energies.phasefield.model import Energy
from energies.phasefield.spectrum import euler_step, schedule


def solve_euler(energy: Energy, steps: int, step: float | None = None, start: Floats | None = None) -> Floats:
    """The papers' forward Euler, kept as the reference."""
    step = step or euler_step(energy.model)
    phi = energy.neutral_field() if start is None else start.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(steps):
            phi -= step * energy.gradient(phi)
    return _finite(phi)


def solve(energy: Energy, steps: int, start: Floats | None = None) -> Floats:
    """The tuned solver: float32 heavy-ball descent with a fused stencil and a rarely refreshed nonlocal term."""
    *_, phi = descend(energy, steps, start)
    return _finite(phi.copy())


def descend(energy: Energy, steps: int, start: Floats | None = None) -> Iterator[Floats]:
    """The tuned solver's field after each refresh of the nonlocal term, as a view that the next one overwrites."""
    plan = schedule(energy.model)
    prior = energy.model.prior
    phi = np.pad((energy.neutral_field() if start is None else start).astype(np.float32), 1, mode="edge")
    before = phi.copy()
    # The data and GIS gradients are affine in φ: stiffness·φ − pull.
    stiffness = (2 * energy.gis.weight).astype(np.float32)
    pull = (energy.data.log_odds / 2 + stiffness * energy.gis.map_phase).astype(np.float32)
    force = pull.copy()
    constants = np.array([prior.lam, prior.alpha, plan.step, plan.momentum, plan.field_limit], np.float32)
    for done in range(0, steps, plan.hold):
        if energy.interactions:
            np.subtract(pull, energy.interactions.gradient(phi[1:-1, 1:-1]), out=force)
        for _ in range(min(plan.hold, steps - done)):
            _advance(phi, before, force, stiffness, *constants)
            phi, before = before, phi
        yield phi[1:-1, 1:-1]


# No fast-math: a pixel must round alike in a vector lane and in a row's scalar tail, wherever the tile ends.
@numba.njit(cache=True, nogil=True)
def _advance(
    phi: Floats,
    before: Floats,
    force: Floats,
    stiffness: Floats,
    lam: float,
    alpha: float,
    step: float,
    momentum: float,
    limit: float,
) -> None:
    """Overwrite `before` with the next field. Both carry a mirrored border of one pixel."""
    height, width = force.shape
    one = np.float32(1)
    four = np.float32(4)
    for row in range(height):
        above = phi[row]
        here = phi[row + 1]
        below = phi[row + 2]
        out = before[row + 1]
        forces = force[row]
        stiffnesses = stiffness[row]
        for column in range(width):
            value = here[column + 1]
            laplacian = (above[column + 1] + below[column + 1]) + (here[column] + here[column + 2]) - four * value
            well = (lam * value - alpha) * (value * value - one)
            gradient = well - laplacian + stiffnesses[column] * value - forces[column]
            moved = value + momentum * (value - out[column + 1]) - step * gradient
            moved = limit if moved > limit else moved
            out[column + 1] = -limit if moved < -limit else moved
        out[0], out[width + 1] = out[1], out[width]
    for column in range(width + 2):
        before[0, column], before[height + 1, column] = before[1, column], before[height, column]


def _finite(phi: Floats) -> Floats:
    if not np.isfinite(phi).all():
        raise FloatingPointError("The phase field is not finite: the step is too large, or the data hold NaN.")
    return phi
