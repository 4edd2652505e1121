"""Running the rehearsal: a few blocks are solved and traced again, with some of their old roads hidden."""

import logging
from dataclasses import dataclass

import numpy as np
import shapely

from cluster.stages.solving import Solver
from cluster.stages.vectors.partitions import Partitions
from cluster.stages.vectors.tracing import Tracer
from energies.arrays import Arrays, Bools
from roadgraph.changes import rehearsal
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.gaps import closing
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.added.tracing import HALO, Surroundings, trace
from roadgraph.changes.rehearsal import Trial
from roadgraph.changes.trust import Rehearsal
from roadgraph.graph.roads import StoredRoads
from roadgraph.labels import scoring_pixels, spread_choice, squares_of
from roadgraph.lines import LinePoints
from tiler.grid import Window

logger = logging.getLogger(__name__)

_BLOCK = 1024
_MOST_BLOCKS = 6
# A shorter map has too little to hide.
_LEAST_MAP_KM = 3.0


@dataclass(frozen=True)
class Rehearsing:
    solver: Solver
    roads: StoredRoads
    tracer: Tracer

    def roads_of(self, block: Window) -> tuple[shapely.Geometry, np.ndarray, Bools, Bools]:
        """Return a block's held-out squares, the old roads around it, which take no side roads, and which to hide."""
        squares = shapely.union_all([square.box for square in squares_of(scoring_pixels, block.aligned(_BLOCK))])
        around = block.grown(closing.halo_of(self.tracer.tracing))
        lines, concealed, separated = self.roads.table.columns_near(around, "pixels", "concealed", "grade_separated")
        hide = rehearsal.to_hide(lines, block, squares, self.tracer.rasters.road_width) & (concealed == "")
        # A road that has no imagery cannot come back.
        samples = LinePoints.along(lines[hide], self.tracer.rasters.road_width)
        unseen = np.isnan(self.tracer.rasters.open().log_odds.at(samples.points))
        hide[hide] = np.bincount(samples.line, unseen, hide.sum()) == 0
        return squares, lines, separated.astype(bool), hide


def rehearse(partitions: Partitions, shared: Rehearsing) -> Rehearsal | None:
    """Return the marks. They tune nothing, so they are a fair test. A short map has none."""
    scene = shared.tracer.rasters.scene
    lengths: dict[Window, float] = {}
    for small, length in shared.roads.length_by_block(scene.grid.window).items():
        if any(small & each for each in scene.windows):
            block = small.aligned(_BLOCK) & scene.grid.window
            lengths[block] = lengths.get(block, 0.0) + length
    if sum(lengths.values()) * scene.grid.resolution < 1000 * _LEAST_MAP_KM:
        return None
    trials = partitions.each("rehearse", _try_without_some, shared, spread_choice(lengths, _MOST_BLOCKS)).values()
    sums = (trial["sums"] for trial in trials if "sums" in trial)
    marks = rehearsal.rehearsed(sums, shared.tracer.policy, scene.grid.resolution)
    logger.info("The rehearsal gave %s", marks)
    return marks


def _try_without_some(shared: Rehearsing, block: Window) -> Arrays:
    squares, lines, separated, hide = shared.roads_of(block)
    if not hide.any():
        return {}
    tracing = shared.tracer.tracing
    observer = shared.tracer.rasters.observer()
    rasters = observer.rasters
    shown = lines[~hide]
    window = block.grown(HALO) & shared.tracer.rasters.scene.grid.window
    log_odds = rasters.log_odds.read(block.grown(HALO))
    mask = np.zeros(log_odds.shape, bool)
    mask[window.within(block.grown(HALO))] = shared.solver.mask(window, shown)
    around = Surroundings(block.grown(HALO), log_odds, shown, tracing.road_width)
    skeleton = Skeleton.joined([trace(mask & np.isfinite(log_odds), around, block)])
    skeleton = cleaning.without_artefacts(skeleton, tracing.rules, tracing.road_width)
    skeleton = closing.with_gaps_closed(skeleton, block, shown, separated[~hide], rasters, tracing)
    trial = Trial(block, squares, lines[hide], shown, skeleton)
    resolution = shared.tracer.frame.grid.resolution
    return {"sums": rehearsal.marked(trial, tracing, observer, shared.tracer.policy, resolution)}
