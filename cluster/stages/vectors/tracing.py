"""From the mask to candidates for new roads: tracing, cleaning, closing gaps and scoring."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.districts import Districts, Excerpt
from cluster.stages.vectors.merging import Merge
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.candidates import CANDIDATES, scored
from roadgraph.changes.added.gaps import closing
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.added.tracing import HALO, Surroundings, trace
from roadgraph.changes.measuring import Scale
from roadgraph.changes.policy import Policy
from roadgraph.changes.rules import Rules, Tracing
from roadgraph.changes.scoring import likely_length, rate_of
from roadgraph.changes.table import ADDED
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import by_block
from tiler.files import Files
from tiler.grid import Window

_BLOCK = 1024


@dataclass(frozen=True)
class Tracer:
    """What the stages for new roads share. It is small, and can be sent to a worker."""

    work: Files
    side: int
    rasters: RasterSource
    frame: MapFrame
    remaining: PartitionedTable
    """The old roads that new ones are traced against."""
    map_length: float | None
    """In road widths, or None if there is no map."""
    rules: Rules
    policy: Policy
    scored_districts: tuple[Window, ...] = ()
    """Those that hold a scored network which is too large for one task."""

    @property
    def tracing(self) -> Tracing:
        return Tracing(self.rules, self.rasters.road_width, self.rasters.scale.typical, self.map_length is not None)

    def cleaned(self, partition: Window) -> Files:
        return self.work / "cleaned" / name_of(partition.aligned(self.side))

    def scored(self, name: str) -> Files:
        """Where the whole parts lie whose candidates are in the file of this name."""
        return self.work / "scored" / name

    def districts(self, stage: str) -> Districts:
        return Districts(self.work, stage, self.map_length is not None)


def find_candidates(partitions: Partitions, shared: Tracer) -> tuple[PartitionedTable, Tracer]:
    """Return the roads of the mask that the old ones do not explain, and `shared` with what they have taught."""
    windows = partitions.imaged(shared.rasters.mosaic.tiling)
    traced = Merge("trace", _trace, _clean, shared, shared.districts("traced")).run(partitions, windows)
    if shared.map_length is None:
        # With no map to show what a road looks like, the traced ones do.
        scale = replace(Scale.of(traced), agreement=None)
        shared = replace(shared, rasters=replace(shared.rasters, scale=scale))
    summaries = Merge("close-gaps", _close_gaps, _score, shared, shared.districts("closed")).run(partitions, windows)
    policy = shared.policy.with_rate(ADDED, rate_of(summaries, shared.map_length or 0.0))
    districts = tuple(shared.districts("scored").listed(summaries))
    return partitions.table(CANDIDATES, summaries), replace(shared, policy=policy, scored_districts=districts)


def _trace(shared: Tracer, partition: Window) -> tuple[Skeleton, Arrays]:
    rasters = shared.rasters.open()
    pieces = []
    for whole_block in (partition & shared.rasters.mosaic.grid.window).blocks(_BLOCK):
        block = whole_block & partition & shared.rasters.mosaic.grid.window
        window = block.grown(HALO)
        if (mask := rasters.mask.read(window)).any():
            [old_roads] = shared.remaining.columns_near(window, "pixels")
            pieces.append(
                trace(mask, Surroundings(window, rasters.log_odds.read(window), old_roads, rasters.road_width), block)
            )
    skeleton = Skeleton.joined(pieces)
    return skeleton, Scale.counts(skeleton.vertices["log_odds"][skeleton.links[:, 0]])


def _clean(shared: Tracer, excerpt: Excerpt, name: str) -> Arrays:
    cleaned = excerpt.own_part(cleaning.without_artefacts(excerpt.skeleton, shared.rules, shared.rasters.road_width))
    starts = cleaned.vertices["pixel"][cleaned.links[:, 0]]
    for partition, links in by_block(starts, shared.rasters.mosaic.grid.window, shared.side).items():
        (shared.cleaned(partition) / name).write(cleaned.with_links(links).to_bytes())
    return {}


def _close_gaps(shared: Tracer, partition: Window) -> tuple[Skeleton, Arrays]:
    tracing = shared.tracing
    extent = shared.rasters.mosaic.grid.window
    known = (partition & extent).grown(closing.halo_of(tracing))
    skeleton = Skeleton.stored_in([shared.cleaned(each) for each in (known & extent).blocks(shared.side)]).within(known)
    old_roads, separated = shared.remaining.columns_near(known, "pixels", "grade_separated")
    rasters = shared.rasters.open()
    return closing.with_gaps_closed(
        skeleton, partition & extent, old_roads, separated.astype(bool), rasters, tracing
    ), {}


def _score(shared: Tracer, excerpt: Excerpt, name: str) -> Arrays:
    skeleton, candidates = scored(excerpt.skeleton, shared.tracing, shared.rasters.observer(), shared.policy)
    if candidates.empty:
        return {}
    summary: Arrays = {}
    if excerpt.is_whole:
        shared.scored(name).write(skeleton.to_bytes())
    else:
        summary = shared.districts("scored").store(excerpt.own_part(skeleton), name)
    own = candidates[excerpt.owns(candidates["id"].to_numpy())]
    rows = own.assign(geometry=shapely.transform(np.array(own["pixels"]), shared.frame.from_image))
    return {**summary, **likely_length(rows), **stored(shared.work, CANDIDATES, name, rows, shared.frame.crs)}
