"""The measured figures of docs/scaling.md: python benchmarks/scale.py CASE MODEL WORK [PART...].

CASE is a folder with scene.tif, old.gpkg and truth.gpkg, and MODEL was fitted on it. The parts that compare with
Roadfield 0.1.0 need --earlier, a checkout of that version, and --earlier-model, which it fitted on the same case.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import cities
import numpy as np
import rasterio
from watching import Watched, watched_update

import roadfield
from tiler.grid import Window
from tiler.mosaic import Mosaic

PARTS = ("release", "overlap", "limit", "wild", "workers", "area", "fine", "state", "plan", "evaluation")
_TWO_WORKERS = ("--workers", 2, "--worker-memory", "2GB")
_OVERLAP_SHAPE = 2_048
_HUGE = 200_000


@dataclass(frozen=True)
class Bench:
    case: Path
    model: Path
    work: Path
    earlier: Path | None
    earlier_model: Path | None
    side: int
    """In pixels, of the large scene."""
    medium: int
    """Of the scene for `wild` and `workers`."""

    def release(self) -> None:
        today = self.update(self.side)
        before = self.update(self.side, is_earlier=True)
        print(f"throughput against 0.1.0: {today.pace / before.pace:.2f} times")

    def wild(self) -> None:
        today = self.update(self.medium, town_one_in=5)
        before = self.update(self.medium, town_one_in=5, is_earlier=True)
        print(f"four fifths wild, against 0.1.0: {today.pace / before.pace:.2f} times")

    def overlap(self) -> None:
        scene = cities.repeated_scene(self.case, _OVERLAP_SHAPE, self.work / "overlap.vrt")
        schedule: tuple[object, ...] = ()
        for name, source, model in (
            ("0.1.0's", self.earlier, self.earlier_model),
            ("today's", Path(__file__).parents[1], self.model),
        ):
            command = sys.executable, Path(__file__).with_name("overlap.py"), scene, model, *schedule
            environment = os.environ | {"PYTHONPATH": str(source)}
            found = json.loads(subprocess.check_output(list(map(str, command)), env=environment))
            schedule = found["steps"], found["step"]
            ratio = self.update(self.side).pace / found["pace"]
            print(f"map_overlap with {name} likelihood: {found}; Roadfield is {ratio:.1f} times as fast")

    def limit(self) -> None:
        """Two processes that only read the scene, and write the run's three layers as they came out."""
        today = self.update(self.side)
        done = Mosaic.open(str(self.work / f"{self.side}-1-today-2/mosaic.zarr"))
        copy = Mosaic(str(self.work / "limit.zarr"), done.grid, done.tiling)
        copy.create({"probability": "float32", "phase": "float32", "mask": "uint8"})
        with ProcessPoolExecutor(2) as pool:
            copying = partial(_read_and_write, self.work / f"{self.side}-1.vrt", done, copy)
            seconds = sum(pool.map(copying, done.tiling.tiles())) / 2
        print(f"reading and writing alone: {seconds:.1f} s; Roadfield takes {today.seconds / seconds:.1f} times that")

    def workers(self) -> None:
        one = self.update(self.medium, workers=1)
        two = self.update(self.medium)
        print(f"two workers against one on one core: {one.seconds / two.seconds:.2f} times")

    def area(self) -> None:
        small = self.update(round(self.side / 10**0.5))
        large = self.update(self.side)
        for name in ("seconds", "worker_gb", "client_gb"):
            print(f"ten times the area and map, {name}: {getattr(large, name) / getattr(small, name):.2f} times")

    def fine(self) -> None:
        runs = []
        for factor in (1, 20):
            scene = self.work / f"fine-{factor}.tif"
            if not scene.exists():
                cities.finer_scene(self.case, min(1024, self.side), factor, scene)
            runs.append(self._watch(f"fine-{factor}", scene, self.case / "old.gpkg", *_TWO_WORKERS))
        for name in ("seconds", "cpu", "worker_gb"):
            print(f"pixels 20 times finer, {name}: {getattr(runs[1], name) / getattr(runs[0], name):.2f} times")

    def state(self) -> None:
        old = self.work / "state.gpkg"
        if not old.exists():
            cities.state_map(self.case, 50 * self.side).to_file(old)
        self._watch("state", self.case / "scene.tif", old, *_TWO_WORKERS)

    def plan(self) -> None:
        scene = cities.repeated_scene(self.case, _HUGE, self.work / "huge.vrt")
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "roadfield", "plan", scene], check=True)
        print(f"plan of {_HUGE}² pixels: {time.perf_counter() - started:.1f} s")

    def evaluation(self) -> None:
        truth, old = (cities.repeated_map(self.case, name, self.side) for name in ("truth.gpkg", "old.gpkg"))
        started = time.perf_counter()
        found = roadfield.evaluate(truth.set_geometry(truth.translate(1, 1)), truth, old, cell=1000)
        seconds = time.perf_counter() - started
        print(f"evaluate {found.figures['truth_km']:.0f} km, whole and in {len(found.zones)} cells: {seconds:.0f} s")

    def update(self, side: int, town_one_in: int = 1, is_earlier: bool = False, workers: int = 2) -> Watched:
        return _update_once(self, side, town_one_in, is_earlier, workers)

    def _watch(self, name: str, scene: Path, old: Path, *options: object, cores: int = 2) -> Watched:
        found = watched_update(scene, old, self.work / name, ["--model", self.model, *options], cores=cores)
        work = found.run["work"]
        tasks = sum(each["tasks"] for each in work.values())
        print(f"{name}: {found}; {tasks / found.run['plan']['tiles']:.1f} tasks a tile")
        print("  workers' seconds:", {stage: round(each["seconds"], 1) for stage, each in work.items()})
        print("  wall seconds:", found.run["seconds"], flush=True)
        return found


