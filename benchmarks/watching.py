"""The time and memory of a whole run, as seen from outside it. It needs Linux."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass(frozen=True)
class Watched:
    seconds: float
    client_gb: float
    """Peak resident memory. With a local cluster, the client's process is the scheduler's too."""
    worker_gb: float
    client_cpu: float
    """In seconds, as is `cpu`, which is that of all processes."""
    cpu: float
    run: dict[str, Any]
    """Its run.json."""

    @property
    def pace(self) -> float:
        """In km² an hour."""
        return float(self.run["plan"]["area_km2"] / self.seconds * 3600)

    def __str__(self) -> str:
        plan = self.run["plan"]
        return (
            f"{plan['area_km2']:.0f} km² in {self.seconds:.1f} s (plan {plan['seconds']}), "
            f"{self.pace:,.0f} km² an hour; worker {self.worker_gb:.2f} GB "
            f"(plan {plan['memory_per_worker'] / 1e9:.2f}, tile {plan['tile']}), "
            f"client {self.client_gb:.2f} GB; CPU {self.cpu:.1f} s, client {self.client_cpu / self.cpu:.1%}"
        )


def watched(arguments: Sequence[object], out: Path, source: Path, cores: int) -> Watched:
    """Run the Roadfield whose source tree is `source`, with all its processes held to `cores` cores."""
    arguments = *arguments, "--out", out, "--overwrite"
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    peaks = {}
    spent = {}
    started = time.perf_counter()
    with (
        out.with_suffix(".log").open("w") as log,
        psutil.Popen(
            [sys.executable, "-m", "roadfield", *map(str, arguments)],
            stdout=subprocess.DEVNULL,
            stderr=log,
            cwd=source,
            env=os.environ | {"PYTHONPATH": str(source)},
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        ) as client,
    ):
        while client.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (client, *client.children(recursive=True)):
                    peaks[process.pid] = _peak_gb(process.pid)
                    spent[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.25)
    seconds = time.perf_counter() - started
    if client.returncode:
        raise SystemExit(f"The run into {out} failed. See {log.name}.")
    client_gb = peaks.pop(client.pid)
    run = json.loads((out / "run.json").read_text())
    return Watched(seconds, client_gb, max(peaks.values()), spent[client.pid], sum(spent.values()), run)


def _peak_gb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
