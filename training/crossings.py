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

TOWNS = ("pardubice-east", "cologne")
UNSEEN_TOWN = "pardubice-west"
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
    attributes = frame.drop(columns="geometry")
    tags = road_tags(pa.Table.from_pandas(attributes))
    is_motorway = attributes["highway"].isin(["motorway", "motorway_link"])
    lines, row = line_parts(shapely.transform(frame.geometry.to_numpy(), scene.grid.to_pixels))
    ways = pd.DataFrame({"kind": tags.kind, "level": tags.level, "oneway": tags.oneway, "grade_separated": is_motorway})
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
            meet = all(
                (np.hypot(*(shapely.get_coordinates(line) - point).T) < 0.01).any() for line in lines[[own, other]]
            )
            above = np.sign(ways["level"].iat[own] - ways["level"].iat[other])
            # With neither a common node nor a bridge, the map does not say.
            if not meet and not above:
                continue
            features = crossings.measured(lines[own], crossed, image, ROAD_PIXELS)
            found.append(features.assign(truth=LEVEL if meet else OVER if above > 0 else UNDER))
    return pd.concat(found, ignore_index=True).assign(place=case.name, length=1.0, relevance=1.0)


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
        is_level, is_over = (models[APART].score(tested) < 0) & (tested["fast"] == 0), models[OVER].score(tested) > 0
        verdict = np.select([is_level, is_over], [LEVEL, OVER], UNDER)
        print(name, pd.crosstab([tested["railway"], tested["truth"]], verdict, colnames=["verdict"]), sep="\n")


if __name__ == "__main__":
    main()
