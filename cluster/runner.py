"""Running a stage's tasks a bounded number at a time, so that the graph stays small for a scene of any size."""

import ctypes
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, get_worker
from distributed.protocol import pickle

from cluster.progress import Observer, Progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_TASKS_PER_THREAD = 3
_POLL_SECONDS = 1.0


class Runner:
    def __init__(
        self, client: Client | None, observers: Sequence[Observer] = (), cancelled: Event | None = None
    ) -> None:
        self.client = client
        self.observers = list(observers)
        self.seconds: dict[str, float] = defaultdict(float)
        self._cancelled = cancelled or Event()

    def map(
        self,
        stage: str,
        task: Callable[..., Outcome],
        shared: object,
        items: Sequence[Item],
        extras: Callable[[Item], tuple[object, ...]] = lambda item: (),
        already_done: int = 0,
    ) -> Generator[tuple[Item, Outcome], None, None]:
        """`task(shared, item, *extras(item))` for each item, as they finish. `shared` travels once to each worker."""
        started = time.monotonic()
        done = 0

        def report() -> None:
            left = (time.monotonic() - started) / done * (len(items) - done) if done else None
            self._report(Progress(stage, already_done + done, already_done + len(items), left))

        report()
        calls = ((item, partial(_call, task, (item, *extras(item)))) for item in items)
        in_process = ((item, call(shared)) for item, call in calls)
        for finished in self._on_cluster(self.client, stage, shared, calls) if self.client else in_process:
            if finished:
                done += 1
                yield finished
            report()
        self._finish(stage, started)

    @contextmanager
    def here(self, stage: str) -> Iterator[None]:
        """A stage that the client does itself."""
        started = time.monotonic()
        self._report(Progress(stage, 0, 1))
        yield
        self._report(Progress(stage, 1, 1, 0))
        self._finish(stage, started)

    def _finish(self, stage: str, started: float) -> None:
        # glibc keeps what a stage has freed, and the next stage's large arrays would come on top of it.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)
        self.seconds[stage] += time.monotonic() - started

    def _report(self, progress: Progress) -> None:
        if self._cancelled.is_set():
            raise CancelledError("The run was cancelled. The same call resumes it.")
        for observer in self.observers:
            observer(progress)

    def _on_cluster(
        self, client: Client, stage: str, shared: object, calls: Iterator[tuple[Item, Callable[[object], Any]]]
    ) -> Iterator[tuple[Item, Any] | None]:
        """Yields None now and then while it waits."""
        # A task, not scattered data: the scheduler can make it again when the workers that held it die.
        common = client.submit(partial(_identity, shared), key=f"shared-{uuid.uuid4().hex}")
        pending: dict[Future[Any], Item] = {}
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        window = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
        try:
            while True:
                while len(pending) < window and (entry := next(calls, None)):
                    # As bytes, or the scheduler would spend its time rebuilding the task's geometries.
                    call = partial(_in_worker, pickle.dumps(entry[1]))
                    future = client.submit(call, common, key=f"{stage}-{uuid.uuid4().hex}")
                    pending[future] = entry[0]
                    future.add_done_callback(finished.put)
                if not pending:
                    return
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except Empty:
                    window = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
                    yield None
                else:
                    yield pending[future], _result_of(future, stage, pending.pop(future))
        finally:
            if pending and client.status == "running":
                client.cancel(list(pending))


def _result_of(future: "Future[Outcome]", stage: str, item: object) -> Outcome:
    try:
        return future.result()
    except KilledWorker:
        raise ChildProcessError(
            f"Workers kept dying in the stage {stage}, at {item}. They most likely ran out of memory: give them more, "
            "and run the same command to resume."
        ) from None


def _identity(value: object) -> object:
    return value


def _call(task: Callable[..., Outcome], arguments: tuple[object, ...], shared: object) -> Outcome:
    return task(shared, *arguments)


def _in_worker(call: bytes, shared: object) -> Any:
    # Read when JAX starts. Left alone, every worker would start a thread for each of the machine's cores.
    os.environ.setdefault("PJRT_NPROC", str(get_worker().state.nthreads))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return pickle.loads(call)(shared)
