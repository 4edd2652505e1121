"""The quality in docs/measurements.md: python -m benchmarks.quality DATA WORK [PART ...].

Each case is fitted once on its old map. Models and finished runs in WORK are kept, so delete one to repeat it. With
--left-out, each case but the real towns is scored by the weights that `training.decisions` fitted without its place.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any
from unittest.mock import patch

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from matplotlib.figure import Figure

import roadfield
from roadgraph.changes import scoring, second_look
from roadgraph.changes.measuring import Observer
from roadgraph.evaluation.city import BUFFER
from roadgraph.lines import LinePoints, line_parts, ranks
from roadgraph.maps.tags import road_tags
from training.places import Place

GROUPS = {
    "real": ["pardubice-west", "pardubice-east"],
    "aged": ["suburb-aged", "woods-aged", "interchange-aged"],
    "far": ["dubai-works", "shanghai-blocks"],
    "six": ["suburb", "interchange", "woods", "city", "village", "industry"],
}
FIGURES = ["precision", "new_quality", "apls_gain", "kept", "stale_removed", "quality"]
MISPLACED = ["moved", "warped"]
UP_TO_DATE = ["pardubice-west", "pardubice-east", "cologne"]
UNSEEN = ["pardubice-west", *GROUPS["far"], *GROUPS["six"]]
CONFIDENCES = [0.2, 0.35, 0.5, 0.7, 0.9, 1.0]


class Case:
    def __init__(self, data: Path, work: Path, name: str, left_out: Path | None) -> None:
        self.folder = data / "cases" / name
        self.work = work / name
        self.scenes = sorted(self.folder.glob("scene*"))
        self.old = self.folder / "old.gpkg"
        self.truth = self.folder / "truth.gpkg"
        weights = left_out / f"without-{name.removesuffix('-aged').removesuffix('-offset')}.json" if left_out else None
        self.weights = weights if weights and weights.exists() and name not in UP_TO_DATE else scoring.WEIGHTS

    @cached_property
    def model(self) -> Path:
        return self.fitted("model", self.old)

    @cached_property
    def options_when_current(self) -> dict[str, Any]:
        """Those of a run on the true map, with a model that has learned from it."""
        # Cologne's map has no buildings, water or rails of its own.
        context = [self.folder / "context.gpkg"] if self.folder.name == "cologne" else []
        return {"model": self.fitted("current", self.truth, context=context), "context": context}

    def fitted(self, name: str, road_map: Path, **options: Any) -> Path:
        path = self.work / f"{name}.safetensors"
        return path if path.exists() else Path(roadfield.fit(self.scenes, road_map, path, progress=False, **options))

    @cached_property
    def result(self) -> roadfield.Result:
        return self.run("default", self.old, model=self.model)

    @cached_property
    def crs(self) -> Any:
        return gpd.read_file(self.truth).estimate_utm_crs()

    @cached_property
    def true_lines(self) -> np.ndarray:
        return self.lines(gpd.read_file(self.truth))

    def run(self, name: str, old: Path | None, **options: Any) -> roadfield.Result:
        out = self.work / name
        if (out / "run.json").exists():
            return roadfield.open(out)
        options = {"workers": 0, "progress": False, "overwrite": True} | options
        with patch.object(scoring, "WEIGHTS", self.weights):
            if old:
                return roadfield.update(self.scenes, old, out, **options)
            return roadfield.extract(self.scenes, out, **options)

    def figures(self, proposal: Any) -> dict[str, Any]:
        return roadfield.evaluate(proposal, self.truth, self.old).figures

    def lines(self, frame: gpd.GeoDataFrame) -> np.ndarray:
        """Return the single lines of the frame's roads, in metres."""
        return line_parts(roads_of(frame).to_crs(self.crs).geometry.to_numpy())[0]

    def by_kind(self) -> dict[str, float]:
        """Return how much of each kind of error in the old map is mended, where the case lists them."""
        if not (self.folder / "edits.gpkg").exists():
            return {}
        edits = gpd.read_file(self.folder / "edits.gpkg")
        roads = self.result.roads
        updated = self.lines(roads)

        def points(kind: str) -> np.ndarray:
            return metre_marks(self.lines(edits[edits["kind"] == kind]))

        def gone(false: np.ndarray) -> float:
            return 1 - near(false[~near(false, self.true_lines)], updated).mean()

        def is_fixed(road_id: int) -> bool:
            ours, right = (self.lines(frame[frame["road_id"] == road_id]) for frame in (roads, edits))
            return (
                len(ours) > 0
                and min(near(metre_marks(ours), right).mean(), near(metre_marks(right), ours).mean()) >= 0.9
            )

        return {
            "links_found": near(points("link"), updated).mean(),
            "estates_found": near(points("estate"), updated).mean(),
            "moved_fixed": np.mean([is_fixed(each) for each in edits["road_id"][edits["kind"].isin(MISPLACED)]]),
            "closed_removed": gone(points("closed")),
            "spurs_removed": gone(points("spur")),
        }

    def marked_changes(self) -> pd.DataFrame:
        """Return each proposed change with the metres of it that are right."""
        changes = self.result.changes.query("change != 'unverified'")
        lines, row = line_parts(changes.to_crs(self.crs).geometry.to_numpy())
        # A quarter's paths come after its roads, which have an edge each.
        is_road = ranks(np.bincount(row)) <= changes["edges"].str.count(",").to_numpy()[row]
        samples = LinePoints.along(lines[is_road], 1.0)
        on_truth = near(shapely.points(samples.points), self.true_lines)
        length, metres = (np.bincount(row[is_road][samples.line], samples.stretch * each) for each in (1, on_truth))
        right = np.where(changes["change"] == "removed", length - metres, metres)
        return pd.DataFrame(changes[["change", "confidence"]]).assign(length_m=length, right_m=right)


