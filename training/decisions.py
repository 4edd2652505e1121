"""Fit the models that score candidates, on the runs that `training.places` made.

    python -m training.decisions DATA WORK

It writes roadgraph/changes/weights.json, and for each place WORK/without-PLACE.json, which has learned nothing from it.
The calibration is fitted on scores that each place got from the models that left it out.
"""

import argparse
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.optimize import minimize
from scipy.special import expit

from energies.arrays import Bools, Floats, Ints
from roadgraph.changes import reclassed, removed, scoring
from roadgraph.changes.added import candidates as added
from roadgraph.changes.moved import quarters
from roadgraph.changes.scoring import Curve, Scorer
from roadgraph.changes.table import ADDED, MOVED, RECLASSED, REMOVED
from roadgraph.lines import LinePoints
from training.places import KNOWN_TO_THE_STARTER, PLACES, Place
from training.strips import HELD_OUT_TOWN, is_held_out

FEATURES = {ADDED: added.FEATURES, MOVED: quarters.FEATURES, REMOVED: removed.FEATURES, RECLASSED: reclassed.FEATURES}
# For the other kinds, a second look gained nothing on the places that were left out.
SECOND_FEATURES = {ADDED: {scoring.FIRST_SCORE: 0} | added.SECOND_FEATURES}

# In metres: between the points that are checked, and how near a point lies to be on a true road, or on a mapped line.
_SPACING = 3.0
_ON_THE_ROAD = 5.0
_ON_THE_LINE = 1.0
# In road widths. A longer candidate is no more of an example.
_LONGEST = 30.0
# These runs are mostly easy examples. Places with an office's kind of map count double.
_RELEVANCE = {"extract": 0.2, "drawn": 0.3}
_REAL_MAPS = ("pardubice-east", "cologne")
_QUANTILES = np.linspace(0.005, 0.995, 5)
# In log-odds for each ramp, as leaving places out chose them. An estate's chains are hardly separate examples.
_SPREADS = {ADDED: 0.3, MOVED: 0.55, REMOVED: 0.55, RECLASSED: 0.55}
_SECOND_SPREAD = 0.55
Bound = tuple[float | None, float | None]
_BOUNDS: dict[int, Bound] = {1: (0, None), -1: (None, 0), 0: (None, None)}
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
        yield pd.DataFrame(found.drop(columns=["geometry", "pixels"]).select_dtypes("number")).assign(
            looked_at=found.reindex(columns=["seen_road"])["seen_road"].notna()
            & _is_new_to_the_second_look(found, place),
            right=_right(found, kind, place, rate),
            place=place.name,
            relevance=_RELEVANCE.get(run.name.partition("-")[0], 1.0) * (2 if place.name in _REAL_MAPS else 1),
            run=f"{place.name}/{run.name}",
            map_length=0.0 if rate is None else mapped.sum() / width,
        )


def _is_new_to_the_second_look(found: gpd.GeoDataFrame, place: Place) -> Bools:
    """It is too sure of the ground that it has learned from."""
    if place.name != HELD_OUT_TOWN:
        return np.full(len(found), place.name not in KNOWN_TO_THE_STARTER)
    return is_held_out(found.geometry.to_crs(place.truth.crs).centroid.y.to_numpy())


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
        lacking = roads_of([each.edges for each in faults if each.missing])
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


def weights_of(examples: pd.DataFrame, longest: float = _LONGEST) -> Floats:
    """Return how much each example counts. A small place counts for a little more than its length."""
    lengths = np.minimum(examples["length"], longest)
    weights = lengths / lengths.groupby(examples["place"]).transform("sum") ** 0.25 * examples["relevance"]
    return np.asarray(weights / weights.mean(), float)


def _logistic(
    columns: Floats, right: Floats, weights: Floats, bounds: list[Bound], spread: float, offset: Floats | float = 0.0
) -> Floats:
    """The weight of each column and then a bias. Each weight is held near 0 by a prior with this `spread`."""
    columns = np.column_stack([columns, np.ones(len(columns))])
    stiffness = np.append(np.full(len(bounds), spread**-2), 0)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        scores = offset + columns @ parameters
        misfit = weights @ (np.logaddexp(0, scores) - right * scores)
        gradient = (weights * (expit(scores) - right)) @ columns + stiffness * parameters
        return float(misfit + stiffness @ parameters**2 / 2), gradient

    return np.asarray(minimize(loss, np.zeros(columns.shape[1]), jac=True, bounds=[*bounds, _BOUNDS[0]]).x)


