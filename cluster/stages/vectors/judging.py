"""Learning how to judge the old roads, and judging them: which stay, which move and which go."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of, window_named
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays
from roadgraph.changes.old_changes import Listing, OldChanges
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.table import REMOVED, UNVERIFIED, Change, as_rows
from roadgraph.changes.verdicts import Judge, Policy
from roadgraph.decisions import examples, moves
from roadgraph.decisions.fitting import Decisions
from roadgraph.decisions.old_roads import OldRoads
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.roads import StoredRoads
from roadgraph.graph.routes import LONGEST_WAY_ROUND, detours_without
from roadgraph.graph.sections import Sections
from roadgraph.graph.tables import PartitionedTable, with_geometry
from roadgraph.labels import spread_choice
from tiler.files import Files
from tiler.grid import Window

logger = logging.getLogger(__name__)

_EXAMPLE_BLOCKS = 16
# In pixels: by how much the registration may differ between two roads that lie close together.
_SLACK = 8
_LARGEST_OFFSET = 64


@dataclass(frozen=True)
class Comparison:
    """The old map laid over the rasters."""

    network: OldNetwork
    frame: MapFrame
    rasters: RasterSource

    def old_roads(self, seeds: pd.DataFrame, reach: float) -> OldRoads:
        """Return the sections of these edges and their neighbours, with all within `reach` road widths of those."""
        distance = reach * self.rasters.road_width + _SLACK
        sections = Sections.around(self.network.edges, seeds, self.frame.registration, distance)
        # A road that runs into an excluded area is still judged whole, or a misplaced one would be doubled outside.
        return OldRoads(sections, replace(self.rasters, restrictions=Restrictions()).open())


@dataclass(frozen=True)
class Judged:
    changes: PartitionedTable
    staying: StoredRoads
    """The old roads once the ticked changes are made, with their `pixels` where the image shows them."""


@dataclass(frozen=True)
class _Judging:
    work: Files
    comparison: Comparison
    decisions: Decisions
    policy: Policy
    cautious: bool


def fit_decisions(partitions: Partitions, comparison: Comparison, seed: int) -> Decisions:
    """Learn the models that judge old roads, from blocks that are spread over the imagery."""
    scene = comparison.rasters.scene
    lengths = comparison.network.roads.length_by_block(scene.grid.window)
    imaged = {block: length for block, length in lengths.items() if any(block & each for each in scene.windows)}
    found = partitions.each("examples", _examples, (comparison, seed), spread_choice(imaged, _EXAMPLE_BLOCKS))
    return partitions.once("examples", _fit, (list(found.values()), seed))


def judge(
    partitions: Partitions, comparison: Comparison, decisions: Decisions, policy: Policy, cautious: bool
) -> Judged:
    """Judge every section. If `cautious`, no change starts ticked."""
    network = comparison.network
    shared = _Judging(partitions.work, comparison, decisions, policy, cautious)
    summaries = partitions.each("judge", _judge, shared, map(window_named, network.edges.bounds)).values()
    logger.info("Found %d changes or doubts along the old roads", sum(int(each["changes"]) for each in summaries))
    staying = replace(network.roads, table=partitions.table("staying", summaries))
    return Judged(partitions.table("old-changes", summaries), staying)


def _examples(shared: tuple[Comparison, int], block: Window) -> Arrays:
    comparison, seed = shared
    if (seeds := comparison.network.edges.near(block)) is None:
        return {}
    return examples.examples_in(block, comparison.old_roads(seeds, examples.REACH), seeds["id"].to_numpy(), seed)


def _fit(shared: tuple[list[Arrays], int]) -> Decisions:
    return Decisions.fit(*shared)


def _judge(shared: _Judging, cell: Window) -> Arrays:
    comparison = shared.comparison
    seeds = comparison.network.edges.partition(name_of(cell))
    old = comparison.old_roads(seeds, moves.REACH + 1)
    own = old.sections.led_by(seeds["id"].to_numpy())
    verdicts = Judge(old, shared.decisions, shared.policy)
    found = OldChanges(old, Listing(comparison.frame, shared.cautious, comparison.rasters.reasons_unseen))
    for section in old.sections.row_by_row(own):
        found.add(section, verdicts.verdict(section))
    excluded = shared.policy.restrictions.excludes(np.array([change.pixels for change in found.changes], object))
    changes = [
        each for each, inside in zip(found.changes, excluded, strict=True) if not (inside and each.change == UNVERIFIED)
    ]
    crs = comparison.frame.crs
    return {
        "changes": np.array(len(changes)),
        **stored(shared.work, "old-changes", name_of(cell), as_rows(_with_detours(changes, comparison), crs)),
        **stored(shared.work, "staying", name_of(cell), with_geometry(found.staying(own), crs)),
    }


def _with_detours(changes: list[Change], comparison: Comparison) -> list[Change]:
    """Each removal gets the metres by which it lengthens the way between its ends."""
    removals = [number for number, change in enumerate(changes) if change.change == REMOVED]
    limit = LONGEST_WAY_ROUND * comparison.rasters.road_width
    if not removals:
        return changes
    bounds = shapely.total_bounds([changes[number].pixels for number in removals])
    edges = comparison.network.edges.near(Window.around(*bounds).grown(int(limit) + _LARGEST_OFFSET))
    assert edges is not None
    first_edges = np.array([int(changes[number].edges.partition(",")[0]) for number in removals])
    metres = dict(
        zip(removals, detours_without(edges, first_edges, limit) * comparison.frame.grid.resolution, strict=True)
    )
    return [change._replace(detour_m=metres.get(number, change.detour_m)) for number, change in enumerate(changes)]
