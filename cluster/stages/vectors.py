"""From the mask to centrelines. Workers trace and bridge; the client only ever holds lines."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from cluster.runner import Runner
from cluster.stages.comparing import read_along
from cluster.stages.probability import read_log_odds
from energies.arrays import Bools, Floats
from roadgraph.lines import LineIndex, by_block
from roadgraph.topology import Topology
from roadgraph.tracing import cleaning, gap_paths, outlines
from roadgraph.tracing.blocks import HALO, Surroundings, trace
from roadgraph.tracing.centrelines import Centreline, centrelines
from roadgraph.tracing.overpasses import passed_over
from roadgraph.tracing.rules import Rules
from roadgraph.tracing.skeleton import Skeleton
from roadgraph.tracing.straight_gaps import Gaps, continued
from tiler.grid import Window
from tiler.mosaic import Mosaic

_LEAST_TYPICAL = 0.1


@dataclass(frozen=True)
class _Shared:
    mosaic: Mosaic
    rules: Rules
    road_width: float

    def around(self, window: Window, roads: np.ndarray) -> Surroundings:
        return Surroundings(window, read_log_odds(self.mosaic, window), roads, self.road_width)


def vectorise(
    runner: Runner,
    mosaic: Mosaic,
    roads: LineIndex,
    rules: Rules,
    road_width: float,
    typical: float | None,
    block: int,
    separated: Bools | None = None,
) -> list[Centreline]:
    """The roads of the mask that `roads` does not hold. The size of the blocks changes nothing.

    `typical` is the log-odds of a clear road. Without it, that of the traced ones is taken. `separated` marks those
    of `roads` that take no side roads.
    """
    shared = _Shared(mosaic, rules, road_width)
    blocks = replace(mosaic.tiling, size=block).tiles()
    traced = dict(runner.map("trace", _trace_block, shared, blocks, lambda b: (roads.near(b.grown(HALO)),)))
    with runner.here("join"):
        skeleton = cleaning.without_artefacts(Skeleton.joined([traced.pop(each) for each in blocks]), rules, road_width)
        if typical is None and len(skeleton.vertices):
            typical = float(np.median(skeleton.vertices["log_odds"]))
        old = Topology.of(roads.lines, 1e-3)
        typical = max(typical or 0, _LEAST_TYPICAL)
        old_ends = gap_paths.dead_ends(old.chains(), old.points, old.degree == 1)
        gaps = Gaps.of(skeleton, old_ends, rules.straight_gap * road_width)
    if len(gaps.lines):
        profiles = read_along(runner, mosaic, gaps.lines, road_width)
        skeleton = continued(skeleton, gaps, profiles.mean(profiles.evidence), roads.lines, rules, typical, road_width)
    if rules.gap > 0:
        skeleton = _close_gaps(runner, shared, skeleton, old_ends, roads, block)
    with runner.here("join"):
        if separated is not None:
            skeleton = passed_over(skeleton, roads.lines, separated, rules, typical, road_width)
        return centrelines(cleaning.credible(skeleton, old, rules, road_width, typical), road_width)


def outline(runner: Runner, mosaic: Mosaic, block: int) -> np.ndarray:
    """The mask as polygons, in pixel coordinates."""
    blocks = replace(mosaic.tiling, size=block).tiles()
    found = dict(runner.map("outline", _outline_block, mosaic, blocks))
    with runner.here("join"):
        return outlines.joined(found[each] for each in blocks)


def _outline_block(mosaic: Mosaic, block: Window) -> list[shapely.Polygon]:
    return outlines.outlines_in(mosaic.read("mask", block) > 0, block)


def _close_gaps(
    runner: Runner, shared: _Shared, skeleton: Skeleton, old_ends: Floats, roads: LineIndex, block: int
) -> Skeleton:
    new_ends = gap_paths.dead_ends(skeleton.chains, skeleton.points, skeleton.loose)
    budgets = np.repeat([shared.rules.gap_cost, shared.rules.old_gap_cost], [len(new_ends), len(old_ends)])
    ends = np.column_stack([np.concatenate([new_ends, old_ends]), budgets])
    groups = by_block(ends[:, :2], shared.mosaic.grid.window, block)
    reach = gap_paths.reach_of(shared.rules, shared.road_width)
    links_of = by_block(skeleton.vertices["pixel"][skeleton.links[:, 0]], shared.mosaic.grid.window, block)

    def nearby(window: Window) -> tuple[object, ...]:
        outer = window.grown(reach + 1)
        extent = shared.mosaic.grid.window
        links = np.concatenate([np.empty(0, int), *(links_of.get(each & extent, []) for each in outer.blocks(block))])
        return ends[groups[window]], skeleton.with_links(links.astype(int)).within(outer), roads.near(outer)

    found = [
        bridge
        for _, each in runner.map("close-gaps", _gap_paths_in_block, shared, list(groups), nearby)
        for bridge in each
    ]
    return gap_paths.with_gap_paths(skeleton, found, shared.road_width)


def _trace_block(shared: _Shared, block: Window, roads: np.ndarray) -> Skeleton:
    window = block.grown(HALO)
    return trace(shared.mosaic.read("mask", window) > 0, shared.around(window, roads), block)


def _gap_paths_in_block(
    shared: _Shared, block: Window, ends: Floats, skeleton: Skeleton, roads: np.ndarray
) -> list[gap_paths.GapPath]:
    window = block.grown(gap_paths.reach_of(shared.rules, shared.road_width) + 1)
    return gap_paths.find_gap_paths(ends, skeleton, shared.around(window, roads), shared.rules)