def roads_of(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return frame[road_tags(pa.Table.from_pandas(pd.DataFrame(frame.drop(columns="geometry")))).is_road]


def metre_marks(lines: np.ndarray) -> np.ndarray:
    return shapely.points(LinePoints.along(lines, 1.0).points)


def near(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(points)), shapely.STRtree(lines).query(points, "dwithin", distance=BUFFER)[0])


def show(cases: dict[str, Case], groups: list[str], row_of: Callable[[Case], dict[str, Any]]) -> None:
    for group in groups:
        table = pd.DataFrame({name: row_of(cases[name]) for name in GROUPS[group]}).T.astype(float)
        table.loc[f"mean of {group}"] = table.mean()
        print(table.to_string(float_format="{:.3f}".format, na_rep=""), end="\n\n", flush=True)


def default(cases: dict[str, Case], work: Path) -> None:
    def row_of(case: Case) -> dict[str, Any]:
        figures = case.figures(case.result)
        return (
            {name: figures[name] for name in FIGURES}
            | {"old quality": case.figures(case.old)["quality"]}
            | case.by_kind()
        )

    show(cases, ["real", "aged", "far", "six"], row_of)


def calibration(cases: dict[str, Case], work: Path) -> None:
    changes = pd.concat(
        [case.marked_changes() for case in (cases[name] for group in ("real", "aged", "far") for name in GROUPS[group])]
    )
    changes["expected_m"] = changes["confidence"] * changes["length_m"]
    sums = changes.groupby(["change", pd.cut(changes["confidence"], CONFIDENCES, include_lowest=True)]).sum()
    sums = sums[sums["length_m"] >= 300]
    table = sums[["expected_m", "right_m"]].div(sums["length_m"], axis=0).set_axis(["confidence", "right"], axis=1)
    print(table.assign(km=sums["length_m"] / 1000).round(3))
    pooled = changes.drop(columns="change").groupby(pd.cut(changes["confidence"], CONFIDENCES)).sum()
    print(
        pooled[["expected_m", "right_m"]].div(pooled["length_m"], axis=0).assign(km=pooled["length_m"] / 1000).round(3)
    )

    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots(
        subplot_kw={"xlim": (0, 1), "ylim": (0, 1.02), "xlabel": "confidence", "ylabel": "share right"}
    )
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    for kind, rows in table.groupby("change"):
        axes.plot(rows["confidence"], rows["right"], marker="o", label=kind)
    axes.legend()
    figure.savefig(work / "calibration.png", dpi=110)


def current(cases: dict[str, Case], work: Path) -> None:
    """Real maps that are up to date, so that every change is a false alarm."""

    def row_of(case: Case) -> dict[str, Any]:
        result = case.run("current", case.truth, **case.options_when_current)
        figures = roadfield.evaluate(result, case.truth, case.truth).figures
        is_doubt = result.changes["change"] == "unverified"
        counts = {"ticked": result.changes["accept"].sum(), "listed": (~is_doubt).sum(), "unverified": is_doubt.sum()}
        hundreds = shapely.length(case.true_lines).sum() / 1e5
        return {name: figures[name] for name in ("harm", "kept")} | {
            name: each / hundreds for name, each in counts.items()
        }

    print(pd.DataFrame({name: row_of(cases[name]) for name in UP_TO_DATE}).T.round(4), end="\n\n", flush=True)


