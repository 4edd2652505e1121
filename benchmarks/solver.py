"""The tuned solver against forward Euler on a real tile: python benchmarks/solver.py RUN_FOLDER."""

import argparse
import time

import numpy as np
from scipy.special import logit

import roadfield
from energies.methods import PhaseField
from energies.phasefield.model import Energy
from energies.phasefield.solvers import descend, solve, solve_euler
from energies.phasefield.spectrum import euler_step, schedule

SIDE = 640
EULER_STEPS = 4000


def largest_stable_step(energy: Energy) -> float:
    """By bisection. Just past it the field flickers from pixel to pixel, and its energy rises."""
    stable, unstable = euler_step(energy.model), 4 * euler_step(energy.model)
    settled = solve_euler(energy, 60)
    while unstable > 1.03 * stable:
        step = (stable + unstable) / 2
        try:
            descends = energy.energy(solve_euler(energy, 60, step, settled)) < energy.energy(settled)
        except FloatingPointError:
            descends = False
        stable, unstable = (step, unstable) if descends else (stable, step)
    return stable


def main(folder: str) -> None:
    log_odds = logit(roadfield.open(folder).mosaic["probability"][:SIDE, :SIDE].values)
    method = PhaseField((7.0,))
    excess = np.nan_to_num(log_odds - method.level, nan=-2)
    double, single = (method.model.energy_of(excess.astype(kind)) for kind in (np.float64, np.float32))
    step = largest_stable_step(double)
    phi, euler_seconds, done = None, 0.0, 0
    tuned = [double.energy(field.astype(float)) for field in descend(single, EULER_STEPS)]
    print(f"{SIDE}² pixels; Euler's largest stable step is {step:.3f}")
    for steps in (250, 1000, EULER_STEPS):
        started = time.perf_counter()
        phi = solve_euler(double, steps - done, step, phi)
        euler_seconds, done, target = euler_seconds + time.perf_counter() - started, steps, double.energy(phi)
        if min(tuned) > target:
            print(f"Euler {steps} steps: energy {target:.1f}, which the tuned solver does not reach ({min(tuned):.1f})")
            continue
        needed = (int(np.argmax(np.array(tuned) <= target)) + 1) * schedule(method.model).hold
        started = time.perf_counter()
        solve(single, needed)
        seconds = time.perf_counter() - started
        print(
            f"Euler {steps} steps, {euler_seconds:.1f} s, energy {target:.1f}; tuned {needed} steps, {seconds:.2f} s: "
            f"{euler_seconds / seconds:.0f} times sooner"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    main(parser.parse_args().folder)
