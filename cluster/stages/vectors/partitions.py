"""Running a task once for each partition, and never again for one that is finished."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cluster.runner import Runner, verified
from cluster.runs.journal import Journal
from energies.arrays import Arrays, Floats, part_of
from roadgraph.graph.tables import PartitionedTable, Table
from tiler.files import Files
from tiler.grid import Tiling, Window

Shared = TypeVar("Shared")
Outcome = TypeVar("Outcome")

_SIDES = (256, 4096)


def partition_side(tile: int) -> int:
    """Return the side, in pixels, of the partitions of a run with tiles of this side."""
    return int(np.clip(2 * tile, *_SIDES))


def partitions_of(points: Floats, side: int) -> list[Window]:
    """Return the square of the lattice that holds each point."""
    corners = (np.floor(points / side) * side).astype(int).tolist()
    return [Window(top, left, top + side, left + side) for left, top in corners]


def stored(work: Files, table: Table, file: str, rows: pd.DataFrame, crs: str | None = None) -> dict[str, np.ndarray]:
    """Write one file of a table, and return the entry of the task's summary by which `Partitions.table` finds it."""
    return {f"bounds.{table.name}.{file}": table.write(work, file, rows, crs)}


@dataclass(frozen=True)
class Partitions:
    """The squares of `side` pixels, on a lattice that starts at the grid's corner and goes on beyond the grid."""

    runner: Runner
    work: Files
    """Where the stages keep their tables and their journals."""
    side: int

    def imaged(self, tiling: Tiling) -> list[Window]:
        """Return the partitions that have imagery."""
        return [partition.aligned(self.side) for partition in replace(tiling, size=self.side).tiles()]

    def each(
        self,
        stage: str,
        task: Callable[[Shared, Window], Arrays],
        shared: Shared,
        windows: Iterable[Window],
        level: int = 0,
    ) -> dict[Window, Arrays]:
        """Return `task(shared, partition)` for each, from the journal where an earlier attempt finished it.

        A task stores its rows in files, and returns only a small summary. `level` tells a stage's rounds apart.
        """
        windows = sorted(windows)
        journal = Journal(self.work, f"{stage}-{level}")
        finished = verified(self.runner, Journal.is_intact, journal, journal.finished())
        todo = [partition for partition in windows if partition not in finished]
        done = len(windows) - len(todo)
        fresh = dict(self.runner.map(stage, partial(_recorded, task), (shared, journal), todo, already_done=done))
        return {
            partition: fresh[partition] if partition in fresh else journal.recall(partition) for partition in windows
        }

    def once(self, stage: str, task: Callable[[Shared], Outcome], shared: Shared) -> Outcome:
        """Return `task(shared)` from a worker, which spares the client its memory and its time."""
        [(_, outcome)] = self.runner.map(stage, partial(_alone, task), shared, [stage])
        return outcome

    def table(self, table: Table, summaries: Iterable[Arrays]) -> PartitionedTable:
        """Return the table whose files the tasks with these `summaries` wrote."""
        parts = (part_of(summary, f"bounds.{table.name}") for summary in summaries)
        return PartitionedTable.of(table, self.work, {file: bounds for part in parts for file, bounds in part.items()})


def _recorded(task: Callable[[Any, Window], Arrays], shared: tuple[object, Journal], partition: Window) -> Arrays:
    return shared[1].run(partition, partial(task, shared[0], partition))


def _alone(task: Callable[[Any], Outcome], shared: object, _: str) -> Outcome:
    return task(shared)
