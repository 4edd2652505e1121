"""From the changes as they were found to those that a person decides: a rebuilt road is one, as is a bridge."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.tracing import Tracer
from energies.arrays import Arrays, Ints
from roadgraph.changes.added import crossings
from roadgraph.changes.rebuilt import replacements
from roadgraph.changes.scoring import crossing_scorers
from roadgraph.changes.table import FOUND
from roadgraph.graph.tables import PartitionedTable
from tiler.grid import Window


@dataclass(frozen=True)
class Assembling:
    tracer: Tracer
    found: PartitionedTable
    keeps_left: bool = False
    marks_bridges: bool = False


def assemble(partitions: Partitions, shared: Assembling) -> PartitionedTable:
    """Return the final rows of `FOUND`."""
    files = (Window(number, 0, number + 1, 1) for number in range(len(shared.found.bounds)))
    return partitions.table(FOUND, partitions.each("assemble", _assemble, shared, files).values())


def _assemble(shared: Assembling, file: Window) -> Arrays:
    tracer = shared.tracer
    width = tracer.rasters.road_width
    name = list(shared.found.bounds)[file.top]

    def links(rows: pd.DataFrame) -> Ints:
        return np.concatenate([replacements.links(rows, width), crossings.links(rows)])

    rows = shared.found.groups_led_from(name, replacements.REACH * width, links)[0]
    if rows.empty:
        return {}
    touching = shared.found.near(rows["pixels"].to_numpy(), 1.0)
    others = touching[~touching["id"].isin(rows["id"])]
    old = tracer.remaining.near(rows["pixels"].to_numpy(), (replacements.REACH + 1) * width)
    old = old.assign(pixels=shapely.transform(old["geometry"].to_numpy(), tracer.frame.to_image))
    rows = replacements.combined(rows, old["pixels"].to_numpy(), tracer.policy, shared.keeps_left)
    known = tracer.rasters.context.near(Window.around(*shapely.total_bounds(rows["pixels"].to_numpy())).grown(1))
    judge = crossings.Crossings(
        crossings.Crossable(old, known, shared.marks_bridges), tracer.rasters.open().image, crossing_scorers(), width
    )
    return stored(tracer.work, FOUND, f"assembled-{name}", judge.resolved(rows, others), tracer.frame.crs)
