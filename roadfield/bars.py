"""A progress bar for each stage, in a terminal or a notebook, and plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from cluster.progress import Observer, Progress

_LOG_SECONDS = 30


@contextmanager
def shown(wanted: bool) -> Iterator[list[Observer]]:
    console = Console(stderr=True)
    if not wanted:
        yield []
    elif console.is_terminal or console.is_jupyter:
        columns = "{task.description:<11}", bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
        with bars.Progress(*columns, console=console, refresh_per_second=2) as display:
            yield [_Bars(display)]
    else:
        yield [_Lines(console)]


class _Bars:
    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._tasks: dict[str, bars.TaskID] = {}

    def __call__(self, progress: Progress) -> None:
        if progress.stage not in self._tasks:
            self._tasks[progress.stage] = self._display.add_task(progress.stage)
        self._display.update(self._tasks[progress.stage], completed=progress.done, total=progress.total)


class _Lines:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._printed = time.monotonic()

    def __call__(self, progress: Progress) -> None:
        if progress.done == progress.total > 0 or time.monotonic() - self._printed > _LOG_SECONDS:
            self._console.print(f"{progress.stage:<11} {progress.done}/{progress.total}", highlight=False)
            self._printed = time.monotonic()
