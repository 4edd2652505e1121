"""What the prior gains over a threshold: python benchmarks/prior.py DATA WORK CASE[:LIKELIHOOD]...

It shares WORK, and so the models, with quality.py. Each threshold gets the level at which its mask's centrelines match
the case's truth best, which a real run could not know.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

import roadfield
from cluster.stages.probability import UNSEEN_LOG_ODDS, read_log_odds
from energies.methods import Threshold
from energies.methods.base import Evidence
from roadgraph.evaluation.centrelines import CentrelineMatch, quality
from roadgraph.lines import drawn
from tiler.mosaic import Mosaic

_LEVELS = (-2.0, -1.0, 0.0, 0.5, 1.0, 2.0)
_ROAD_PIXELS = 7.0


def best_level(mosaic: Mosaic, truth: gpd.GeoDataFrame, contrast: float) -> float:
    lines = shapely.transform(truth.to_crs(mosaic.grid.crs).geometry.to_numpy(), mosaic.grid.to_pixels)
    counts = np.zeros((len(_LEVELS), 3))
    for window in mosaic.tiling.imaged:
        log_odds = read_log_odds(mosaic, window)
        seen = ~np.isnan(log_odds)
        evidence = Evidence(np.nan_to_num(log_odds, nan=UNSEEN_LOG_ODDS), np.zeros_like(log_odds))
        match = CentrelineMatch(drawn(lines, window) & seen, window.within(window), _ROAD_PIXELS)
        counts += [match.counts(Threshold((_ROAD_PIXELS,), level, contrast)(evidence).mask & seen) for level in _LEVELS]
    return _LEVELS[int(np.argmax(quality(counts)))]


def compare(case: Path, likelihood: str, work: Path) -> None:
    scenes = sorted(case.glob("scene*"))
    old = case / "old.gpkg"
    quietly: dict[str, Any] = {"workers": 0, "progress": False}
    work.mkdir(parents=True, exist_ok=True)
    model = work / f"{'model' if likelihood == 'network' else likelihood}.safetensors"
    if not model.exists():
        roadfield.fit(scenes, old, model, likelihood=likelihood, **quietly)

    def run(name: str, **options: Any) -> Path:
        out = work / f"{likelihood}-{name}"
        result = roadfield.update(scenes, old, out, model=model, overwrite=True, cautious=False, **quietly, **options)
        figures = roadfield.evaluate(result, case / "truth.gpkg", old).figures
        scores = f"new_quality {figures['new_quality']:.3f}, apls_gain {figures['apls_gain']:.3f}"
        print(case.name, likelihood, name, scores, result.run["parameters"]["tuning"], result.run["calibration"])
        return out

    mosaic = Mosaic.open(str(run("phase-field") / "mosaic.zarr"))
    for name, contrast in (("threshold", 0.0), ("contrast", 1.0)):
        level = best_level(mosaic, gpd.read_file(case / "truth.gpkg"), contrast)
        run(name, method="threshold", tuning={"level": level, "contrast": contrast})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("data", "work"):
        parser.add_argument(argument, type=Path)
    parser.add_argument("cases", nargs="+")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for each in given.cases:
        name, _, likelihood = each.partition(":")
        compare(given.data / "cases" / name, likelihood or "network", given.work / name)
