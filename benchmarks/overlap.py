"""The obvious alternative, `map_overlap` of forward Euler: python benchmarks/overlap.py SCENE MODEL."""

import json
import sys
import time

import dask.array
import numpy as np
import rasterio
from scipy.sparse.linalg import LinearOperator, eigsh

from cluster.inputs.model import Model
from energies.methods import PhaseField
from energies.phasefield.model import Energy
from energies.phasefield.solvers import solve, solve_euler

# Of the whole descent. The energy is not convex, and two solvers settle in minima about this far apart.
_SAME_ENERGY = 1e-5
_MOST_STEPS = 4000
_METHOD = PhaseField((7.0,))


def largest_stable_step(energy: Energy) -> float:
    """Return 2 over the Hessian's largest eigenvalue at the minimum, less 1%. Past it Euler's energy rises."""
    settled = solve(energy, 300).astype(float)
    nudge = 1e-6
    gradient = energy.gradient(settled)

    def hessian_times(vector: np.ndarray) -> np.ndarray:
        return ((energy.gradient(settled + nudge * vector.reshape(settled.shape)) - gradient) / nudge).ravel()

    hessian = LinearOperator((settled.size,) * 2, hessian_times, dtype=float)
    return float(0.99 * 2 / eigsh(hessian, 1, which="LA", tol=1e-3, return_eigenvectors=False)[0])


def euler_schedule(log_odds: np.ndarray) -> tuple[int, float]:
    """Return the fewest steps, and their size, with which Euler comes as low as the tuned solver or all but stops."""
    energy = _METHOD.energy_of(log_odds.astype(float))
    step = largest_stable_step(energy)
    tuned = energy.energy(solve(_METHOD.energy_of(log_odds), _METHOD.steps).astype(float))
    phi = energy.neutral_field()
    reached = energy.energy(phi)
    tolerance = _SAME_ENERGY * (reached - tuned)
    for steps in range(20, _MOST_STEPS, 20):
        phi = solve_euler(energy, 20, step, phi)
        before = reached
        reached = energy.energy(phi)
        if min(reached - tuned, before - reached) <= tolerance:
            return steps, step
    return _MOST_STEPS, step


def main(scene: str, model_path: str) -> None:
    model = Model.load(model_path)
    with rasterio.open(scene) as file:
        image = file.read().transpose(1, 2, 0).astype(np.float32)
        area_km2 = file.width * file.height * file.res[0] ** 2 / 1e6
    sample = model.log_odds(image[:512, :512])
    steps, step = euler_schedule(sample)

    def euler(log_odds: np.ndarray) -> np.ndarray:
        return solve_euler(_METHOD.energy_of(log_odds.astype(float)), steps, step)

    started = time.perf_counter()
    tiles = dask.array.from_array(image, (1024, 1024, 3))
    context = model.members[0].halo
    meta = sample[:0, :0]
    log_odds = tiles.map_overlap(model.log_odds, {0: context, 1: context}, "reflect", drop_axis=2, meta=meta)
    log_odds.map_overlap(euler, _METHOD.halo, "none", meta=meta).compute(num_workers=2)
    print(json.dumps({"pace": area_km2 / (time.perf_counter() - started) * 3600, "steps": steps, "step": step}))


if __name__ == "__main__":
    main(*sys.argv[1:])
