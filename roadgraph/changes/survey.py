"""A first look at the old roads: how well each section shows. Later stages find whole sections in its table."""

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Arrays
from roadgraph.changes.measuring import Scale
from roadgraph.graph.sections import Sections
from roadgraph.graph.tables import GEOMETRY, PartitionedTable, Table
from roadgraph.profiles import Profiles, Rasters

SECTIONS = Table(
    "sections",
    {"id": "int64", "pixels": GEOMETRY, "from_node": "int64", "to_node": "int64"}
    | {"from_degree": "int16", "to_degree": "int16", "concealed": "str", "slightness": "float32"}
    | {"road_class": "string", "seen": "float64", "shown": "float64", "doubtful": "bool"},
)
"""`seen` and `shown` are the pixels of a section that have imagery, and that show a road."""

# A section may be misplaced if the log-odds under it are lower than this for a road's width, or for half its length.
_SURE = 0.5
# In road widths.
_BESIDE = np.array([-2.5, 2.5])


def surveyed(sections: Sections, rasters: Rasters) -> tuple[pd.DataFrame, Arrays]:
    """Return the rows of the sections, and their `Scale.counts`."""
    lines = sections.lines
    profiles = Profiles.of(lines, rasters.road_width)
    under, best = profiles.under_and_best(rasters)
    visible = (sections.concealed == "")[profiles.line]
    doubted = profiles.length_where(visible & (under < _SURE), len(lines))
    rows = {
        "id": sections.ids,
        "pixels": lines,
        **dict(zip(("from_node", "to_node"), sections.nodes.T, strict=True)),
        **dict(zip(("from_degree", "to_degree"), sections.degrees.T, strict=True)),
        "concealed": sections.concealed,
        "slightness": sections.slightness,
        "road_class": sections.edges.groupby("section")["road_class"].first().to_numpy(object),
        "seen": profiles.length_where(np.isfinite(best), len(lines)).round(3),
        "shown": profiles.length_where(best > 0, len(lines)).round(3),
        "doubtful": doubted >= np.minimum(rasters.road_width, shapely.length(lines) / 2),
    }
    beside = profiles[visible].across(rasters.log_odds, _BESIDE * rasters.road_width)
    counts = Scale.counts(best[visible], sections.slightness[profiles.line[visible]], beside.ravel())
    return SECTIONS.frame(rows), counts


def with_neighbours(table: PartitionedTable, sections: pd.DataFrame, hops: int) -> pd.DataFrame:
    """Return the `sections`, and those of their table that are up to `hops` junctions away."""
    newest = sections = pd.DataFrame(sections)
    for _ in range(hops):
        nodes = newest[["from_node", "to_node"]].to_numpy()
        # A road may end a little short of the one that it meets.
        near = table.near(shapely.get_point(newest["pixels"].to_numpy()[:, None], [0, -1]).ravel(), 2.0)
        newest = near[np.isin(near[["from_node", "to_node"]], nodes).any(axis=1) & ~near["id"].isin(sections["id"])]
        sections = pd.concat([sections, newest])
    return sections.sort_values("id", ignore_index=True)
