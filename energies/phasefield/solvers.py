"""Descent from the neutral field, for a fixed number of steps: a stopping rule would depend on the tile."""

from collections.abc import Iterator

import numpy as np

from energies.arrays import Floats
from energies.phasefield import stencils
from energies.phasefield.doubt import Doubt
from energies.phasefield.model import Energy
from energies.phasefield.spectrum import euler_step, schedule

# In units of α, the pull towards background that no road withstands. The nonlocal terms push a bar outwards with about
# 2α/3 on each pixel, and its well holds about α/5 more.
_CERTAIN_PULL = 1.0


def solve_euler(energy: Energy, steps: int, step: float | None = None, start: Floats | None = None) -> Floats:
    """The papers' forward Euler, kept as the reference."""
    step = step or euler_step(energy.model)
    phi = energy.neutral_field() if start is None else start.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(steps):
            phi -= step * energy.gradient(phi)
    return _finite(phi)


def solve(energy: Energy, steps: int, start: Floats | None = None, doubt: Doubt | None = None) -> Floats:
    """The tuned solver: float32 heavy-ball descent with a fused stencil and a rarely refreshed nonlocal term.

    With `doubt`, only its pixels are solved, and the rest are held as background.
    """
    *_, phi = descend(energy, steps, start, doubt)
    return _finite(phi.copy())


def doubt_of(energy: Energy, origin: tuple[int, int]) -> Doubt:
    """Return where the data and the map leave room for a road. `origin` is the scene's row and column of the image."""
    prior = energy.model.prior
    return Doubt.around(energy.pull > -_CERTAIN_PULL * max(prior.alpha, prior.lam / 2), origin)


def descend(energy: Energy, steps: int, start: Floats | None = None, doubt: Doubt | None = None) -> Iterator[Floats]:
    """The tuned solver's field after each refresh of the nonlocal term, as a view that the next one overwrites."""
    plan = schedule(energy.model)
    prior = energy.model.prior
    pull = energy.pull
    stiffness = energy.stiffness
    doubt = doubt or Doubt.everywhere(pull)
    runs = doubt.runs()
    constants = np.array([prior.lam, prior.alpha, plan.step, plan.momentum, plan.field_limit], np.float32)

    phi = np.empty((pull.shape[0] + 2, pull.shape[1] + 2), np.float32)
    phi[1:-1, 1:-1] = prior.neutral if start is None else start
    stencils.settle(phi, pull, stiffness, *runs, constants)
    phi[[0, -1]] = phi[[1, -2]]
    phi[:, [0, -1]] = phi[:, [1, -2]]
    before = phi.copy()
    force = pull.copy()
    for done in range(0, steps, plan.hold):
        # The neutral field has no edges, and so no interactions.
        if energy.interactions and (done or start is not None):
            for part, push in energy.interactions.convolve.by_blocks(phi[1:-1, 1:-1], doubt.touches):
                np.subtract(pull[part], push, out=force[part])
        count = min(plan.hold, steps - done)
        stencils.advance(phi, before, force, stiffness, *runs, count, constants)
        if count % 2:
            phi, before = before, phi
        yield phi[1:-1, 1:-1]


def _finite(phi: Floats) -> Floats:
    if not np.isfinite(phi).all():
        raise FloatingPointError("The phase field is not finite: the step is too large, or the data hold NaN.")
    return phi
