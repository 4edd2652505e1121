"""A progress bar for each stage, in a terminal or a notebook, and a few plain lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich import progress as bars
from rich.console import Console

from cluster.progress import Observer, Progress

# A stage that ends sooner gets no line.
_NOTABLE_SECONDS = 2
# The wait between two lines of one stage doubles from the first of these to the second.
_FIRST_WAIT_SECONDS = 30
_LONGEST_WAIT_SECONDS = 900


@contextmanager
def shown(wanted: bool) -> Iterator[list[Observer]]:
    """Yield the observers that show progress on standard error, or none if it is not `wanted`."""
    console = Console(stderr=True)
    if not wanted:
        yield []
    elif console.is_terminal or console.is_jupyter:
        columns = (
            "{task.description:<11}",
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            "{task.fields[left]}",
        )
        with bars.Progress(*columns, console=console, refresh_per_second=2) as display:
            yield [_Bars(display)]
    else:
        yield [LogLines(partial(console.print, highlight=False, markup=False, soft_wrap=True))]


class _Bars:
    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._tasks: dict[str, bars.TaskID] = {}

    def __call__(self, progress: Progress) -> None:
        left = f"{_duration(progress.seconds_left)} left" if progress.seconds_left else ""
        if progress.stage not in self._tasks:
            if not progress.total:
                return
            self._tasks[progress.stage] = self._display.add_task(progress.stage, left=left)
        self._display.update(self._tasks[progress.stage], completed=progress.done, total=progress.total, left=left)


class LogLines:
    """Writes a line when a long stage ends, and ever more rarely while it lasts."""

    def __init__(self, write: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> None:
        self._write = write
        self._clock = clock
        self._stage: str | None = None
        self._started_at = 0.0
        self._done_at_start = 0
        self._wait = 0.0
        self._next_line_at = 0.0

    def __call__(self, progress: Progress) -> None:
        now = self._clock()
        if progress.stage != self._stage:
            self._stage = progress.stage
            self._started_at = now
            self._done_at_start = progress.done
            self._wait = _FIRST_WAIT_SECONDS
            self._next_line_at = now + self._wait
        elapsed = now - self._started_at
        if progress.done >= progress.total:
            self._stage = None
            if elapsed >= _NOTABLE_SECONDS:
                count = f"{progress.total:,} " if progress.total > 1 else ""
                self._write(f"{progress.stage}: {count}done in {_duration(elapsed)}")
        elif now >= self._next_line_at:
            self._write(self._pace(progress, elapsed))
            self._wait = min(2 * self._wait, _LONGEST_WAIT_SECONDS)
            self._next_line_at = now + self._wait

    def _pace(self, progress: Progress, elapsed: float) -> str:
        count = f"{progress.stage}: {progress.done:,} of {progress.total:,}"
        per_minute = 60 * (progress.done - self._done_at_start) / elapsed
        if per_minute <= 0:
            return f"{count} after {_duration(elapsed)}"
        left = progress.seconds_left or 60 * (progress.total - progress.done) / per_minute
        return f"{count}, {per_minute:,.{int(per_minute < 10)}f} a minute, {_duration(left)} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
