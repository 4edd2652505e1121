"""Candidates for another class: paths and building sites of the map that the image shows as roads."""

import numpy as np
import pandas as pd
import shapely

from roadgraph.changes.measuring import MEASURES, Observer
from roadgraph.changes.scoring import candidates_table
from roadgraph.changes.table import RECLASSED
from roadgraph.context import CONSTRUCTION, alongside
from roadgraph.graph.tables import hashed
from roadgraph.profiles import Profiles

FEATURES = {
    **{name: sign for name, sign in MEASURES.items() if name not in ("on_path", "over_water", "under_building")},
    **dict.fromkeys(["length", "construction", "ends_on_roads"], 1),
    **dict.fromkeys(["beside", "off_centre"], -1),
}
CANDIDATES = candidates_table(RECLASSED, FEATURES, feature="string", name="string", planned_class="string")

REACH = 1.5
"""In road widths: a path that runs this near a road is its pavement, and what shows there is that road."""
_MOST_BESIDE = 0.5
_LEAST_SHOWN = 0.7
# In road widths.
_SHORTEST = 4.0
# A path that lies farther from the middle of what shows is the pavement of a road that the map lacks.
_MOST_OFF_CENTRE = 0.3
_ACROSS = np.linspace(-1.5, 1.5, 13)


def opened(lines: pd.DataFrame, roads: np.ndarray, observer: Observer) -> pd.DataFrame:
    """Return the candidates among rows of `LINES`, whose `pixels` are registered, still without `score`.

    `roads` hold all within `REACH` of them.
    """
    width = observer.rasters.road_width
    lines = lines[lines["reclassable"] & ~lines["covered"] & (shapely.length(lines["pixels"]) >= _SHORTEST * width)]
    pixels = lines["pixels"].to_numpy()
    profiles = Profiles.of(pixels, width)
    lengths = shapely.length(pixels)
    shown = profiles.length_where(profiles.under_and_best(observer.rasters)[1] > 0, len(lines)) / lengths
    at_roads = alongside(profiles.points, profiles.normals, roads, REACH * width)
    beside = profiles.length_where(at_roads, len(lines)) / lengths
    paved = np.maximum(np.nan_to_num(profiles.across(observer.rasters.log_odds, _ACROSS * width)), 0)
    off_centre = np.abs(np.bincount(profiles.line, paved @ _ACROSS, len(lines)))
    off_centre = off_centre / np.maximum(np.bincount(profiles.line, paved.sum(axis=1), len(lines)), 1e-9)
    is_like_a_road = (shown >= _LEAST_SHOWN) & (beside < _MOST_BESIDE) & (off_centre <= _MOST_OFF_CENTRE)
    found = lines.assign(beside=beside, off_centre=off_centre, length=lengths / width)[is_like_a_road]
    found = found.reset_index(drop=True)
    ends = shapely.get_point(found["pixels"].to_numpy()[:, None], [0, -1]).ravel()
    on_roads = np.unique(shapely.STRtree(roads).query(ends, "dwithin", distance=width / 2)[0])
    return found.join(observer.measure(found["pixels"].to_numpy())).assign(
        id=hashed(found["id"].to_numpy()),
        construction=found["kind"] == CONSTRUCTION,
        ends_on_roads=np.bincount(on_roads // 2, minlength=len(found)),
    )
