"""The projection of docs/measurements.md: python benchmarks/projection.py SMALL_RUN LARGE_RUN.

It measures what one task costs a real scheduler and a real client that have hundreds of workers. The workers are Dask's
own, but stand-ins: they share one process, and their tasks only sleep. It then scales each stage of two finished runs,
such as those of `scale.py area`, to a country.
"""

import argparse
import asyncio
import json
import logging
import math
import multiprocessing
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.config
import psutil
from distributed import Client, Worker

from cluster.dispatch import batch_size
from cluster.runner import Runner
from tiler.grid import Window

_COUNTRY_KM2 = 40_000
_ITEMS_PER_WORKER = 6
_ITEM_SECONDS = 2.0
# These take a fixed number of blocks. What their times differ by in two runs is noise, which must not be scaled up.
_OF_FIXED_SIZE = ("start", "sample", "classes", "widths", "calibrate", "rehearse")
# Hundreds of workers in one process would spend it all on watching themselves.
_QUIET_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def serve(scheduler_file: str, count: int) -> None:
    async def run() -> None:
        async with AsyncExitStack() as stack:
            for _ in range(count):
                options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
                await stack.enter_async_context(Worker(scheduler_file=scheduler_file, nthreads=1, **options))
            await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    with dask.config.set(_QUIET_WORKERS):
        asyncio.run(run())


def seconds_per_task(workers: int) -> dict[str, float]:
    """Return the CPU time of the scheduler and of the client for each task, the workers' heartbeats included."""
    with TemporaryDirectory() as folder:
        described = f"{folder}/scheduler.json"
        private = "--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = sys.executable, "-m", "dask", "scheduler", *private, "--scheduler-file", described
        stand_ins = multiprocessing.get_context("spawn").Process(target=serve, args=(described, workers))
        with psutil.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
            stand_ins.start()
            try:
                with Client(scheduler_file=described) as client:
                    client.wait_for_workers(workers)
                    return _measure(Runner(client), {"scheduler": scheduler, "client": psutil.Process()}, workers)
            finally:
                stand_ins.kill()
                scheduler.kill()


def _measure(runner: Runner, processes: dict[str, psutil.Process], workers: int) -> dict[str, float]:
    def sleep(shared: bytes, tile: Window) -> Window:
        time.sleep(_ITEM_SECONDS)
        return tile

    tiles = [Window(0, number, 1, number + 1) for number in range(_ITEMS_PER_WORKER * workers)]
    list(runner.map("warm-up", max, 0, [1]))
    before = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
    list(runner.map("sleep", sleep, bytes(4000), tiles))
    tasks = runner.work["sleep"].tasks
    return {name: (sum(process.cpu_times()[:2]) - before[name]) / tasks for name, process in processes.items()}


def project(small: dict[str, Any], large: dict[str, Any], workers: int, task_seconds: float) -> dict[str, float]:
    """Return each stage's seconds for the country. Its items and time grow with the area as in the two runs."""
    areas = [run["plan"]["area_km2"] for run in (small, large)]

    def extended(low: float, high: float) -> float:
        return high + max(high - low, 0) * (_COUNTRY_KM2 - areas[1]) / (areas[1] - areas[0])

    seconds = {}
    for stage, wall in large["seconds"].items():
        if stage in _OF_FIXED_SIZE:
            seconds[stage] = wall
            continue
        # The client's own, or one that a single task takes up.
        if stage not in large["work"] or large["work"][stage]["seconds"] < 1.1 * wall:
            seconds[stage] = extended(small["seconds"].get(stage, 0), wall)
            continue
        low = small["work"].get(stage, {"items": 0, "seconds": 0})
        items = round(extended(low["items"], large["work"][stage]["items"]))
        per_item = extended(low["seconds"], large["work"][stage]["seconds"]) / items
        # Added, though the scheduler really works alongside the workers.
        scheduling = _task_count(items, workers, per_item) * task_seconds
        seconds[stage] = math.ceil(items / workers) * per_item + scheduling
    return seconds


def _task_count(items: int, workers: int, per_item: float) -> int:
    tasks = 0
    while items:
        # The first two tasks of each worker go out before an item's time is known.
        items -= batch_size(items, workers, per_item if tasks >= 2 * workers else _ITEM_SECONDS)
        tasks += 1
    return tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("small", "large"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--stand-ins", type=int, default=300)
    given = parser.parse_args()
    costs = seconds_per_task(given.stand_ins)
    print(f"ms a task with {given.stand_ins} workers:", {name: round(1000 * each, 2) for name, each in costs.items()})
    runs = [json.loads((folder / "run.json").read_text()) for folder in (given.small, given.large)]
    for workers in (100, 1000):
        # The two are separate processes, so the slower sets the pace.
        seconds = project(*runs, workers, max(costs.values()))
        stages = {stage: round(each) for stage, each in seconds.items()}
        print(f"{workers} workers: {sum(seconds.values()) / 60:.1f} min", stages)


if __name__ == "__main__":
    main()
