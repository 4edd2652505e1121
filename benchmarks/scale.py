"""The figures of docs/scaling.md: python benchmarks/scale.py CASE MODEL WORK [PART...].

CASE is a folder with scene.tif, old.gpkg and truth.gpkg, and MODEL was fitted on it.
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import psutil
import rasterio
from cities import repeated_map, repeated_scene
from distributed import Client
from solver import EULER_STEPS, largest_stable_step

import roadfield
from cluster.inputs.model import Model
from cluster.runner import Runner
from energies.methods import PhaseField
from energies.phasefield.solvers import solve, solve_euler

SMALL = 6_325
LARGE = 20_000
HUGE = 200_000
# 36 whole tiles: on the small scene, starting up and the odd last tile would be most of the difference.
MEDIUM = 12_288
NAIVE = 2_048
# Of the whole descent. The energy is not convex, and two solvers settle in minima about this far apart.
SAME_ENERGY = 1e-5


class Bench:
    def __init__(self, case: Path, model: Path, work: Path) -> None:
        self.case = case
        self.model = model
        self.work = work
        work.mkdir(parents=True, exist_ok=True)
        self.measured = cache(self._measure)

    def small(self) -> None:
        self.measured(SMALL, 2)

    def area(self) -> None:
        small = self.measured(SMALL, 2)
        large = self.measured(LARGE, 2)
        for name in ("seconds", "worker", "client"):
            print(f"ten times the area, {name}: {large[name] / small[name]:.2f} times")

    def workers(self) -> None:
        one, two = (self.measured(MEDIUM, count)["seconds"] for count in (1, 2))
        print(f"two workers against one: {one / two:.2f} times")

    def naive(self) -> None:
        """`map_overlap` of forward Euler to the tuned solver's energy, with the same likelihood and halo."""
        model = Model.load(str(self.model))
        method = PhaseField((7.0,))
        with rasterio.open(repeated_scene(self.case, NAIVE, self.work / "naive.vrt")) as scene:
            image = scene.read().transpose(1, 2, 0).astype(np.float32)
        sample = model.log_odds(image[:512, :512])
        energy = method.energy_of(sample.astype(float))
        tuned = solve(method.energy_of(sample), method.steps)
        step = largest_stable_step(energy)
        target = energy.energy(tuned.astype(float))
        target += SAME_ENERGY * (energy.energy(energy.neutral_field()) - target)
        steps = 0
        phi = None
        while steps < EULER_STEPS and (phi is None or energy.energy(phi) > target):
            steps = steps + 20
            phi = solve_euler(energy, 20, step, phi)

        def euler(log_odds: np.ndarray) -> np.ndarray:
            return solve_euler(method.energy_of(log_odds.astype(float)), steps, step)

        started = time.perf_counter()
        tiles = dask.array.from_array(image, (1024, 1024, 3))
        context = model.members[0].halo
        meta = sample[:0, :0]
        log_odds = tiles.map_overlap(model.log_odds, {0: context, 1: context}, "reflect", drop_axis=2, meta=meta)
        log_odds.map_overlap(euler, method.halo, "none", meta=meta).compute(num_workers=2)
        pace = NAIVE**2 / 1e6 / (time.perf_counter() - started) * 3600
        print(f"map_overlap, {steps} Euler steps, raster only: {pace:.0f} km² an hour")
        for side in (SMALL, LARGE):
            print(f"Roadfield, end to end on {side}², against that: {self.measured(side, 2)['pace'] / pace:.1f} times")

    def plan(self) -> None:
        scene = repeated_scene(self.case, HUGE, self.work / "huge.vrt")
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "roadfield", "plan", scene], check=True)
        print(f"plan of {HUGE}² pixels: {time.perf_counter() - started:.1f} s")

    def scheduler(self) -> None:
        with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
            runner = Runner(client)
            for stage, count in (("warm-up", 20), ("nothing", 1000)):
                list(runner.map(stage, max, 0, range(count)))
        print(f"an empty task: {runner.seconds['nothing']:.1f} ms")

    def evaluation(self) -> None:
        truth, old = (repeated_map(self.case, name, 19_500) for name in ("truth.gpkg", "old.gpkg"))
        started = time.perf_counter()
        found = roadfield.evaluate(truth.set_geometry(truth.translate(1, 1)), truth, old, cell=1000)
        seconds = time.perf_counter() - started
        print(f"evaluate {found.figures['truth_km']:.0f} km, whole and in {len(found.zones)} cells: {seconds:.0f} s")

    def _measure(self, side: int, workers: int) -> dict[str, Any]:
        scene, old, out = (self.work / f"{side}{ending}" for ending in (".vrt", ".gpkg", f"-{workers}"))
        repeated_scene(self.case, side, scene)
        if not old.exists():
            repeated_map(self.case, "old.gpkg", side).to_file(old)
        options = "--model", self.model, "--workers", workers, "--worker-memory", "2GB", "--overwrite", "--quiet"
        command = sys.executable, "-m", "roadfield", "update", scene, "--map", old, "--out", out, *options
        started = time.perf_counter()
        peaks = {}
        with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as client:
            while client.poll() is None:
                with suppress(psutil.Error, OSError, IndexError):
                    peaks |= {process.pid: _peak(process.pid) for process in (client, *client.children(recursive=True))}
                time.sleep(0.5)
        seconds = time.perf_counter() - started
        run = json.loads((out / "run.json").read_text())
        found = {"seconds": seconds, "client": peaks.pop(client.pid), "worker": max(peaks.values())}
        found["pace"] = run["plan"]["area_km2"] / seconds * 3600
        print(f"{side}² pixels on {workers} worker(s):", {name: round(value, 2) for name, value in found.items()})
        print("  projected:", {name: run["plan"][name] for name in ("tile", "memory_per_worker", "seconds", "disk")})
        sizes = {path.name: path.stat().st_size for path in out.iterdir() if path.is_file()}
        print("  bytes:", sizes, "mosaic:", sum(path.stat().st_size for path in out.glob("mosaic.zarr/*/*")))
        print(
            "  shares:",
            {stage: f"{spent:.1f} s, {spent / seconds:.1%}" for stage, spent in run["seconds"].items()},
            flush=True,
        )
        return found


def _peak(pid: int) -> float:
    """Linux's high-water mark of resident memory, in GB."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("case", "model", "work"):
        parser.add_argument(name, type=Path)
    parser.add_argument("parts", nargs="*", default=["area", "workers", "naive", "plan", "scheduler", "evaluation"])
    arguments = parser.parse_args()
    bench = Bench(arguments.case, arguments.model, arguments.work)
    for part in arguments.parts:
        getattr(bench, part)()
