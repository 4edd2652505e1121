"""Sending a stage's items to a Dask cluster: quick ones several to a task, and a bounded number of tasks at a time."""

import asyncio
import os
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from importlib.metadata import version
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from distributed import Client, Future, KilledWorker, get_worker
from distributed.client import FutureCancelledError
from distributed.comm.core import CommClosedError
from distributed.protocol import pickle

from cluster.liveness import FrozenSchedulerError, WorkerWatch, answered, lost_scheduler
from energies.errors import InputError
from tiler.scenes.reading.access import rasters_kept_open

Item = TypeVar("Item")

_POLL_SECONDS = 1.0
# An adaptive cluster grows only if it has more than five seconds of work for each thread.
_TASKS_PER_THREAD = 6
_TASK_SECONDS = 3.0
# The scheduler serves one thread at a time, so with more of them each task must last longer.
_TASK_SECONDS_PER_THREAD = 0.005
_MOST_ITEMS_PER_TASK = 32
# Dask sends a task to the worker that holds its input, so a small input goes with each task instead.
_INLINE_BYTES = 64_000


@dataclass(frozen=True)
class Batch(Generic[Item]):
    """The items of one finished task."""

    items: Sequence[Item]
    outcomes: list[Any]
    seconds: float
    """That the task ran for."""


def batch_size(waiting: int, threads: int, seconds_per_item: float) -> int:
    """Return how many of the `waiting` items the next task takes. Tasks shrink to one item as a stage ends."""
    wanted_seconds = max(_TASK_SECONDS, _TASK_SECONDS_PER_THREAD * threads)
    by_time = int(wanted_seconds / max(seconds_per_item, 1e-6))
    return max(1, min(by_time, -(-waiting // (2 * threads)), _MOST_ITEMS_PER_TASK))


class Dispatch(Generic[Item]):
    """One stage on a cluster: `task(shared, item, *extras(item))` for each item."""

    def __init__(
        self,
        client: Client,
        stage: str,
        task: Callable[..., object],
        shared: object,
        items: Sequence[Item],
        extras: Callable[[Item], tuple[object, ...]],
    ) -> None:
        self._client = client
        self._stage = stage
        self._task = task
        self._shared = shared
        self._items = list(items)
        self._extras = extras
        self._name = f"{stage}-{uuid.uuid4().hex}"
        self._submitted = 0
        self._items_done = 0
        self._seconds_spent = 0.0
        self._pending: dict[Future[Any], Sequence[Item]] = {}
        self._finished: SimpleQueue[tuple[Future[Any], Any]] = SimpleQueue()

    def batches(self) -> Generator[Batch[Item] | None, None, None]:
        """Yield the tasks as they finish, and None every second or so while none does."""
        if not self._items:
            return
        watch = WorkerWatch(self._client)
        shared = self._sent_shared()
        try:
            while self._items_done < len(self._items):
                self._submit(shared, max(1, watch.threads()))
                arrived = self._arrivals()
                if not arrived:
                    yield None
                for future, result in arrived:
                    yield self._batch_of(self._pending.pop(future), result)
        except FrozenSchedulerError:
            self._pending.clear()
            raise
        finally:
            if self._pending:
                with suppress(OSError):
                    answered(self._client, partial(self._client.cancel, list(self._pending)))

    def _sent_shared(self) -> "bytes | Future[Any]":
        pickled = pickle.dumps(self._shared)
        if len(pickled) <= _INLINE_BYTES:
            return bytes(pickled)
        # A task, not scattered data: the scheduler can make it again when the workers that held it die.
        submit = partial(self._client.submit, partial(_unpickled, pickled), key=f"shared-{uuid.uuid4().hex}")
        return answered(self._client, submit)

    def _submit(self, shared: "bytes | Future[Any]", threads: int) -> None:
        # Few tasks at first, until it is known how long an item takes.
        limit = threads * (_TASKS_PER_THREAD if self._items_done else 2)
        seconds_per_item = self._seconds_spent / self._items_done if self._items_done else _TASK_SECONDS
        batches: dict[Any, Sequence[Item]] = {}
        while len(self._pending) + len(batches) < limit and (waiting := len(self._items) - self._submitted):
            end = self._submitted + batch_size(waiting, threads, seconds_per_item)
            batches[self._name, self._submitted] = self._items[self._submitted : end]
            self._submitted = end
        if not batches:
            return
        # As bytes, or the scheduler would spend its time rebuilding the arguments.
        calls = [
            pickle.dumps((self._task, [(item, *self._extras(item)) for item in batch])) for batch in batches.values()
        ]
        run = partial(_run_batch, self._name, _own_version(), isinstance(shared, bytes))
        submit = partial(self._client.map, run, calls, [shared] * len(calls), key=list(batches), pure=False)
        futures = answered(self._client, submit)
        self._pending.update(zip(futures, batches.values(), strict=True))
        for future in futures:
            asyncio.run_coroutine_threadsafe(self._fetch(future), self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    async def _fetch(self, future: "Future[Any]") -> None:
        """On the client's own loop, which joins many fetches into one request, and where none can block the run."""
        try:
            result = await future
        except Exception as error:
            result = error
        self._finished.put((future, result))

    def _arrivals(self) -> "list[tuple[Future[Any], Any]]":
        try:
            first = self._finished.get(timeout=_POLL_SECONDS)
        except Empty:
            return []
        return [first, *(self._finished.get() for _ in range(self._finished.qsize()))]

    def _batch_of(self, items: Sequence[Item], result: Any) -> Batch[Item]:
        if isinstance(result, KilledWorker):
            raise ChildProcessError(
                f"Workers kept dying in the stage {self._stage}, at {items[0]}. They most likely ran out of memory: "
                "give them more, and run the same command to resume."
            )
        if isinstance(result, Exception):
            was_dropped = isinstance(result, FutureCancelledError) and result.reason == "scheduler-connection-lost"
            # A fetch may break before the client has noticed.
            if was_dropped or isinstance(result, CommClosedError) or self._client.status != "running":
                raise lost_scheduler()
            if isinstance(result, FutureCancelledError):
                raise ConnectionError(
                    f"The scheduler dropped the tasks of the stage {self._stage}, as it does when the cluster is "
                    "restarted. Run the same command to resume."
                )
            raise result
        outcomes, seconds = result
        self._items_done += len(items)
        self._seconds_spent += seconds
        return Batch(items, outcomes, seconds)


@cache
def _own_version() -> str:
    return version("roadfield")


def _unpickled(pickled: bytes) -> object:
    return pickle.loads(pickled)


@lru_cache(maxsize=2)
def _shared_of_stage(name: str, pickled: bytes) -> object:
    """Return one object for all of a stage's tasks on this worker, so that what it caches is kept between them."""
    return pickle.loads(pickled)


def _run_batch(name: str, wanted_version: str, is_inline: bool, call: bytes, shared: Any) -> tuple[list[Any], float]:
    worker = get_worker()
    # The preflight has not seen a worker that joined after it.
    if _own_version() != wanted_version:
        raise InputError(
            f"The worker {worker.address} has Roadfield {_own_version()}, but this is {wanted_version}. "
            "Install the same on all."
        )
    # Or the first worker to fit would take nearly all of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    task, arguments = pickle.loads(call)
    if is_inline:
        shared = _shared_of_stage(name, shared)
    started = time.perf_counter()
    with rasters_kept_open():
        outcomes = [task(shared, *each) for each in arguments]
    return outcomes, time.perf_counter() - started
