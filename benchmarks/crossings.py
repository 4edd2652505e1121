"""How often `crossing` is right: python -m benchmarks.crossings DATA WORK.

Each real town is updated twice from its true map: without its bridges, and without the roads beneath them. Some roads
that cross others on the level are hidden as well. WORK is that of benchmarks/quality.py.
"""

import argparse
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from benchmarks.quality import UP_TO_DATE, Case
from roadgraph.changes.table import LEVEL, OVER, UNDER
from roadgraph.maps.tags import road_tags

# In metres: how near a true crossing a new road must pass, and how far it must run on to each side.
NEAR = 5.0
RUN_ON = 3.0
LEVEL_SHARE = 0.3


def true_crossings(truth: gpd.GeoDataFrame) -> pd.DataFrame:
    """Return each place at which the road of row `own` crosses the road or railway of row `other`."""
    tags = road_tags(pa.Table.from_pandas(truth.drop(columns="geometry")))
    lines = truth.geometry.to_numpy()
    own, other = shapely.STRtree(lines).query(lines, "crosses")
    counts = tags.is_road[own] & ~tags.covered[own] & np.isin(tags.kind[other], ["road", "railway"])
    own, other = own[counts], other[counts]
    points, pair = shapely.get_parts(lines[own] & lines[other], return_index=True)
    above = np.sign(tags.level[own] - tags.level[other]).astype(int)
    pairs = pd.DataFrame({"own": own, "other": other, "truth": np.array([LEVEL, OVER, UNDER])[above]})
    return pairs.iloc[pair].assign(point=points).reset_index(drop=True)


def verdicts(case: Case, hidden_kind: str) -> pd.DataFrame:
    """Return the hidden crossings that a run finds again, with its `verdict` on each."""
    truth = gpd.read_file(case.truth).to_crs(case.crs)
    places = true_crossings(truth)
    level = places[places["truth"] == LEVEL].sample(frac=LEVEL_SHARE, random_state=len(hidden_kind))
    hidden: set[int] = set()
    kept: set[int] = set()
    for place in pd.concat([places[places["truth"] == hidden_kind], level]).itertuples():
        if place.own not in kept and place.other not in hidden:
            hidden.add(place.own)
            kept.add(place.other)
    truth.drop(index=[*hidden]).to_file(old := case.work / f"without-{hidden_kind}.gpkg")
    changes = case.run(f"without-{hidden_kind}", old, **case.options_when_current).changes.to_crs(case.crs)
    added = changes[changes["change"] == "added"]

    def verdict(point: shapely.Point) -> str | None:
        near = added[added.dwithin(point, NEAR)]
        along = near.project(point)
        through = near[(along > RUN_ON) & (along < near.length - RUN_ON)]
        return through["crossing"].fillna("none").loc[through.distance(point).idxmin()] if len(through) else None

    places = places[places["own"].isin(hidden) & ~places["other"].isin(hidden)]
    return places.assign(town=case.folder.name, verdict=places["point"].map(verdict)).dropna()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [Case(arguments.data, arguments.work, name, None) for name in UP_TO_DATE]
    found = pd.concat([verdicts(case, kind) for case in cases for kind in (OVER, UNDER)], ignore_index=True)
    print(pd.crosstab([found["truth"], found["town"]], found["verdict"]))
