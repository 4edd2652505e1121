"""The solver's inner loops, compiled by Numba. All arrays are float32.

None uses fast-math: a pixel must round alike in a vector lane and in a row's scalar tail, wherever the tile ends.
"""

import numba
import numpy as np

from energies.arrays import Floats, Ints

_NEWTON_STEPS = 4


@numba.njit(cache=True, nogil=True)
def advance(
    phi: Floats,
    before: Floats,
    force: Floats,
    stiffness: Floats,
    runs: Ints,
    runs_of_row: Ints,
    steps: int,
    constants: Floats,
) -> None:
    """Take `steps` heavy-ball steps on the pixels of `runs`, writing into `before` and `phi` by turns.

    Both carry a mirrored border of one pixel. `constants` are λ, α, the step, the momentum and the bound on |φ|.
    Each step follows one row behind the last, so that a row takes all its steps while it is in the processor's cache.
    """
    height, width = force.shape
    for front in range(height + steps - 1):
        for step in range(max(0, front - height + 1), min(steps, front + 1)):
            row = front - step
            now = before if step % 2 else phi
            out = phi if step % 2 else before
            for run in range(runs_of_row[row, 0], runs_of_row[row, 1]):
                _advance_run(now, out, force, stiffness, row, runs[run, 0], runs[run, 1], constants)
            out[row + 1, 0] = out[row + 1, 1]
            out[row + 1, width + 1] = out[row + 1, width]
            if row == 0:
                out[0] = out[1]
            if row == height - 1:
                out[height + 1] = out[height]


@numba.njit(cache=True, nogil=True, inline="always")
def _advance_run(
    now: Floats, out: Floats, force: Floats, stiffness: Floats, row: int, start: int, stop: int, constants: Floats
) -> None:
    lam = constants[0]
    alpha = constants[1]
    step = constants[2]
    momentum = constants[3]
    limit = constants[4]
    # Unsigned indices need no test for wrapping round, which would keep the loop from being vectorised.
    one = np.uint64(1)
    above = np.uint64(row)
    here = above + one
    for left in range(np.uint64(start), np.uint64(stop)):
        column = left + one
        value = now[here, column]
        around = (now[above, column] + now[here + one, column]) + (now[here, left] + now[here, column + one])
        laplacian = around - np.float32(4) * value
        well = (lam * value - alpha) * (value * value - np.float32(1))
        gradient = well - laplacian + stiffness[above, left] * value - force[above, left]
        moved = value + momentum * (value - out[here, column]) - step * gradient
        moved = limit if moved > limit else moved
        out[here, column] = -limit if moved < -limit else moved


@numba.njit(cache=True, nogil=True, error_model="numpy")
def settle(phi: Floats, pull: Floats, stiffness: Floats, runs: Ints, runs_of_row: Ints, constants: Floats) -> None:
    """Put each pixel outside `runs` where the pointwise terms alone hold it in the background's well."""
    lam = constants[0]
    alpha = constants[1]
    height, width = pull.shape
    for row in range(height):
        start = 0
        for run in range(runs_of_row[row, 0], runs_of_row[row, 1] + 1):
            is_last = run == runs_of_row[row, 1]
            stop = width if is_last else runs[run, 0]
            for column in range(np.uint64(start), np.uint64(stop)):
                value = np.float32(-1.25)
                for _ in range(_NEWTON_STEPS):
                    tilt = lam * value - alpha
                    square = value * value - np.float32(1)
                    gradient = tilt * square + stiffness[row, column] * value - pull[row, column]
                    value -= gradient / (lam * square + np.float32(2) * value * tilt + stiffness[row, column])
                phi[row + 1, column + np.uint64(1)] = value
            if not is_last:
                start = runs[run, 1]
