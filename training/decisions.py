"""Fit the models that score candidates, on the runs that `training.places` made.

    python -m training.decisions DATA WORK

It writes roadgraph/changes/weights.json, and for each place WORK/without-PLACE.json, which has learned nothing from it.
The calibration is fitted on scores that each place got from the models that left it out.
"""

import argparse
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from energies.arrays import Bools, Floats, Ints
from roadgraph.changes import reclassed, removed, scoring
from roadgraph.changes.added import candidates as added
from roadgraph.changes.moved import quarters
from roadgraph.changes.scoring import Scorer
from roadgraph.changes.table import ADDED, MOVED, RECLASSED, REMOVED
from roadgraph.lines import LinePoints
from training.places import PLACES, Place

FEATURES = {ADDED: added.FEATURES, MOVED: quarters.FEATURES, REMOVED: removed.FEATURES, RECLASSED: reclassed.FEATURES}

# In metres: between the points that are checked, and how near a point lies to be on a true road, or on a mapped line.
_SPACING = 3.0
_ON_THE_ROAD = 5.0
_ON_THE_LINE = 1.0
# In road widths. A longer candidate is no more of an example.
_LONGEST = 30.0
_DEPTH = 3
_TREES = 200
_BANDS = (0.25, 0.5, 0.7, 0.9, 1.0)


def examples_of(place: Place, kind: str) -> Iterator[pd.DataFrame]:
    """Yield the candidates of each run of a place, with the share of each that is `right`."""
    for run in sorted(record.parent for record in place.folder.glob("*/run.json")):
        if not (files := sorted((run / "candidates" / kind).glob("*.parquet"))):
            continue
        found = pd.concat(map(gpd.read_parquet, files), ignore_index=True)
        rate = None if run.name == "extract" else float(run.name.rpartition("-")[2])
        [width, *_] = json.loads((run / "run.json").read_text())["parameters"]["road_width"]
        mapped = shapely.intersection(place.ageing.lines.geometry[place.ageing.is_road], place.ageing.imaged).length
        yield pd.DataFrame(found[list(FEATURES[kind])]).assign(
            right=_right(found, kind, place, rate),
            place=place.name,
            run=f"{place.name}/{run.name}",
            map_length=0.0 if rate is None else mapped.sum() / width,
        )


def _right(found: gpd.GeoDataFrame, kind: str, place: Place, rate: float | None) -> Floats:
    ageing = place.ageing
    lines = ageing.lines.geometry.to_numpy()
    faults = ageing.faults_at(rate or 0.0)

    def roads_of(chosen: list[Ints]) -> np.ndarray:
        edges = np.concatenate([np.empty(0, int), *chosen])
        return lines[edges[ageing.is_road[edges]]]

    parts, owner = shapely.get_parts(found.geometry.to_crs(place.truth.crs).to_numpy(), return_index=True)
    samples = LinePoints.along(parts, _SPACING)
    counted = np.ones(len(samples.line), bool)
    if kind == REMOVED:
        right = _near(samples.points, np.array([each.invented for each in faults if each.invented]), _ON_THE_LINE)
    elif kind == RECLASSED:
        right = _near(samples.points, roads_of([each.edges for each in faults if each.retagged]), _ON_THE_LINE)
    elif kind == MOVED:
        right = _near(samples.points, roads_of([each.edges for each in faults if each.displacement]), _ON_THE_ROAD - 1)
        counted = _displaced_roads(found, parts, owner, samples)
    elif rate is None:
        right = _near(samples.points, lines[ageing.is_road], _ON_THE_ROAD)
    else:
        lacking = roads_of([each.edges for each in faults if each.missing or each.retagged])
        right = _near(samples.points, lacking, _ON_THE_ROAD)
    candidate = owner[samples.line]
    return np.bincount(candidate, right & counted, len(found)) / np.maximum(np.bincount(candidate, counted), 1)


def _displaced_roads(found: gpd.GeoDataFrame, parts: np.ndarray, owner: Ints, samples: LinePoints) -> Bools:
    """Which points of the moves are on a road, and clearly off its old course."""
    old = shapely.get_parts(shapely.from_wkt(found["old_wkt"].to_numpy(object)))
    is_road = np.arange(len(parts)) - np.searchsorted(owner, owner) < found["edges"].map(len).to_numpy()[owner]
    is_off = ~shapely.dwithin(shapely.points(samples.points), old[samples.line], _SPACING)
    return np.asarray(is_road[samples.line] & is_off)


def _near(points: Floats, lines: np.ndarray, metres: float) -> Bools:
    found = shapely.STRtree(lines).query(shapely.points(points), "dwithin", distance=metres)[0]
    return np.isin(np.arange(len(points)), found)


def weights_of(examples: pd.DataFrame) -> Floats:
    """Return how much each example counts. A place ten times as large counts three times as much."""
    lengths = np.minimum(examples["length"], _LONGEST)
    weights = lengths / np.sqrt(lengths.groupby(examples["place"]).transform("sum"))
    return np.asarray(weights / weights.mean(), float)


