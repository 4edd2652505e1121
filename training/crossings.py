"""Fit the two models that tell whether a road passes over or under what it crosses, on real maps with their bridges.

    python -m training.crossings DATA

It writes roadgraph/changes/crossings.json, and prints how often they are right on a town that they have not seen.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from roadgraph import context
from roadgraph.changes import scoring
from roadgraph.changes.added import crossings
from roadgraph.changes.added.crossings import APART, FEATURES
from roadgraph.changes.table import LEVEL, OVER, UNDER
from roadgraph.lines import headings_near, line_parts
from roadgraph.maps.tags import ROAD, road_tags
from tiler.cache import BlockCache
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import ROAD_PIXELS, Scene, stacked, working_grid
from training.decisions import fitted, write_weights

# With how much each counts. Few towns have as many decks and ramps as the trade fair of Cologne.
TOWNS = {"pardubice-east": 1.0, "cologne": 0.2}
UNSEEN_TOWN = "pardubice-west"
# At most crossroads, one of the ways ends. Those are not among the examples.
_JUNCTIONS_PER_EXAMPLE = 4
_SPREAD = 1.0
_SQUARE_ENOUGH = np.cos(np.radians(30))


def examples_of(case: Path) -> pd.DataFrame:
    """Return the features and the `truth` of each place at which a road crosses another, or a railway, on the ground.

    A place beneath a bridge counts as if the map did not say which of the two is the bridge.
    """
    sources = find_sources([str(case / "scene.tif")], None)
    scene = Scene(stacked(sources), working_grid(sources, ROAD_PIXELS, None))
    image = BlockCache(scene.read_unscreened, 256, 512)
    frame = gpd.read_file(case / "truth.gpkg").to_crs(scene.grid.crs)
    tags = road_tags(pa.Table.from_pandas(frame.drop(columns="geometry")))
    lines, row = line_parts(shapely.transform(frame.geometry.to_numpy(), scene.grid.to_pixels))
    ways = pd.DataFrame({"kind": tags.kind, "level": tags.level, "road_class": tags.road_class})
    ways = ways.iloc[row].assign(pixels=lines)[np.isin(tags.kind, [ROAD, context.RAILWAY])[row] & ~tags.covered[row]]
    lines = ways["pixels"].to_numpy()

    found = []
    for own, other in shapely.STRtree(lines).query(lines, "crosses").T:
        if ways["kind"].iat[own] != ROAD:
            continue
        for point in shapely.get_coordinates(lines[own] & lines[other]):
            headings = headings_near(lines[[own, other]], np.array([point, point]))
            if abs(headings[0] @ headings[1]) > _SQUARE_ENOUGH or np.isnan(image.at(point[None])).any():
                continue
            crossed = ways.iloc[[other]].assign(start=lines[own].project(shapely.points(point)))
            above = np.sign(ways["level"].iat[own] - ways["level"].iat[other])
            ends = shapely.get_point(lines[[own, other], None], [0, -1])
            # A side road that overshoots by a hair does not cross.
            if not above and shapely.dwithin(ends, shapely.points(point), ROAD_PIXELS).any():
                continue
            features = crossings.measured(lines[own], crossed, image, ROAD_PIXELS)
            found.append(features.assign(truth=[LEVEL, OVER, UNDER][above]))
    examples = pd.concat(found, ignore_index=True)
    is_junction = (examples["truth"] == LEVEL) & (examples["railway"] == 0)
    relevance = TOWNS.get(case.name, 1) * np.where(is_junction, _JUNCTIONS_PER_EXAMPLE, 1)
    return examples.assign(place=case.name, length=1.0, relevance=relevance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    cases = parser.parse_args().data / "cases"
    examples = pd.concat([examples_of(cases / town) for town in TOWNS], ignore_index=True)
    apart = examples[examples["truth"] != LEVEL]
    models = {
        APART: fitted(examples.assign(right=examples["truth"] != LEVEL), FEATURES[APART], _SPREAD),
        OVER: fitted(apart.assign(right=apart["truth"] == OVER), FEATURES[OVER], _SPREAD),
    }
    write_weights(scoring.CROSSING_WEIGHTS, list(TOWNS), models=models)
    for name, tested in {"learned from": examples, "unseen": examples_of(cases / UNSEEN_TOWN)}.items():
        unmarked = pd.DataFrame({"level": 0, "grade_separated": False}, tested.index)
        verdict = crossings.chances(unmarked, tested, models, marks_bridges=False).idxmax(axis=1).to_numpy()
        print(name, pd.crosstab([tested["railway"], tested["truth"]], verdict, colnames=["verdict"]), sep="\n")


if __name__ == "__main__":
    main()