def gains(cases: dict[str, Case], work: Path) -> None:
    """Each part taken away by itself, on towns that the starter has not seen."""
    cover = Observer.cover

    def no_cover(observer: Observer, profiles: Any) -> dict[str, np.ndarray]:
        return {name: np.full(len(each), np.nan) for name, each in cover(observer, profiles).items()}

    rows = {}
    for name in UNSEEN:
        case = cases[name]
        results = {"nothing": case.result}
        drawn = case.fitted("drawn", case.old, start_from=Place(name, case.folder.parents[1], work).drawn_starter)
        results["real towns"] = case.run("drawn", case.old, model=drawn)
        with patch.object(Observer, "cover", no_cover):
            results["covers"] = case.run("no-covers", case.old, model=case.model)
        if name == "pardubice-west":
            # The others have neither the detail for a second look, nor paths and rails in their maps.
            with patch.object(second_look, "LEAST_DETAIL", np.inf):
                results["second look"] = case.run("one-look", case.old, model=case.model)
            results["omega_barred"] = case.run("unbarred", case.old, model=case.model, tuning={"omega_barred": 0})
        for part, result in results.items():
            listed = (result.changes["change"] != "unverified").sum()
            rows[part, name] = dict(case.figures(result)) | {"listed": listed}
    table = pd.DataFrame(rows).T[[*FIGURES[:3], "listed"]].astype(float).rename_axis(["without", "case"])
    groups = table.index.get_level_values("case").map(lambda name: "six" if name in GROUPS["six"] else name)
    print(table.groupby([groups, "without"], sort=False).mean().round(3), end="\n\n", flush=True)


def threshold(cases: dict[str, Case], work: Path) -> None:
    """What the phase field gains over a threshold, with the same model and the same later stages."""

    def row_of(case: Case) -> dict[str, Any]:
        ours, plain = map(
            case.figures, (case.result, case.run("threshold", case.old, model=case.model, method="threshold"))
        )
        return {name: ours[name] - plain[name] for name in FIGURES[:3]}

    show(cases, ["real", "aged", "far"], row_of)


def bare(cases: dict[str, Case], work: Path) -> None:
    """Pardubice's west as an office may have it: with a map of roads alone that is up to date, and with none."""
    case = cases["pardubice-west"]
    drawn = Place(case.folder.name, case.folder.parents[1], work).drawn_starter
    for name, start in (("extract", None), ("extract-drawn", drawn)):
        print(f"{name}: quality", round(case.figures(case.run(name, None, start_from=start))["quality"], 3), flush=True)
    if not (roads := case.work / "roads-alone.gpkg").exists():
        roads_of(gpd.read_file(case.truth)).to_file(roads)
    result = case.run("roads-alone", roads, model=case.fitted("roads-alone", roads))
    print("roads alone: harm", round(roadfield.evaluate(result, roads, roads).figures["harm"], 3), flush=True)


def seeds(cases: dict[str, Case], work: Path) -> None:
    def row_of(case: Case) -> dict[str, Any]:
        models = {seed: case.fitted(f"model-{seed}", case.old, seed=seed) for seed in (1, 2)}
        results = [
            case.result,
            *(case.run(f"seed-{seed}", case.old, model=each, seed=seed) for seed, each in models.items()),
        ]
        return {seed: case.figures(result)["new_completeness"] for seed, result in enumerate(results)}

    show(cases, ["six", "far"], row_of)


def truth(cases: dict[str, Case], work: Path) -> None:
    """With the truth as the old map, and a model fitted on the old one, which has seen less of it."""

    def row_of(case: Case) -> dict[str, Any]:
        kilometres = case.run("truth", case.truth, model=case.model).run["kilometres"]
        return {
            f"{kind} %": 1e5 * kilometres[kind] / shapely.length(case.true_lines).sum() for kind in ("removed", "moved")
        }

    show(cases, ["six"], row_of)


def extract(cases: dict[str, Case], work: Path) -> None:
    show(cases, ["six"], lambda case: {"quality": case.figures(case.run("extract", None))["quality"]})


def passes(cases: dict[str, Case], work: Path) -> None:
    """With the one pass that a large scene gets."""

    def row_of(case: Case) -> dict[str, Any]:
        figures = case.figures(case.run("one-pass", case.old, model=case.model, passes=1))
        return {name: figures[name] for name in FIGURES}

    show(cases, ["six"], row_of)


def cut(cases: dict[str, Case], work: Path) -> None:
    """`new_quality` in the square kilometre amid the added roads, learned from the whole case and from it alone."""

    def row_of(case: Case) -> dict[str, Any]:
        added = case.result.changes.query("change == 'added' and accept").to_crs(case.crs)
        square = gpd.GeoSeries([added.union_all().centroid.buffer(500, cap_style="square")], crs=case.crs)
        square.to_file(aoi := case.work / "square.gpkg")

        def within(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
            return frame.to_crs(case.crs).clip(square, keep_geom_type=True)

        true_roads, old = (within(gpd.read_file(path)) for path in (case.truth, case.old))
        results = {"whole": case.result, "cut": case.run("cut", case.old, aoi=aoi, workers=None)}
        return {
            name: roadfield.evaluate(within(result.roads), true_roads, old).figures["new_quality"]
            for name, result in results.items()
        }

    show(cases, ["six"], row_of)


PARTS = {
    part.__name__: part
    for part in (default, current, calibration, gains, threshold, bare, seeds, truth, extract, passes, cut)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--left-out", type=Path, help="the WORK of training.decisions")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [*(name for group in GROUPS.values() for name in group), *UP_TO_DATE]
    named = {name: Case(arguments.data, arguments.work, name, arguments.left_out) for name in names}
    for part in arguments.parts or PARTS:
        PARTS[part](named, arguments.work)
