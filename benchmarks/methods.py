"""The table of docs/measurements.md: python -m benchmarks.methods DATA WORK [GROUP...].

It shares WORK, and so the networks, with quality.py. Finished rows are kept: delete WORK/CASE/methods to repeat them.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import odc.geo.xr  # noqa: F401
import pandas as pd
import rasterio
from rasterio.features import rasterize
from rasterio.warp import reproject

import roadfield
from benchmarks.quality import GROUPS

_ROAD_WIDTH = 7.0
# Every weight that a run would calibrate is given, so that the rows differ only in their terms.
_PAPERS = {"level": 0.0, "contrast": 0.0, "theta": 2.0}
_NO_MAP = _PAPERS | {"omega_road": 0.0, "omega_background": 0.0}


@dataclass(frozen=True)
class Row:
    group: str
    name: str
    likelihood: str
    method: str = "phase-field"
    tuning: dict[str, float] = field(default_factory=dict)


ROWS = [
    *(Row("methods", each, "network", each) for each in ("phase-field", "contour", "coarse-to-fine")),
    Row("methods", "threshold", "network", "threshold", {"level": 0.0}),
    *(Row("methods", each, "network", each) for each in ("directed", "crf", "snakes")),
    Row("terms", "maximum likelihood", "mixture", "threshold", {"level": 0.0}),
    # θ is about the best of three, by IoU on parts of two cases. At the default the contour erases every road.
    # The GIS prior's ω and the coarse-to-fine row are not tuned.
    Row("terms", "active contour", "mixture", "contour", _NO_MAP | {"theta": 1.0}),
    Row("terms", "+ E_S", "mixture", tuning=_NO_MAP | {"linear_share": 0.0}),
    Row("terms", "+ E_L", "mixture", tuning=_NO_MAP),
    Row("terms", "+ GIS prior", "mixture", tuning=_PAPERS | {"omega_road": 0.05, "omega_background": 0.02}),
    Row("scales", "four scales", "multiscale", tuning=_NO_MAP | {"theta": 10.0}),
    Row("scales", "coarse to fine", "mixture", "coarse-to-fine"),
    Row("fields", "pairwise CRF", "boosted", "crf", {"higher_order": 0.0}),
    Row("fields", "higher-order CRF", "boosted", "crf"),
    Row("fields", "phase field", "boosted"),
    # The best of the levels 1, 2, 3 and 4.
    Row("fields", "threshold", "boosted", "threshold", {"level": 3.0}),
    *(
        Row("river", f"{each} alone", each, "threshold", {"level": 0.0})
        for each in ("ndvi", "ndwi", "gaussian", "mixture")
    ),
    *(Row("river", each, each, "directed") for each in ("ndvi", "ndwi", "gaussian", "mixture", "network")),
]


@dataclass(frozen=True)
class Trial:
    """One case, on one core."""

    case: Path
    work: Path

    def all(self, rows: list[Row]) -> list[dict[str, Any]]:
        warnings.simplefilter("ignore", UserWarning)
        (self.work / "methods").mkdir(parents=True, exist_ok=True)
        return [self._remembered(row) for row in rows if (self.case.name == "river") == (row.group == "river")]

    def _remembered(self, row: Row) -> dict[str, Any]:
        note = self.work / "methods" / f"{row.group} {row.name}.json"
        if not note.exists():
            note.write_text(json.dumps(dict(self._figures(row, note.with_suffix("")))))
        return {"group": row.group, "row": row.name, "case": self.case.name} | json.loads(note.read_text())

    def _figures(self, row: Row, out: Path) -> Iterator[tuple[str, float]]:
        scene = sorted(self.case.glob("scene*"))
        old = self.case / "old.gpkg"
        options: dict[str, Any] = {"workers": 0, "progress": False, "overwrite": True}
        if row.group == "river":
            options |= {"likelihood": row.likelihood, "labels": self.case / "labels.gpkg"}
        else:
            model = self.work / f"{'model' if row.likelihood == 'network' else row.likelihood}.safetensors"
            if not model.exists():
                started = time.perf_counter()
                roadfield.fit(scene, old, model, likelihood=row.likelihood, **options)
                yield "fit seconds", time.perf_counter() - started
            options |= {"model": model, "cautious": False, "road_width": _ROAD_WIDTH}
        options |= {"method": row.method, "tuning": row.tuning, "tile": 2048}

        def run(out: Path, **more: Any) -> roadfield.Result:
            if "model" in options:
                return roadfield.update(scene, old, out, **options | more)
            return roadfield.extract(scene, out, **options | more)

        started = time.perf_counter()
        result = run(out)
        yield "seconds", time.perf_counter() - started
        yield "IoU", self._overlap(result)
        if row.group != "river":
            figures = roadfield.evaluate(result, self.case / "truth.gpkg", old if "model" in options else None).figures
            yield "quality", figures.get("new_quality", figures["quality"])
        if row.group == "methods" and self.case.name == "woods":
            tiled = run(out.with_name("tiled"), tile=512)
            yield "seams per million", 1e6 * float((tiled.mosaic["mask"] != result.mosaic["mask"]).mean())

    def _overlap(self, result: roadfield.Result) -> float:
        """Of the mask with the true roads, or with the river's unlabelled half."""
        mask = result.mosaic["mask"].values
        grid = result.mosaic.odc.geobox
        if self.case.name == "river":
            with rasterio.open(self.case / "truth.tif") as file:
                onto = {"dst_transform": file.transform, "dst_crs": file.crs}
                found = reproject(mask, np.zeros(file.shape, np.uint8), grid.transform, src_crs=grid.crs.wkt, **onto)[0]
                found, truth = (plane[file.height // 2 :] > 0 for plane in (found, file.read(1)))
        else:
            roads = gpd.read_file(self.case / "truth.gpkg").to_crs(grid.crs.wkt).buffer(_ROAD_WIDTH / 2)
            found = mask > 0
            truth = rasterize(roads, mask.shape, transform=grid.transform) > 0
        return float((found & truth).sum() / (found | truth).sum())


def main(data: Path, work: Path, groups: list[str], towns: list[str]) -> None:
    rows = [row for row in ROWS if row.group in groups or not groups]
    trials = [Trial(data / "cases" / name, work / name) for name in [*towns, "river"]]
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame([each for case in pool.map(Trial.all, trials, [rows] * len(trials)) for each in case])
    print(found.drop(columns="case").groupby(["group", "row"], sort=False).mean().round(3).to_string(na_rep=""))
    if "quality" in found:
        print(found.pivot_table("quality", ["group", "row"], "case", sort=False).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("groups", nargs="*")
    parser.add_argument("--towns", nargs="+", default=GROUPS["six"])
    main(**vars(parser.parse_args()))
