"""From the mask to proposed roads: tracing, cleaning, closing gaps and selecting."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.merging import Merge, read_skeletons
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays
from roadgraph.changes.new_roads import Selection, proposed_roads
from roadgraph.decisions.fitting import typical_of
from roadgraph.graph.routes import LONGEST_WAY_ROUND
from roadgraph.graph.tables import PartitionedTable, with_geometry
from roadgraph.lines import by_block
from roadgraph.tracing import cleaning
from roadgraph.tracing.blocks import HALO, Surroundings, trace
from roadgraph.tracing.gaps import closing
from roadgraph.tracing.skeleton import Skeleton
from tiler.files import Files
from tiler.grid import Window

_BLOCK = 1024
# The log-odds at which the traced pixels are counted.
_LEVELS = np.arange(0, 12.1, 1 / 16)


@dataclass(frozen=True)
class _Shared:
    work: Files
    side: int
    rasters: RasterSource
    staying: PartitionedTable
    selection: Selection

    def cleaned(self, cell: Window) -> Files:
        return self.work / "cleaned" / name_of(cell.aligned(self.side))


def propose(
    partitions: Partitions, rasters: RasterSource, staying: PartitionedTable, selection: Selection
) -> PartitionedTable:
    """Return the roads of the mask that the `staying` old roads do not explain, as rows of `proposed_roads`."""
    cells = partitions.imaged(rasters.mosaic.tiling)
    shared = _Shared(partitions.work, partitions.side, rasters, staying, selection)
    traced = Merge("trace", _trace, _clean, shared).run(partitions, cells)
    if not selection.tracing.has_map:
        # With no map to show what a road looks like, the traced ones do.
        counts = sum((each["levels"] for each in traced if "levels" in each), np.zeros(len(_LEVELS), int))
        tracing = replace(selection.tracing, typical=typical_of(_LEVELS, counts))
        shared = replace(shared, selection=replace(selection, tracing=tracing))
    return partitions.table("proposed", Merge("close-gaps", _close_gaps, _select, shared).run(partitions, cells))


def _trace(shared: _Shared, cell: Window) -> tuple[Skeleton, Arrays]:
    rasters = shared.rasters.open()
    pieces = []
    for whole_block in (cell & shared.rasters.mosaic.grid.window).blocks(_BLOCK):
        block = whole_block & cell & shared.rasters.mosaic.grid.window
        window = block.grown(HALO)
        if (mask := rasters.mask.read(window)).any():
            [old_roads] = shared.staying.columns_near(window, "pixels")
            pieces.append(
                trace(mask, Surroundings(window, rasters.log_odds.read(window), old_roads, rasters.road_width), block)
            )
    skeleton = Skeleton.joined(pieces)
    levels = np.searchsorted(_LEVELS, skeleton.vertices["log_odds"][skeleton.links[:, 0]])
    return skeleton, {"levels": np.bincount(levels, minlength=len(_LEVELS))}


def _clean(shared: _Shared, parts: Skeleton, name: str) -> Arrays:
    tracing = shared.selection.tracing
    cleaned = cleaning.without_artefacts(parts, tracing.rules, tracing.road_width)
    starts = cleaned.vertices["pixel"][cleaned.links[:, 0]]
    for cell, links in by_block(starts, shared.rasters.mosaic.grid.window, shared.side).items():
        (shared.cleaned(cell) / name).write(cleaned.with_links(links).to_bytes())
    return {}


def _close_gaps(shared: _Shared, cell: Window) -> tuple[Skeleton, Arrays]:
    tracing = shared.selection.tracing
    extent = shared.rasters.mosaic.grid.window
    known = (cell & extent).grown(closing.halo_of(tracing))
    skeleton = read_skeletons([shared.cleaned(each) for each in (known & extent).blocks(shared.side)]).within(known)
    old_roads, separated = shared.staying.columns_near(known, "pixels", "grade_separated")
    rasters = shared.rasters.open()
    return closing.with_gaps_closed(skeleton, cell & extent, old_roads, separated.astype(bool), rasters, tracing), {}


def _select(shared: _Shared, parts: Skeleton, name: str) -> Arrays:
    bounds = shapely.multipoints(parts.points[parts.chains.ends.ravel()]).bounds
    reach = int(LONGEST_WAY_ROUND * shared.selection.tracing.road_width)
    [old_roads] = shared.staying.columns_near(Window.around(*bounds).grown(reach), "pixels")
    return stored(
        shared.work, "proposed", name, with_geometry(proposed_roads(parts, old_roads, shared.selection), None)
    )
