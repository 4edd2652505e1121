"""Starting or joining a Dask cluster."""

import logging
import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import dask.config
import dask.system
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security, default_client
from distributed.system import MEMORY_LIMIT
from distributed.utils import silence_logging_cmgr

from cluster.liveness import NoWorkerError, WorkerWatch, answered
from cluster.settings import Settings
from energies.errors import InputError
from tiler.locations import redacted

_LEAST_WORKER_MEMORY = 2e9
_POLL_SECONDS = 0.2
_CLOSING_SECONDS = 5
# Dask's default hands every freed array back to the system, so that training spends much time on page faults.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
# The network's buffers are too large to keep. In small pages, workers wait for each other while they are paged in.
_HUGE_PAGES = "glibc.malloc.hugetlb=1"
# Dask keeps its last thousand messages for debugging, and each holds a task's part of the map.
_NO_MESSAGE_LOG: dict[str, object] = {"distributed.admin.low-level-log-length": 0}


@dataclass(frozen=True)
class Capacity:
    """The workers that a run has."""

    workers: int
    threads: int
    """Of all workers together."""
    memory: float
    """Of the smallest worker, in bytes."""

    @classmethod
    def local(cls, settings: Settings) -> "Capacity":
        """Return what a local cluster would have: by default a worker for each core, as far as memory goes."""
        workers = settings.workers
        if workers is None:
            workers = min(dask.system.CPU_COUNT, int(MEMORY_LIMIT // _LEAST_WORKER_MEMORY))
        workers = max(workers, 1)
        try:
            memory = parse_bytes(settings.worker_memory or MEMORY_LIMIT // workers)
        except ValueError:
            raise InputError(
                f"--worker-memory {settings.worker_memory!r} is not a size. Give one such as 4GB."
            ) from None
        return cls(workers, workers, memory)

    @classmethod
    def of(cls, client: Client) -> "Capacity":
        """Return what the cluster has, once it has a worker."""
        workers = _first_workers(client)
        memory = min(worker["memory_limit"] or MEMORY_LIMIT for worker in workers)
        return cls(len(workers), sum(worker["nthreads"] for worker in workers), memory)


def _first_workers(client: Client) -> list[dict[str, Any]]:
    """Return the scheduler's description of each worker, waiting until there is one."""
    watch = WorkerWatch(client)
    wake_up = None
    while True:
        if workers := list(answered(client, partial(client.scheduler_info, n_workers=-1))["workers"].values()):
            return workers
        # An adaptive cluster starts a worker only when it has a task.
        if wake_up is None or wake_up.done():
            wake_up = answered(client, partial(client.submit, int, key=f"wake-up-{uuid.uuid4().hex}"))
        try:
            watch.threads()
        except NoWorkerError as error:
            raise InputError(str(error)) from None
        time.sleep(_POLL_SECONDS)


def active_client(settings: Settings) -> Client | None:
    """The user's own client, unless the settings ask for another cluster."""
    if settings.workers is not None or settings.scheduler:
        return None
    try:
        return default_client()
    except ValueError:
        return None


@contextmanager
def connected(settings: Settings, client: Client | None = None) -> Iterator[Client | None]:
    """None for `workers=0`, which runs every task in this process. Only what is started here is closed here."""
    if client or settings.workers == 0 or (client := active_client(settings)):
        yield client
    elif settings.scheduler:
        client = _joined(settings.scheduler)
        try:
            yield client
        finally:
            # Closing a client that is trying to reach a lost scheduler logs a traceback, which helps nobody.
            with silence_logging_cmgr(logging.CRITICAL), suppress(TimeoutError):
                client.close(timeout=_CLOSING_SECONDS)
    else:
        with _local_cluster(Capacity.local(settings)) as local, _client_of(local) as client:
            yield client


def _client_of(address: LocalCluster | str | None = None, **options: Any) -> Client:
    with dask.config.set(_NO_MESSAGE_LOG):
        return Client(address, set_as_default=False, **options)


def _joined(scheduler: str) -> Client:
    """TLS settings come from Dask's own configuration."""
    is_file = scheduler.endswith(".json") or Path(scheduler).is_file()
    if is_file and not Path(scheduler).is_file():
        raise InputError(
            f"The scheduler file {scheduler} does not exist. Start the scheduler with --scheduler-file first."
        )
    try:
        if is_file:
            return _client_of(scheduler_file=scheduler, security=Security())
        return _client_of(scheduler, security=Security())
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"The scheduler {redacted(scheduler)} cannot be joined: {redacted(str(error)).rstrip('.')}. "
            "Check the address, that it runs, and Dask's TLS settings."
        ) from None


def _local_cluster(capacity: Capacity) -> LocalCluster:
    # A new worker runs the main script again unless it is hidden, and few scripts guard against that.
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        with dask.config.set(_worker_configuration() | _NO_MESSAGE_LOG):
            return LocalCluster(
                n_workers=capacity.workers,
                threads_per_worker=1,
                memory_limit=int(capacity.memory),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
                # All at once. Otherwise each would hold up the first stage that gives it a task.
                preload=["cluster.pipeline"],
            )
    finally:
        sys.modules["__main__"] = main


def _worker_configuration() -> dict[str, object]:
    environment = _ALLOCATOR | {"GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", _HUGE_PAGES)}
    return {
        "distributed.nanny.pre-spawn-environ": dask.config.get("distributed.nanny.pre-spawn-environ") | environment,
        # A worker holds no results that it could spill, so a pause would never end. Near its limit it is restarted.
        "distributed.worker.memory.pause": False,
    }
