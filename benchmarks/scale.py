"""Speed and memory, side by side with an earlier release: python benchmarks/scale.py DATA WORK EARLIER [PART ...].

EARLIER is a checkout of that release. Each release fits its own models. All parts take about 90 minutes on two cores.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import cities
import numpy as np
from watching import Watched, watched

from cluster.inputs.model import Model
from cluster.job import Job
from cluster.settings import Settings
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.scene import Scene

PARTS = (
    "demo",
    "town",
    "plan",
    "workers",
    "area",
    "unmapped",
    "overlap",
    "wild",
    "fine",
    "state",
    "suburb",
    "pardubice",
)
_TOWN, _SUBURB = "pardubice-west", "suburb"
_TODAY, _EARLIER = "today", "earlier"
_HUGE_KM = 200
_STATE_ROADS = 1_000_000


@dataclass(frozen=True)
class Bench:
    data: Path
    work: Path
    earlier: Path
    km: float
    """The side of the large scenes."""
    runs: dict[str, Watched] = field(default_factory=dict)
    """By the name of their folder in `work`. Parts share them."""

    def demo(self) -> None:
        # The first run of each compiles what the machine then keeps.
        for name in ("first-demo", "demo"):
            _compare(name, {each: self._run(f"{name}-{each}", each, ["demo"]) for each in (_EARLIER, _TODAY)})

    def town(self) -> None:
        _compare("town with its fit", {each: self._fit(_TOWN, each) for each in (_EARLIER, _TODAY)})
        runs = {}
        for each in (_EARLIER, _TODAY):
            model = self._model(_TOWN, each)
            runs[each] = self._run(f"saved-{each}", each, [*self._update(_TOWN), "--model", model])
        _compare("town with a saved model", runs)

    def plan(self) -> None:
        scene = cities.repeated_scene(self._case(_SUBURB), _HUGE_KM, self.work / "huge.vrt")
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "roadfield", "plan", scene], check=True)
        print(f"plan: {time.perf_counter() - started:.1f} s")

    def workers(self) -> None:
        one, two = (self._city(_SUBURB, self.km / 2, workers=count) for count in (1, 2))
        print(f"two workers against one on one core: {one.seconds / two.seconds:.2f} times")

    def area(self) -> None:
        small, large = (self._city(_SUBURB, km) for km in (self.km / 10**0.5, self.km))
        for name in ("seconds", "worker_gb", "client_gb"):
            print(f"ten times the area and map, {name}: {getattr(large, name) / getattr(small, name):.2f} times")

    def unmapped(self) -> None:
        runs = []
        for km in (self.km / 10**0.5, self.km):
            name = _name_of("grid", km, 1)
            scene, probability = cities.street_grid(self._case(_SUBURB), km, self.work / f"{name}-inputs")
            options = "--probability", probability, "--workers", 2, "--worker-memory", "2GB", "--partitioned"
            runs.append(self._run(name, _TODAY, ["extract", scene, *options]))
        for name in ("seconds", "worker_gb", "client_gb"):
            print(
                f"ten times a network, with no map, {name}: {getattr(runs[1], name) / getattr(runs[0], name):.2f} times"
            )

    def overlap(self) -> None:
        scene = cities.repeated_scene(self._case(_SUBURB), 2.048, self.work / "overlap.vrt")
        command = sys.executable, Path(__file__).with_name("overlap.py"), scene, self._model(_SUBURB, _TODAY)
        found = json.loads(subprocess.check_output(command))
        ratio = self._city(_SUBURB, self.km / 2).pace / found["pace"]
        print(f"map_overlap: {found}; Roadfield is {ratio:.1f} times as fast")

    def wild(self) -> None:
        runs = {each: self._city(_SUBURB, self.km / 10**0.5, each, town_one_in=5) for each in (_EARLIER, _TODAY)}
        _compare("four fifths wild", runs)

    def fine(self) -> None:
        runs = []
        for factor in (1, 20):
            scene = cities.finer_scene(self._case(_SUBURB), 1024, factor, self.work / f"fine-{factor}.tif")
            arguments = "update", scene, "--map", self._case(_SUBURB) / "old.gpkg", *self._options(_SUBURB, _TODAY)
            runs.append(self._run(f"fine-{factor}", _TODAY, [*arguments]))
        for name in ("cpu", "worker_gb"):
            print(f"pixels 20 times finer, {name}: {getattr(runs[1], name) / getattr(runs[0], name):.2f} times")

    def state(self) -> None:
        case, old = self._case(_SUBURB), self.work / "state.gpkg"
        cities.state_map(case, _STATE_ROADS).to_file(old)
        self._run("state", _TODAY, ["update", case / "scene.tif", "--map", old, *self._options(_SUBURB, _TODAY)])

    def suburb(self) -> None:
        self._large(_SUBURB)

    def pardubice(self) -> None:
        self._large(_TOWN)

    def _large(self, case: str) -> None:
        """Compare the releases, and today's with two processes that do only what no method could leave out."""
        today = self._city(case, self.km)
        name = _name_of(case, self.km, 1)
        done = Mosaic.open(str(self.work / f"{name}-{_TODAY}-2/mosaic.zarr"))
        copy = Mosaic(str(self.work / "copy.zarr"), done.grid, done.tiling)
        copy.create({"probability": "float32", "phase": "float32", "mask": "uint8"})
        scene = Job.of([str(self.work / f"{name}.vrt")], None, Settings(find_clouds=False)).scene
        floors: dict[str, Callable[[Window], float]] = {
            "the network's pass": partial(_predict, Model.load(str(self._model(case, _TODAY))).with_passes(1)),
            "reading and writing": partial(_read_and_write, scene, done, copy),
        }
        for label, timed in floors.items():
            with ProcessPoolExecutor(2) as pool:
                seconds = sum(pool.map(timed, done.tiling.tiles(), chunksize=10)) / 2
            print(f"{label} alone: {seconds:.1f} s; the run takes {today.seconds / seconds:.1f} times that", flush=True)
        _compare(f"{case} repeated", {_EARLIER: self._city(case, self.km, _EARLIER), _TODAY: today})

    def _case(self, name: str) -> Path:
        return self.data / "cases" / name

    def _update(self, case: str) -> list[object]:
        return ["update", self._case(case) / "scene.tif", "--map", self._case(case) / "old.gpkg"]

    def _fit(self, case: str, release: str) -> Watched:
        return self._run(f"{case}-{release}", release, self._update(case))

    def _model(self, case: str, release: str) -> Path:
        if not (model := self.work / f"{case}-{release}/model.safetensors").exists():
            self._fit(case, release)
        return model

    def _options(self, case: str, release: str, workers: int = 2) -> list[object]:
        return ["--model", self._model(case, release), "--workers", workers, "--worker-memory", "2GB"]

    def _city(self, case: str, km: float, release: str = _TODAY, workers: int = 2, town_one_in: int = 1) -> Watched:
        name = _name_of(case, km, town_one_in)
        if not (old := self.work / f"{name}.gpkg").exists():
            cities.repeated_scene(self._case(case), km, self.work / f"{name}.vrt", town_one_in)
            cities.repeated_map(self._case(case), "old.gpkg", km, town_one_in).to_file(old)
        arguments = ["update", self.work / f"{name}.vrt", "--map", old, *self._options(case, release, workers)]
        return self._run(
            f"{name}-{release}-{workers}", release, arguments + ["--partitioned"] * (release == _TODAY), workers
        )

    def _run(self, name: str, release: str, arguments: list[object], cores: int = 2) -> Watched:
        if name not in self.runs:
            source = Path(__file__).resolve().parents[1] if release == _TODAY else self.earlier
            found = self.runs[name] = watched(arguments, self.work / name, source, cores)
            print(f"{name}: {found}")
            print("  workers' seconds:", {stage: round(work["seconds"]) for stage, work in found.run["work"].items()})
            print("  wall seconds:", found.run["seconds"], flush=True)
        return self.runs[name]


