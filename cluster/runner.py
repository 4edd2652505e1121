"""Running a stage's items, on a Dask cluster or in this process, and reporting its progress and its cost."""

import ctypes
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from typing import TypeVar

from distributed import Client

from cluster.dispatch import Batch, Dispatch
from cluster.progress import Observer, Progress
from tiler.grid import Window
from tiler.scenes.reading.access import rasters_kept_open

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass
class Work:
    """What a stage gave the workers."""

    items: int = 0
    tasks: int = 0
    """Dask tasks. One may hold several items."""
    seconds: float = 0.0
    """That the tasks ran for, added up over all workers."""


class Runner:
    """Runs the stages of one run.

    Attributes:
        client: The cluster, or None to work in this process.
        observers: Each is called with the progress after every item.
        seconds: The wall-clock time of each stage so far.
        work: What each stage has given the workers so far.
    """

    def __init__(
        self, client: Client | None, observers: Sequence[Observer] = (), cancelled: Event | None = None
    ) -> None:
        self.client = client
        self.observers = list(observers)
        self.seconds: dict[str, float] = defaultdict(float)
        self.work: dict[str, Work] = defaultdict(Work)
        self._cancelled = cancelled or Event()

    def map(
        self,
        stage: str,
        task: Callable[..., Outcome],
        shared: object,
        items: Sequence[Item],
        extras: Callable[[Item], tuple[object, ...]] = lambda item: (),
        already_done: int = 0,
        shown_as: Callable[[Progress], Progress] = lambda progress: progress,
    ) -> Generator[tuple[Item, Outcome], None, None]:
        """Yield each item with the outcome of `task(shared, item, *extras(item))`, in the order that they finish.

        A task may run twice, if its worker dies. `shared` is unpickled once on each worker, and `extras` is called
        only when an item's turn comes. `already_done` counts items that an earlier attempt finished. `shown_as`
        rewrites the progress for the observers, so that several calls can show as one stage.
        """
        started = time.monotonic()
        done = 0

        def report() -> None:
            left = (time.monotonic() - started) / done * (len(items) - done) if done else None
            self._report(shown_as(Progress(stage, already_done + done, already_done + len(items), left)))

        report()
        if self.client:
            batches = Dispatch(self.client, stage, task, shared, items, extras).batches()
        else:
            batches = _in_this_process(task, shared, items, extras)
        try:
            for batch in batches:
                if batch:
                    self._count(stage, batch)
                    done += len(batch.items)
                    yield from zip(batch.items, batch.outcomes, strict=True)
                report()
        finally:
            # Withdraws the tasks that are still waiting, when the run is stopped.
            batches.close()
        self._finish(stage, started)

    @contextmanager
    def here(self, stage: str) -> Iterator[None]:
        """Time and report a stage that the client does itself."""
        started = time.monotonic()
        self._report(Progress(stage, 0, 1))
        yield
        self._report(Progress(stage, 1, 1, 0))
        self._finish(stage, started)

    def _count(self, stage: str, batch: Batch[Item]) -> None:
        work = self.work[stage]
        work.items += len(batch.items)
        work.tasks += 1
        work.seconds += batch.seconds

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


def verified(runner: Runner, is_intact: Callable[..., bool], shared: object, finished: set[Window]) -> set[Window]:
    """Return those of an earlier attempt's tiles of which `is_intact(shared, tile)` holds."""
    checked = runner.map("verify", is_intact, shared, sorted(finished)) if finished else ()
    return {tile for tile, is_whole in checked if is_whole}


def _in_this_process(
    task: Callable[..., object], shared: object, items: Sequence[Item], extras: Callable[[Item], tuple[object, ...]]
) -> Generator[Batch[Item] | None, None, None]:
    for item in items:
        started = time.perf_counter()
        with rasters_kept_open():
            outcome = task(shared, item, *extras(item))
        yield Batch([item], [outcome], time.perf_counter() - started)
