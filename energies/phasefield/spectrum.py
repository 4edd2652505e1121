"""Step sizes from the spectrum of the energy's Hessian. They depend on the model, never on a tile."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from energies.arrays import Floats
from energies.phasefield.kernels import multiplier
from energies.phasefield.model import PhaseFieldModel

_MOMENTA = (0.9, 0.85, 0.8, 0.7, 0.5)
_LONGEST_HOLD = 10
_SAFETY = 0.9


@dataclass(frozen=True)
class Schedule:
    """Heavy-ball descent in which the nonlocal force is refreshed once every `hold` steps."""

    step: float
    momentum: float
    hold: int
    field_limit: float


def euler_step(model: PhaseFieldModel) -> float:
    """The step up to which forward Euler is stable on any image."""
    laplacian, interactions = _symbols(model)
    return 2 / float((laplacian + interactions).max() + _stiffest_well(model))


@cache
def schedule(model: PhaseFieldModel) -> Schedule:
    """The longest hold, then the most momentum, under which every Fourier mode still decays in either well."""
    laplacian, interactions = _symbols(model)
    stiffest = _stiffest_well(model)
    largest = float((laplacian + np.maximum(interactions, 0)).max() + stiffest)
    felt = np.abs(interactions) > 0.02 * np.abs(interactions).max()
    wells = np.linspace(2 * (model.prior.lam - model.prior.alpha), stiffest, 40)
    local, held = np.broadcast_arrays(laplacian[felt][:, None] + wells, interactions[felt][:, None])
    # A mode that the energy itself makes grow is no fault of the schedule.
    damped = local + held > 0
    for hold in range(_LONGEST_HOLD, 0, -1):
        for momentum in _MOMENTA:
            candidate = Schedule(_SAFETY * 2 * (1 + momentum) / largest, momentum, hold, _field_limit(model))
            if hold == 1 or (_growth(candidate, local[damped], held[damped]) < 0.98**hold).all():
                return candidate
    raise AssertionError("A hold of one step is always stable.")


def _growth(plan: Schedule, local: Floats, held: Floats) -> Floats:
    """The factor by which each mode grows over one hold: the spectral radius of its map on (φ, previous φ)."""
    start = np.array([[1.0], [0.0]])
    now = start
    before = start[::-1]
    for _ in range(plan.hold):
        now, before = now + plan.momentum * (now - before) - plan.step * (local * now + held * start), now
    half_trace = (now[0] + before[1]) / 2
    spread = np.sqrt(half_trace**2 - (now[0] * before[1] - now[1] * before[0]) + 0j)
    return np.asarray(np.maximum(np.abs(half_trace + spread), np.abs(half_trace - spread)))


def _symbols(model: PhaseFieldModel) -> tuple[Floats, Floats]:
    """The Fourier symbols of −∇² and of the nonlocal kernel."""
    size = 4 * len(model.kernel)
    rows = 2 * np.pi * fft.fftfreq(size)[:, None]
    columns = 2 * np.pi * fft.rfftfreq(size)
    return 4 - 2 * np.cos(rows) - 2 * np.cos(columns), multiplier(model.kernel, (size, size))


def _field_limit(model: PhaseFieldModel) -> float:
    """A bound on |φ| at any minimum: beyond it the potential's wall outweighs every force."""
    lam = model.prior.lam
    alpha = model.prior.alpha
    pull = model.log_odds_limit / (2 * model.theta)
    push = np.abs(model.kernel).sum()
    return float(np.roots([lam, -alpha, -lam - push, alpha - pull]).real.max())


def _stiffest_well(model: PhaseFieldModel) -> float:
    """The largest curvature of the pointwise terms within the field's bound."""
    limit = _field_limit(model)
    gis = 2 * max(model.omega_road, model.omega_background + model.omega_barred)
    return model.prior.lam * (3 * limit**2 - 1) + 2 * model.prior.alpha * limit + gis