def fitted(examples: pd.DataFrame, features: Mapping[str, int], spread: float) -> Scorer:
    """Return the uncalibrated model. Each curve is a sum of ramps between its knots, which rise as its sign says."""
    knots, ramps, usual, bounds = {}, [], {}, []
    for name, sign in features.items():
        values = examples[name].to_numpy(float)
        known = values[np.isfinite(values)]
        knots[name] = np.unique(np.quantile(known, _QUANTILES).round(3)) if len(known) else np.zeros(1)
        own = np.clip((values[:, None] - knots[name][:-1]) / np.diff(knots[name]), 0, 1)
        usual[name] = np.nanmean(own, axis=0)
        # Centred, so that a missing value adds what a usual one does.
        ramps.append(np.nan_to_num(own - usual[name]))
        bounds += [_BOUNDS[sign]] * own.shape[1]
    first = np.asarray(examples.get(scoring.FIRST_SCORE, 0.0))
    *parameters, bias = _logistic(
        np.hstack(ramps), examples["right"].to_numpy(float), weights_of(examples), bounds, spread, first
    )
    curves = {}
    rises = np.split(parameters, np.cumsum([each.shape[1] for each in ramps[:-1]]))
    for name, rise in zip(features, rises, strict=True):
        curves[name] = Curve(knots[name].tolist(), (np.cumsum([0, *rise]) - usual[name] @ rise).round(3).tolist())
    return Scorer(round(float(bias), 3), curves)


def _log_rates(examples: pd.DataFrame) -> Floats:
    rates = {
        run: scoring.rate_of([scoring.likely_length(own)], own["map_length"].iat[0])
        for run, own in examples.groupby("run")
    }
    return scoring.log_rate(examples["run"].map(rates).to_numpy())


def calibration_of(examples: pd.DataFrame, kind: str) -> tuple[float, ...]:
    """Return `Scorer.calibration` for examples whose `score` came from a model that had not seen their place."""
    if kind == RECLASSED:
        # Only two places have paths, and so wrong examples. Leaving one out says nothing of the model that has both.
        return 1.0, 0.0, 0.0
    columns = np.column_stack([examples["score"], _log_rates(examples)])
    # A confidence is the share of the length that is right, so here all of a long candidate counts.
    right, weights = examples["right"].to_numpy(), weights_of(examples, longest=np.inf)
    # A town on which all scores are too low has a low rate too, and must not be punished twice.
    return tuple(_logistic(columns, right, weights, [(0, None), (0, 0.6)], spread=10).round(3).tolist())


def report(examples: pd.DataFrame, calibration: tuple[float, ...]) -> str:
    """Return, for bands of confidence, its mean and the share that is right, by length."""
    confidence = expit(np.column_stack([examples["score"], _log_rates(examples), np.ones(len(examples))]) @ calibration)
    sums = pd.DataFrame({"length": 1.0, "confidence": confidence, "right": examples["right"]}).mul(
        examples["length"], 0
    )
    bands = sums.groupby(pd.cut(confidence, (0, *_BANDS)), observed=True).sum()
    return str(bands[["confidence", "right"]].div(bands["length"], axis=0).join(bands["length"]).round(2))


def write_weights(path: Path, places: list[str], **groups: Mapping[str, Scorer]) -> None:
    """Write groups of models, with the places that they have learned from."""
    content: dict[str, object] = {"format": scoring.FORMAT, "places": places}
    for group, scorers in groups.items():
        content[group] = {
            name: {key: value for key, value in asdict(each).items() if key != "first"}
            for name, each in scorers.items()
        }
    # One line for each curve.
    path.write_text(re.sub(r"\n {10,}|\n {8}(?=})", " ", json.dumps(content, indent=2)) + "\n")


def cross_validated(
    examples: pd.DataFrame, kind: str, features: Mapping[str, int], spread: float, places: list[str]
) -> tuple[Scorer, dict[str, Scorer]]:
    """Return the calibrated model, and for each place one that has not seen it. That gives the examples a `score`."""
    without = {}
    for name in places:
        left_out = examples["place"] == name
        without[name] = fitted(examples[~left_out], features, spread)
        examples.loc[left_out, "score"] = without[name].score(examples[left_out])
    for name, scorer in without.items():
        without[name] = replace(scorer, calibration=calibration_of(examples[examples["place"] != name], kind))
    calibration = calibration_of(examples, kind)
    print(f"{kind}: {len(examples)} candidates, calibration {calibration}\n{report(examples, calibration)}")
    return replace(fitted(examples, features, spread), calibration=calibration), without


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    places = [Place(name, arguments.data, arguments.work) for name in PLACES if (arguments.work / name).exists()]
    names = [place.name for place in places]
    first, second = {}, {}
    for kind, features in FEATURES.items():
        examples = pd.concat([each for place in places for each in examples_of(place, kind)], ignore_index=True)
        first[kind] = cross_validated(examples, kind, features, _SPREADS[kind], names)
        examples[scoring.FIRST_SCORE] = examples["score"]
        examples.to_parquet(arguments.work / f"{kind}.parquet")
        if kind in SECOND_FEATURES:
            second[kind] = cross_validated(
                examples[examples["looked_at"]].copy(), kind, SECOND_FEATURES[kind], _SECOND_SPREAD, names
            )

    def models(left_out: str | None) -> dict[str, dict[str, Scorer]]:
        return {
            group: {kind: without.get(left_out or "", shipped) for kind, (shipped, without) in fits.items()}
            for group, fits in {"kinds": first, "second_look": second}.items()
        }

    write_weights(scoring.WEIGHTS, names, **models(None))
    for name in names:
        write_weights(arguments.work / f"without-{name}.json", [each for each in names if each != name], **models(name))


if __name__ == "__main__":
    main()
