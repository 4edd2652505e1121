"""Running the rehearsal: a few blocks are solved and traced again, with some of their old roads hidden."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import shapely

from cluster.stages.solving import Solver
from cluster.stages.vectors.partitions import Partitions
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays, Bools
from roadgraph.changes import rehearsal
from roadgraph.changes.new_roads import Selection
from roadgraph.changes.rehearsal import Trial
from roadgraph.changes.trust import Rehearsal
from roadgraph.graph.roads import StoredRoads
from roadgraph.labels import hidden_windows, spread_choice
from roadgraph.lines import LinePoints
from roadgraph.tracing import cleaning
from roadgraph.tracing.blocks import HALO, Surroundings, trace
from roadgraph.tracing.gaps import closing
from roadgraph.tracing.skeleton import Skeleton
from tiler.grid import Window

logger = logging.getLogger(__name__)

_BLOCK = 1024
_MOST_BLOCKS = 6
# A shorter map has too little to hide.
_LEAST_MAP_KM = 3.0


@dataclass(frozen=True)
class Rehearsing:
    solver: Solver
    rasters: RasterSource
    staying: StoredRoads
    selection: Selection

    def roads_of(self, block: Window) -> tuple[shapely.Geometry, np.ndarray, Bools, Bools]:
        """Return a block's held-out squares, the old roads around it, which take no side roads, and which to hide."""
        squares = shapely.union_all([square.box for square in hidden_windows(block.aligned(_BLOCK))])
        around = block.grown(closing.halo_of(self.selection.tracing))
        lines, covered, separated = self.staying.table.columns_near(around, "pixels", "covered", "grade_separated")
        hide = rehearsal.to_hide(lines, block, squares, self.rasters.road_width) & ~covered.astype(bool)
        # A road that has no imagery cannot come back.
        samples = LinePoints.along(lines[hide], self.rasters.road_width)
        unseen = np.isnan(self.rasters.open().log_odds.at(samples.points))
        hide[hide] = np.bincount(samples.line, unseen, hide.sum()) == 0
        return squares, lines, separated.astype(bool), hide


def rehearse(partitions: Partitions, shared: Rehearsing) -> tuple[Selection, Rehearsal | None]:
    """Return the selection with the classifier that the rehearsal taught, and its marks. A short map has none."""
    scene = shared.rasters.scene
    lengths: dict[Window, float] = {}
    for small, length in shared.staying.length_by_block(scene.grid.window).items():
        if any(small & each for each in scene.windows):
            block = small.aligned(_BLOCK) & scene.grid.window
            lengths[block] = lengths.get(block, 0.0) + length
    if sum(lengths.values()) * scene.grid.resolution < 1000 * _LEAST_MAP_KM:
        return shared.selection, None
    traced = partitions.each("rehearse", _trace_without_some, shared, spread_choice(lengths, _MOST_BLOCKS))
    selection, marks = partitions.once("rehearse", _mark, (shared, traced))
    logger.info("The rehearsal gave %s", marks)
    return selection, marks


def _trace_without_some(shared: Rehearsing, block: Window) -> Arrays:
    _, lines, separated, hide = shared.roads_of(block)
    if not hide.any():
        return {}
    tracing = shared.selection.tracing
    rasters = shared.rasters.open()
    shown = lines[~hide]
    window = block.grown(HALO) & shared.rasters.scene.grid.window
    log_odds = rasters.log_odds.read(block.grown(HALO))
    mask = np.zeros(log_odds.shape, bool)
    mask[window.within(block.grown(HALO))] = shared.solver.mask(window, shown)
    around = Surroundings(block.grown(HALO), log_odds, shown, tracing.road_width)
    skeleton = Skeleton.joined([trace(mask & np.isfinite(log_odds), around, block)])
    skeleton = cleaning.without_artefacts(skeleton, tracing.rules, tracing.road_width)
    skeleton = closing.with_gaps_closed(skeleton, block, shown, separated[~hide], rasters, tracing)
    return {"vertices": skeleton.vertices, "links": skeleton.links}


def _mark(both: tuple[Rehearsing, dict[Window, Arrays]]) -> tuple[Selection, Rehearsal]:
    shared, traced = both
    trials = []
    for block, arrays in traced.items():
        if arrays:
            squares, lines, _, hide = shared.roads_of(block)
            trials.append(Trial(block, squares, lines[hide], lines[~hide], Skeleton(**arrays)))
    selection = replace(shared.selection, classifier=rehearsal.fit_additions(trials, shared.selection))
    return selection, rehearsal.rehearsed(trials, selection, shared.rasters.scene.grid.resolution)