@cache
def _update_once(bench: Bench, side: int, town_one_in: int, is_earlier: bool, workers: int) -> Watched:
    city = f"{side}-{town_one_in}"
    scene = cities.repeated_scene(bench.case, side, bench.work / f"{city}.vrt", town_one_in)
    old = bench.work / f"{city}.gpkg"
    if not old.exists():
        cities.repeated_map(bench.case, "old.gpkg", side, town_one_in).to_file(old)
    options = "--workers", workers, "--worker-memory", "2GB"
    if not is_earlier:
        return bench._watch(f"{city}-today-{workers}", scene, old, *options, cores=workers)
    if not (bench.earlier and bench.earlier_model):
        raise SystemExit("This part needs --earlier and --earlier-model.")
    out = bench.work / f"{city}-earlier"
    found = watched_update(scene, old, out, ["--model", bench.earlier_model, *options], bench.earlier, workers)
    print(f"{out.name}: {found}", flush=True)
    return found


def _read_and_write(scene: Path, done: Mosaic, copy: Mosaic, tile: Window) -> float:
    """Return the seconds that it takes, without those of fetching what to write."""
    layers = {name: done.read(name, tile) for name in ("probability", "phase", "mask")}
    started = time.perf_counter()
    with rasterio.open(scene) as file:
        file.read(window=((tile.top, tile.bottom), (tile.left, tile.right))).astype(np.float32)
    for name, values in layers.items():
        copy.write(name, tile, values)
    return time.perf_counter() - started


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("case", "model", "work"):
        parser.add_argument(name, type=path)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--earlier", type=path)
    parser.add_argument("--earlier-model", type=path)
    parser.add_argument("--side", type=int, default=20_000, help="of the large scene, in pixels")
    parser.add_argument("--medium", type=int, default=12_288, help="the side for the parts wild and workers")
    arguments = vars(parser.parse_args())
    parts = arguments.pop("parts")
    bench = Bench(**arguments)
    bench.work.mkdir(parents=True, exist_ok=True)
    for part in parts:
        getattr(bench, part)()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
