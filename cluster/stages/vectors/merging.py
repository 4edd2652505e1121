"""Giving a task whole connected parts of a skeleton, however many partitions they cross.

Each partition settles the parts that lie inside it, and passes on the rest. Squares of four by four then do the same
with what was passed on, and so up a tree until nothing is left. A part that proves too large for one task leaves the
tree, and is settled last, district by district.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from cluster.runs.journal import name_of
from cluster.stages.vectors import districts
from cluster.stages.vectors.districts import EVERYWHERE, Districts, Excerpt
from cluster.stages.vectors.partitions import Partitions, Shared
from energies.arrays import Arrays, Bools
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.lines import by_block
from tiler.files import Files
from tiler.grid import Window

_FAN_IN = 4
DISTRICT = "district"
"""Begins the name for the files of a task that has no whole parts."""


@dataclass(frozen=True)
class Merge(Generic[Shared]):
    stage: str
    links_of: Callable[[Shared, Window], tuple[Skeleton, Arrays]]
    """Makes the links that one partition owns, and a summary of them."""
    settle: Callable[[Shared, Excerpt, str], Arrays]
    """Takes whole parts or a district, and a name for the files that it writes. Its summary is to be added up."""
    shared: Shared
    too_large: Districts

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
        if large := self.too_large.listed(summaries):
            summaries += partitions.each(self.stage, _settle_district, self, large, level).values()
        return summaries


@dataclass(frozen=True)
class _Level:
    merge: Merge[Any]
    files: Files
    base_side: int
    number: int
    is_last: bool

    def pass_on(self, kind: str, partition: Window, skeleton: Skeleton) -> None:
        if len(skeleton.links):
            parent = partition.aligned(self.base_side * _FAN_IN ** (self.number + 1))
            (self.files / f"{kind}-{self.number}" / name_of(parent) / name_of(partition)).write(skeleton.to_bytes())

    def received(self, kind: str, partition: Window) -> Skeleton:
        return Skeleton.stored_in([self.files / f"{kind}-{self.number - 1}" / name_of(partition)])


def _settle_partition(level: _Level, partition: Window) -> Arrays:
    merge = level.merge
    summary: Arrays = {}
    if level.number:
        rims = level.received("rims", partition)
        skeleton = Skeleton.joined([level.received("parts", partition), rims])
    else:
        rims = Skeleton.joined([])
        skeleton, summary = merge.links_of(merge.shared, partition)
    # A neighbour's link ends at most one pixel inside the partition.
    inner = EVERYWHERE if level.is_last else partition.grown(-1)
    if (is_large := _too_large(skeleton, rims)).any():
        large, skeleton = skeleton.with_links(is_large), skeleton.with_links(~is_large)
        summary = {**summary, **merge.too_large.store(large, name_of(partition))}
        # Only the links on the partition's rim go on, to tell the parts beyond it what they belong to.
        rims = large.with_links(np.asarray(~inner.holds(large.vertices["pixel"])[large.links].all(axis=1)))
    whole, rest = skeleton.split(inner)
    level.pass_on("parts", partition, rest)
    level.pass_on("rims", partition, rims)
    summary = {**summary, "unsettled": np.array(len(rest.links) + len(rims.links))}
    for number, parts in enumerate(_neighbouring_parts(whole, level.base_side)):
        for name, value in merge.settle(merge.shared, Excerpt(parts), f"{name_of(partition)}-{number}").items():
            summary[name] = summary.get(name, 0) + value
    return summary


def _settle_district(merge: Merge[Any], district: Window) -> Arrays:
    return merge.settle(merge.shared, merge.too_large.excerpt(district), f"{DISTRICT}-{name_of(district)}")


def _too_large(skeleton: Skeleton, rims: Skeleton) -> Bools:
    """The links of each part that has too many, or that has one of the `rims` of such a part."""
    part = skeleton.parts[skeleton.links[:, 0]]
    is_large = np.bincount(part) > districts.MOST_LINKS
    if len(rims.links):
        is_large[part[np.isin(skeleton.step_ids(skeleton.links), rims.step_ids(rims.links))]] = True
    return np.asarray(is_large[part])


def _neighbouring_parts(skeleton: Skeleton, side: int) -> Iterator[Skeleton]:
    """Whole parts, grouped by the partition of their first pixel, so that each group needs few of the old roads."""
    if not len(skeleton.links):
        return
    first_vertex = np.unique(skeleton.parts, return_index=True)[1]
    places = skeleton.vertices["pixel"][first_vertex][skeleton.parts[skeleton.links[:, 0]]]
    for links in by_block(places, EVERYWHERE, side).values():
        yield skeleton.with_links(links)
