"""Giving a task whole connected parts of a skeleton, however many partitions they cross.

Each partition settles the parts that lie inside it, and passes on the rest. Squares of four by four then do the same
with what was passed on, and so up a tree until nothing is left.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from cluster.runs.journal import name_of
from cluster.stages.vectors.partitions import Partitions, Shared
from energies.arrays import Arrays
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.lines import by_block
from tiler.files import Files
from tiler.grid import Window

_FAN_IN = 4
_EVERYWHERE = Window(-(2**30), -(2**30), 2**30, 2**30)


@dataclass(frozen=True)
class Merge(Generic[Shared]):
    stage: str
    links_of: Callable[[Shared, Window], tuple[Skeleton, Arrays]]
    """Makes the links that one partition owns, and a summary of them."""
    settle: Callable[[Shared, Skeleton, str], Arrays]
    """Takes some whole parts and a name for the files that it writes, and returns a summary to be added up."""
    shared: Shared

    def run(self, partitions: Partitions, windows: Sequence[Window]) -> list[Arrays]:
        """Return the summaries of all tasks."""
        files = partitions.work / "unsettled" / self.stage
        summaries: list[Arrays] = []
        side = partitions.side
        level = 0
        while windows:
            shared = _Level(self, files, partitions.side, level, is_last=len(windows) == 1)
            found = partitions.each(self.stage, _settle_partition, shared, windows, level)
            summaries += found.values()
            side *= _FAN_IN
            level += 1
            windows = sorted({partition.aligned(side) for partition, summary in found.items() if summary["unsettled"]})
        return summaries


@dataclass(frozen=True)
class _Level:
    merge: Merge[Any]
    files: Files
    base_side: int
    number: int
    is_last: bool

    def unsettled(self, partition: Window, level: int) -> Files:
        return (
            self.files
            / str(level)
            / name_of(partition.aligned(self.base_side * _FAN_IN ** (level + 1)))
            / name_of(partition)
        )


def _settle_partition(level: _Level, partition: Window) -> Arrays:
    merge = level.merge
    summary: Arrays = {}
    if level.number:
        skeleton = read_skeletons([level.files / str(level.number - 1) / name_of(partition)])
    else:
        skeleton, summary = merge.links_of(merge.shared, partition)
    # A neighbour's link ends at most one pixel inside the partition.
    whole, rest = skeleton.split(_EVERYWHERE if level.is_last else partition.grown(-1))
    summary = {**summary, "unsettled": np.array(len(rest.links))}
    if len(rest.links):
        level.unsettled(partition, level.number).write(rest.to_bytes())
    for number, parts in enumerate(_neighbouring_parts(whole, level.base_side)):
        for name, value in merge.settle(merge.shared, parts, f"{name_of(partition)}-{number}").items():
            summary[name] = summary.get(name, 0) + value
    return summary


def read_skeletons(folders: Sequence[Files]) -> Skeleton:
    """Return all skeletons that are stored in these folders, joined."""
    files = (folder / name for folder in folders for name in folder.names() if not name.startswith("."))
    return Skeleton.joined([Skeleton.from_bytes(file.read()) for file in files])


def _neighbouring_parts(skeleton: Skeleton, side: int) -> Iterator[Skeleton]:
    """Whole parts, grouped by the partition of their first pixel, so that each group needs few of the old roads."""
    if not len(skeleton.links):
        return
    first_vertex = np.unique(skeleton.parts, return_index=True)[1]
    places = skeleton.vertices["pixel"][first_vertex][skeleton.parts[skeleton.links[:, 0]]]
    for links in by_block(places, _EVERYWHERE, side).values():
        yield skeleton.with_links(links)
