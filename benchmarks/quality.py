"""The table of docs/quality.md: python benchmarks/quality.py DATA WORK.

Each case is fitted once on its old map, and the six again on their truth.
Finished runs in WORK are kept, so delete a run's folder to repeat it.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import roadfield

SIX = ["suburb", "interchange", "woods", "city", "village", "industry"]
OTHERS = ["suburb-offset", "shanghai-pan", "shanghai-8band", "vegas-osm"]
LEVELS = [-1.0, 0.0, 0.5, 1.0, 1.5, 2.0]
FIGURES = ["new_quality", "apls_gain", "kept", "stale_removed", "quality"]


class Case:
    def __init__(self, data: Path, work: Path, name: str) -> None:
        self.folder = data / "cases" / name
        self.work = work / name
        self.old = self.folder / "old.gpkg"
        self.truth = self.folder / "truth.gpkg"
        self.model = self.work / "model.safetensors"
        self.probability = self.work / "probability.tif"

    def default(self) -> dict[str, Any]:
        if not self.model.exists():
            roadfield.fit(self._scenes(), self.old, self.model)
        result = self.run("phase-field", self.old, model=self.model)
        if not self.probability.exists():
            result.export(self.probability, "probability")
        return self.figures(result)

    def baseline(self, name: str, **options: Any) -> dict[str, Any]:
        """From the default run's probability, and so from the same model."""
        return self.figures(self.run(name, self.old, probability=self.probability, workers=0, **options))

    def share_removed_from_truth(self) -> float:
        result = self.run("truth", self.truth)
        return float(result.run["kilometres"]["removed"] / self.figures(result)["truth_km"])

    def run(self, name: str, old: Path, **options: Any) -> roadfield.Result:
        if (self.work / name / "run.json").exists():
            return roadfield.open(self.work / name)
        return roadfield.update(self._scenes(), old, self.work / name, progress=False, overwrite=True, **options)

    def figures(self, proposal: Any) -> dict[str, Any]:
        return roadfield.evaluate(proposal, self.truth, self.old).figures

    def _scenes(self) -> list[Path]:
        return sorted(self.folder.glob("scene*"))


def main(data: Path, work: Path) -> None:
    cases = {name: Case(data, work, name) for name in SIX + OTHERS}
    default = pd.DataFrame({name: case.default() for name, case in cases.items()}).T[FIGURES].astype(float)

    def on_six(name: str, **options: Any) -> pd.DataFrame:
        return pd.DataFrame({case: cases[case].baseline(name, **options) for case in SIX}).T.astype(float)

    thresholds = {level: on_six(f"threshold{level:+}", method="threshold", tuning={"level": level}) for level in LEVELS}
    means = {level: round(float(each["new_quality"].mean()), 3) for level, each in thresholds.items()}
    table = default.assign(old_quality=[case.figures(case.old)["quality"] for case in cases.values()])
    baselines = {
        "threshold": thresholds[max(means, key=means.__getitem__)],
        "contour": on_six("contour", method="contour"),
    }
    for name, baseline in baselines.items():
        table = table.join(baseline[FIGURES[:2]].add_prefix(f"{name} "))
    table["truth removed"] = pd.Series({name: cases[name].share_removed_from_truth() for name in SIX})
    table = pd.concat([table.loc[SIX], table.loc[SIX].mean().to_frame("mean of six").T, table.loc[OTHERS]])
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    print("mean new_quality by threshold:", means)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    warnings.simplefilter("ignore", UserWarning)
    main(**vars(parser.parse_args()))
