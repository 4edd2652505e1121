"""Descent on the directed energy. The stiff divergence term is implicit, so its weight does not limit the step."""

import math

import numba
import numpy as np
from scipy import fft

from energies.arrays import Floats
from energies.directed.model import DirectedModel, Fields
from energies.phasefield.kernels import MirroredConvolution

_MOMENTUM = 0.9
# The interaction only ever softens the energy, so holding it for some steps is stable.
_HOLD = 5
_LIMIT = 1.5


def solve(model: DirectedModel, pull: Floats, start: Fields, steps: int) -> Fields:
    """Heavy-ball steps on all other terms, each followed by the exact proximal step of the divergence."""
    shape = pull.shape
    step = stable_step(model)
    interaction = MirroredConvolution(model.kernel, shape, np.float32)
    conserve = Conservation(shape, step * model.conservation)
    now, before = (Fields(*(raster.copy() for raster in start)) for _ in range(2))
    for done in range(steps):
        if done % _HOLD == 0:
            force = pull - interaction(now.phi)
        advance(model, now, before, force, step, _MOMENTUM)
        now, before = before, now
        conserve(now)
    if not np.isfinite(now.phi).all():
        raise FloatingPointError("The phase field is not finite: the data hold NaN.")
    return now


def stable_step(model: DirectedModel) -> float:
    """From the largest curvature that the explicit terms have at the network's well or in the background."""
    own = model.potential.own
    coupling = model.potential.coupling
    phi = np.linspace(-_LIMIT, _LIMIT, 31)
    speed_squared = np.maximum(-coupling(phi), 0)
    of_phi = 8 * model.stiffness + own.deriv(2)(phi) + coupling.deriv(2)(phi) * speed_squared / 2
    of_flow = 8 * model.smoothness + 3 * speed_squared + coupling(phi)
    mixed = np.abs(coupling.deriv()(phi)) * np.sqrt(speed_squared)
    return float(1.6 * (1 + _MOMENTUM) / (np.maximum(of_phi, of_flow) + mixed).max())


def advance(model: DirectedModel, now: Fields, before: Fields, force: Floats, step: float, momentum: float) -> None:
    """Overwrite `before` with the fields after one explicit step. `force` is the pull less the interaction."""
    potential = model.potential
    number = now.phi.dtype.type
    coefficients = [*potential.coupling.coef, *potential.own.deriv().coef]
    excess = np.zeros(np.add(now.phi.shape, 2), number)
    gradient = _pointwise(*now, force, np.array(coefficients, number), excess)
    moves = number(step), number(momentum), number(_LIMIT)
    _move(now.phi, before.phi, gradient, number(model.stiffness), *moves)
    for raster, previous, pair in (
        (now.across, before.across, (excess[1:-1, :-1], excess[1:-1, 1:])),
        (now.down, before.down, (excess[:-1, 1:-1], excess[1:, 1:-1])),
    ):
        _move(raster, previous, _on_sides(raster, *pair), number(model.smoothness), *moves)


class Conservation:
    """v ← argmin ½|v − v₀|² + weight/2 · |∇·v|², through one screened Poisson equation for the pressure."""

    def __init__(self, shape: tuple[int, ...], weight: float) -> None:
        # The pressure is zero outside. An odd mirror this wide imposes that, at a size that suits the FFT.
        self._margin = margin = 1 + math.ceil(6 * math.sqrt(weight))
        height, width = (fft.next_fast_len(size + 2 * margin, real=True) for size in shape)
        rows = 2 * np.pi * fft.fftfreq(height)[:, None]
        columns = 2 * np.pi * fft.rfftfreq(width)
        self._multiplier = (weight / (1 + weight * (4 - 2 * np.cos(rows) - 2 * np.cos(columns)))).astype(np.float32)
        self._padding = [
            (margin - 1, full - size - margin - 1) for full, size in zip((height, width), shape, strict=True)
        ]

    def __call__(self, fields: Fields) -> None:
        inside = _divergence(fields.across, fields.down)
        padded = np.pad(inside, self._padding, mode="reflect", reflect_type="odd")
        spectrum = fft.rfft2(padded)
        spectrum *= self._multiplier
        rows, columns = (slice(self._margin - 1, self._margin - 1 + size) for size in inside.shape)
        pressure = fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True)[rows], padded.shape[1])
        _push(fields.across, fields.down, pressure, columns.start)


@numba.njit(cache=True, nogil=True)
def _pointwise(phi: Floats, across: Floats, down: Floats, force: Floats, terms: Floats, excess: Floats) -> Floats:
    """∂W/∂φ less the force. `excess`, which has a border, receives ∂W/∂|v|²."""
    c0, c1, c2, w0, w1, w2, w3 = terms
    gradient = np.empty_like(phi)
    half = np.float32(0.5)
    for row in range(phi.shape[0]):
        values = phi[row]
        sides = across[row]
        above = down[row]
        below = down[row + 1]
        forces = force[row]
        excesses = excess[row + 1]
        out = gradient[row]
        for at in range(phi.shape[1]):
            value = values[at]
            speed = half * (sides[at] ** 2 + sides[at + 1] ** 2 + above[at] ** 2 + below[at] ** 2)
            excesses[at + 1] = half * (speed + c0 + value * (c1 + value * c2))
            out[at] = (half * c1 + c2 * value) * speed + w0 + value * (w1 + value * (w2 + value * w3)) - forces[at]
    return gradient


@numba.njit(cache=True, nogil=True)
def _on_sides(flow: Floats, first: Floats, second: Floats) -> Floats:
    return flow * (first + second)


@numba.njit(cache=True, nogil=True)
def _move(
    now: Floats,
    before: Floats,
    gradient: Floats,
    diffusion: np.floating,
    step: np.floating,
    momentum: np.floating,
    limit: np.floating,
) -> None:
    height, width = now.shape
    here = np.empty(width + 2, now.dtype)
    for row in range(height):
        above = now[max(row - 1, 0)]
        below = now[min(row + 1, height - 1)]
        out = before[row]
        slopes = gradient[row]
        values = now[row]
        for at in range(width):
            here[at + 1] = values[at]
        here[0] = values[0]
        here[width + 1] = values[width - 1]
        for at in range(width):
            value = values[at]
            laplacian = (above[at] + below[at]) + (here[at] + here[at + 2]) - np.float32(4) * value
            moved = value + momentum * (value - out[at]) - step * (slopes[at] - diffusion * laplacian)
            moved = limit if moved > limit else moved
            out[at] = -limit if moved < -limit else moved


@numba.njit(cache=True, nogil=True)
def _divergence(across: Floats, down: Floats) -> Floats:
    """With a border of zeros."""
    divergence = np.zeros((across.shape[0] + 2, down.shape[1] + 2), across.dtype)
    for row in range(across.shape[0]):
        sides = across[row]
        above = down[row]
        below = down[row + 1]
        out = divergence[row + 1]
        for at in range(down.shape[1]):
            out[at + 1] = (sides[at + 1] - sides[at]) + (below[at] - above[at])
    return divergence


@numba.njit(cache=True, nogil=True)
def _push(across: Floats, down: Floats, pressure: Floats, first: int) -> None:
    """Add the gradient of `pressure`, whose border starts at the column `first`."""
    for row in range(down.shape[0]):
        above = pressure[row, first + 1 :]
        below = pressure[row + 1, first + 1 :]
        out = down[row]
        for at in range(len(out)):
            out[at] += below[at] - above[at]
    for row in range(across.shape[0]):
        here = pressure[row + 1, first:]
        out = across[row]
        for at in range(len(out)):
            out[at] += here[at + 1] - here[at]
