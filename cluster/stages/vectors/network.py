"""Reading the old map once, into the tables `features`, `edges` and `nodes`, and its context into `context`."""

import logging
import warnings
from collections.abc import Iterable
from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely

from cluster.job import Job
from cluster.runs.journal import Journal, name_of
from cluster.stages.vectors.partitions import Partitions, partitions_of, stored
from energies.arrays import Arrays, Floats
from roadgraph.graph.noding import EDGES, NODES, noded
from roadgraph.graph.placing import LINES, MapFrame, placed_context, placed_lines
from roadgraph.graph.roads import CONTEXT, StoredContext, StoredRoads, lengths_by_block, store_lengths
from roadgraph.graph.tables import PartitionedTable
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.source import MapSource
from tiler.files import Files
from tiler.grid import Window
from tiler.registration import Registration

logger = logging.getLogger(__name__)

# In road widths: a line that stops this short of another one ends on it.
_SNAP = 0.1
# A batch of features may lie all over a country. Its lines are filed in squares of this many partitions a side.
_FILED_TOGETHER = 4


@dataclass(frozen=True)
class OldNetwork:
    """The stored map. It is small, and can be sent to a worker."""

    files: Files
    """Holds a folder for each table."""
    features: FeatureStore
    edges: PartitionedTable
    """Their `pixels` are where the map puts them, before registration."""
    lines: PartitionedTable
    """Each single line of the features, roads or not."""

    @property
    def roads(self) -> StoredRoads:
        """The edges that an image can show."""
        return StoredRoads(self.edges, self.files / "lengths.npy")


@dataclass(frozen=True)
class _Placing:
    work: Files
    features: FeatureStore
    frame: MapFrame
    imaged: tuple[Window, ...]
    class_field: str | None
    side: int


@dataclass(frozen=True)
class _Noding:
    work: Files
    lines: PartitionedTable
    frame: MapFrame
    snap: float


def store_network(partitions: Partitions, job: Job, source: MapSource) -> OldNetwork:
    """Store the map in `partitions.work`, or finish what an earlier attempt began there."""
    work = partitions.work
    with partitions.runner.here("read-map"):
        features = _stored_features(work, source)

    frame = MapFrame(job.scene.grid, features.crs, Registration.none())
    placing = _Placing(work, features, frame, job.scene.windows, job.settings.class_field, partitions.side)
    rows = (Window(start, 0, stop, 1) for start, stop in pairwise(features.starts.tolist()))
    placed = partitions.each("place", _place, placing, rows).values()
    windows = {Window(*partition) for summary in placed for partition in summary["windows"].tolist()}

    noding = _Noding(work, partitions.table(LINES, placed), frame, _SNAP * job.road_pixels)
    summaries = partitions.each("node", _node, noding, windows).values()
    store_lengths(work / "lengths.npy", np.concatenate([np.empty((0, 3)), *(each["lengths"] for each in summaries)]))
    logger.info("Cut the roads near the imagery into %d edges", sum(int(each["edges"]) for each in summaries))
    return OldNetwork(work, features, partitions.table(EDGES, summaries), noding.lines)


def _stored_features(work: Files, source: MapSource) -> FeatureStore:
    def write() -> Arrays:
        FeatureStore.write(work / "features", source)
        return {}

    journal, whole = Journal(work, "read-map"), Window(0, 0, 1, 1)
    if not journal.is_intact(whole):
        journal.run(whole, write)
    return replace(FeatureStore.open(work / "features"), name=source.name)


def store_context(partitions: Partitions, job: Job, network: OldNetwork | None) -> StoredContext:
    """Store what `--context` and an OpenStreetMap extract hold near the imagery, a batch at a time."""
    summaries = []
    count = 0
    for number, batch in enumerate(placed_context(job.context_batches(), job.scene.grid, job.scene.windows)):
        rows = pd.DataFrame(
            {
                "id": count + np.arange(len(batch.kinds)),
                "kind": batch.kinds,
                "level": batch.levels,
                "pixels": batch.shapes,
            }
        )
        count += len(rows)
        for square, filed in _by_square(rows, shapely.bounds(batch.shapes)[:, :2], partitions.side):
            summaries.append(stored(partitions.work, CONTEXT, f"{square}-{number}", filed))
    if job.context and not count:
        names = ", ".join(source.name for source in job.context)
        warnings.warn(f"Nothing of {names} lies on the imagery. Check its CRS and its extent.", stacklevel=2)
    logger.info("Stored %d buildings, waters, paths and railways", count)
    return StoredContext(partitions.table(CONTEXT, summaries), network.lines if network else None)


def _by_square(rows: pd.DataFrame, places: Floats, side: int) -> Iterable[tuple[str, pd.DataFrame]]:
    squares = [name_of(square) for square in partitions_of(places, _FILED_TOGETHER * side)]
    return iter(rows.groupby(np.array(squares, str)))


def _place(shared: _Placing, rows: Window) -> Arrays:
    """Store the lines of these rows of the features, and return the partitions in which roads start."""
    part = int(np.searchsorted(shared.features.starts, rows.top))
    lines = placed_lines(shared.features.read(part), shared.frame, shared.imaged, shared.class_field)
    starts = _starts(lines)
    windows = set(partitions_of(starts[lines["is_road"].to_numpy(bool)], shared.side))
    summary = {"windows": np.array([astuple(partition) for partition in sorted(windows)], int).reshape(-1, 4)}
    for square, filed in _by_square(lines, starts, shared.side):
        summary |= stored(shared.work, LINES, f"{square}-{part}", filed, shared.frame.crs)
    return summary


def _node(shared: _Noding, partition: Window) -> Arrays:
    """Store the edges and the nodes of the roads that start in `partition`."""
    touching = shared.lines.near(partition)
    own = touching[partition.holds(_starts(touching)) & touching["is_road"]]
    lines = shared.lines.near(own["pixels"].to_numpy(), 2 * shared.snap)
    edges, nodes = noded(lines, lines["id"].isin(own["id"]).to_numpy(), shared.frame.precision, shared.snap)
    stored(shared.work, NODES, name_of(partition), nodes, shared.frame.crs)
    return {
        "edges": np.array(len(edges)),
        "lengths": lengths_by_block(edges["pixels"].to_numpy()[edges["concealed"] == ""], shared.frame.grid.window),
        **stored(shared.work, EDGES, name_of(partition), edges, shared.frame.crs),
    }


def _starts(lines: pd.DataFrame) -> Floats:
    return np.asarray(shapely.get_coordinates(shapely.get_point(lines["pixels"].to_numpy(), 0)))