def _name_of(case: str, km: float, town_one_in: int) -> str:
    return f"{case}-{km**2:.0f}" + "-wild" * (town_one_in > 1)


def _compare(label: str, runs: dict[str, Watched]) -> None:
    print(f"{label}: {runs[_EARLIER].seconds / runs[_TODAY].seconds:.2f} times as fast as the earlier release")


def _predict(model: Model, tile: Window) -> float:
    """Return the seconds of one pass over a tile and its halo. They do not depend on what the image shows."""
    image = np.zeros((*tile.grown(model.halo).aligned(model.stride).shape, 3), np.float32)
    started = time.perf_counter()
    model.predict(image)
    return time.perf_counter() - started


def _read_and_write(scene: Scene, done: Mosaic, copy: Mosaic, tile: Window) -> float:
    """Return the seconds to read a tile onto the working grid, and to write three of the run's layers as they came."""
    layers = {name: done.read(name, tile) for name in ("probability", "phase", "mask")}
    started = time.perf_counter()
    scene.read_unscreened(tile, keep=False)
    for name, values in layers.items():
        copy.write(name, tile, values)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "work", "earlier"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--km", type=float, default=20, help="the side of the large scenes")
    arguments = vars(parser.parse_args())
    parts = arguments.pop("parts")
    bench = Bench(**arguments)
    bench.work.mkdir(parents=True, exist_ok=True)
    for part in parts:
        getattr(bench, part)()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