def _both_ways(values: Floats, examples: pd.DataFrame) -> tuple[Floats, Bools, Floats]:
    """Each example as a right one and a wrong one, weighted by its shares."""
    right = examples["right"].to_numpy()
    weights = np.concatenate([right, 1 - right]) * np.tile(weights_of(examples), 2)
    is_right = np.arange(len(weights)) < len(right)
    return np.tile(values, (2, 1))[weights > 0], is_right[weights > 0], weights[weights > 0]


def fitted_trees(examples: pd.DataFrame, features: Mapping[str, int]) -> dict[str, Any]:
    """Return what `Scorer.of` takes, uncalibrated. Shallow trees that obey the signs carry over to new towns."""
    model = HistGradientBoostingClassifier(
        learning_rate=0.06,
        max_iter=_TREES,
        max_depth=_DEPTH,
        min_samples_leaf=15,
        l2_regularization=10.0,
        max_features=0.3,
        monotonic_cst=list(features.values()),
        early_stopping=False,
        random_state=0,
    )
    model.fit(*_both_ways(examples[list(features)].to_numpy(float).round(4), examples))
    trees = [_complete(tree.nodes) for [tree] in model._predictors]
    return {
        "features": list(features),
        "bias": round(model._baseline_prediction.item(), 4),
        **{name: [tree[name] for tree in trees] for name in trees[0]},
        "calibration": [1.0, 0.0, 0.0],
    }


def _complete(nodes: np.ndarray) -> dict[str, list[float]]:
    """One of scikit-learn's trees with all its levels: an early leaf becomes two like it."""
    level = np.zeros(1, int)
    inner = []
    for _ in range(_DEPTH):
        inner.append(level)
        children = np.column_stack([nodes["left"][level], nodes["right"][level]])
        level = np.where(nodes["is_leaf"][level, None], level[:, None], children).ravel().astype(int)
    splits = nodes[np.concatenate(inner)]
    return {
        "tested": splits["feature_idx"].tolist(),
        "limits": np.minimum(splits["num_threshold"], 1e9).round(5).tolist(),
        "missing_is_greater": (1 - splits["missing_go_to_left"]).tolist(),
        "leaves": nodes["value"][level].round(4).tolist(),
    }


def _log_rates(examples: pd.DataFrame) -> Floats:
    rates = {
        run: scoring.rate_of([scoring.likely_length(own)], own["map_length"].iat[0])
        for run, own in examples.groupby("run")
    }
    return scoring.log_rate(examples["run"].map(rates).to_numpy())


def calibration_of(examples: pd.DataFrame) -> list[float]:
    """Return `Scorer.calibration` for examples whose `score` came from trees that had not seen their place."""
    values = np.column_stack([examples["score"], _log_rates(examples)])
    model = LogisticRegression().fit(*_both_ways(values, examples))
    return [round(float(each), 4) for each in (*model.coef_[0], *model.intercept_)]


def report(examples: pd.DataFrame, calibration: list[float]) -> str:
    """Return, for bands of confidence, its mean and the share that is right, by length."""
    confidence = expit(np.column_stack([examples["score"], _log_rates(examples), np.ones(len(examples))]) @ calibration)
    sums = pd.DataFrame({"length": 1.0, "confidence": confidence, "right": examples["right"]}).mul(
        examples["length"], 0
    )
    bands = sums.groupby(pd.cut(confidence, (0, *_BANDS)), observed=True).sum()
    return str(bands[["confidence", "right"]].div(bands["length"], axis=0).join(bands["length"]).round(2))


def _write(path: Path, places: list[str], kinds: dict[str, Any]) -> None:
    content = {"format": scoring.FORMAT, "places": places, "kinds": kinds}
    path.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    places = [Place(name, arguments.data, arguments.work) for name in PLACES if (arguments.work / name).exists()]
    shipped = {}
    without: dict[str, dict[str, Any]] = {place.name: {} for place in places}
    for kind, features in FEATURES.items():
        examples = pd.concat([each for place in places for each in examples_of(place, kind)], ignore_index=True)
        for name, kinds in without.items():
            left_out = examples["place"] == name
            kinds[kind] = fitted_trees(examples[~left_out], features)
            examples.loc[left_out, "score"] = Scorer.of(kinds[kind]).score(examples[left_out])
        for name, kinds in without.items():
            kinds[kind]["calibration"] = calibration_of(examples[examples["place"] != name])
        calibration = calibration_of(examples)
        shipped[kind] = fitted_trees(examples, features) | {"calibration": calibration}
        examples.to_parquet(arguments.work / f"{kind}.parquet")
        print(f"{kind}: {len(examples)} candidates, calibration {calibration}\n{report(examples, calibration)}")
    _write(scoring.WEIGHTS, list(without), shipped)
    for name, kinds in without.items():
        _write(arguments.work / f"without-{name}.json", [each for each in without if each != name], kinds)


if __name__ == "__main__":
    main()
