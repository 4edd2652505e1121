"""The tuned solver against forward Euler on a real tile: python benchmarks/solver.py RUN_FOLDER."""

import argparse
import time

import numpy as np
from overlap import largest_stable_step
from scipy.special import logit

import roadfield
from cluster.stages.probability import UNSEEN_LOG_ODDS
from energies.methods import PhaseField
from energies.phasefield.solvers import descend, solve, solve_euler
from energies.phasefield.spectrum import schedule

SIDE = 640
EULER_STEPS = 4000


def main(folder: str) -> None:
    probability = roadfield.open(folder).mosaic["probability"][:SIDE, :SIDE].values
    log_odds = np.nan_to_num(logit(probability), nan=UNSEEN_LOG_ODDS)
    method = PhaseField((7.0,))
    double, single = (method.energy_of(log_odds.astype(kind)) for kind in (np.float64, np.float32))
    step = largest_stable_step(double)
    phi = None
    euler_seconds = 0.0
    done = 0
    target = np.inf
    tuned = [double.energy(field.astype(float)) for field in descend(single, EULER_STEPS)]
    print(f"{SIDE}² pixels; Euler's largest stable step is {step:.3f}")
    for steps in (250, 1000, EULER_STEPS):
        started = time.perf_counter()
        phi = solve_euler(double, steps - done, step, phi)
        euler_seconds += time.perf_counter() - started
        assert double.energy(phi) <= target, "Euler's energy rose, so its step is not stable"
        done = steps
        target = double.energy(phi)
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
