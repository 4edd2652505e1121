"""The tables and the plot of docs/quality.md: python benchmarks/quality.py DATA WORK [PART ...].

Each case is fitted once on its old map. Models and finished runs in WORK are kept, so delete one to repeat it.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

import roadfield
from roadgraph.evaluation.city import BUFFER
from roadgraph.lines import LinePoints, line_parts

GROUPS = {
    "aged": ["suburb-aged", "woods-aged", "interchange-aged"],
    "Dubai": ["dubai-islands", "dubai-works", "dubai-hills"],
    "six": ["suburb", "interchange", "woods", "city", "village", "industry"],
    "other": ["suburb-offset", "shanghai-blocks", "shanghai-pan", "shanghai-8band", "vegas-osm"],
}
FIGURES = ["new_quality", "apls_gain", "kept", "stale_removed", "quality"]
CONFIDENCES = [0.15, 0.5, 0.7, 0.8, 0.9, 0.95, 1.0]


class Case:
    def __init__(self, data: Path, work: Path, name: str) -> None:
        self.folder = data / "cases" / name
        self.work = work / name
        self.scenes = sorted(self.folder.glob("scene*"))
        self.old = self.folder / "old.gpkg"
        self.truth = self.folder / "truth.gpkg"

    @cached_property
    def model(self) -> Path:
        path = self.work / "model.safetensors"
        return path if path.exists() else Path(roadfield.fit(self.scenes, self.old, path, progress=False))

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
        return (
            roadfield.update(self.scenes, old, out, **options)
            if old
            else roadfield.extract(self.scenes, out, **options)
        )

    def figures(self, proposal: Any) -> dict[str, Any]:
        return roadfield.evaluate(proposal, self.truth, self.old).figures

    def lines(self, frame: gpd.GeoDataFrame) -> np.ndarray:
        return line_parts(frame.to_crs(self.crs).geometry.to_numpy())[0]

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
            "moved_fixed": np.mean([is_fixed(each) for each in edits["road_id"][edits["kind"] == "moved"]]),
            "closed_removed": gone(points("closed")),
            "spurs_removed": gone(points("spur")),
        }

    def marked_changes(self) -> pd.DataFrame:
        """Return each proposed change with the metres of it that are right."""
        changes = self.result.changes.query("change != 'unverified'")
        samples = LinePoints.along(self.lines(changes), 1.0)
        on_truth = near(shapely.points(samples.points), self.true_lines)
        metres = np.bincount(samples.line, samples.stretch * on_truth, len(changes))
        right = np.where(changes["change"] == "removed", changes["length_m"] - metres, metres)
        return pd.DataFrame(changes[["change", "confidence", "length_m"]]).assign(right_m=right)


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

    show(cases, list(GROUPS), row_of)


def calibration(cases: dict[str, Case], work: Path) -> None:
    changes = pd.concat([case.marked_changes() for case in cases.values()])
    changes["expected_m"] = changes["confidence"] * changes["length_m"]
    sums = changes.groupby(["change", pd.cut(changes["confidence"], CONFIDENCES, include_lowest=True)]).sum()
    sums = sums[sums["length_m"] >= 300]
    table = sums[["expected_m", "right_m"]].div(sums["length_m"], axis=0).set_axis(["confidence", "right"], axis=1)
    print(table.assign(km=sums["length_m"] / 1000).round(3))
    sure = changes[changes["confidence"] >= 0.9]
    metres = sure["length_m"].sum()
    print(f"Of {metres / 1000:.1f} km from 0.9 up, {sure['right_m'].sum() / metres:.1%} is right.")

    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots(
        subplot_kw={"xlim": (0, 1), "ylim": (0, 1.02), "xlabel": "confidence", "ylabel": "share right"}
    )
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    for kind, rows in table.groupby("change"):
        axes.plot(rows["confidence"], rows["right"], marker="o", label=kind)
    axes.legend()
    figure.savefig(work / "calibration.png", dpi=110)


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


PARTS = {part.__name__: part for part in (default, calibration, truth, extract, passes, cut)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    named = {name: Case(arguments.data, arguments.work, name) for names in GROUPS.values() for name in names}
    for part in arguments.parts or PARTS:
        PARTS[part](named, arguments.work)
