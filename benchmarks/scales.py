"""Why four scales score below one: python benchmarks/scales.py DATA/cases/shanghai-blocks.

At the paper's 0.6 m, it solves the log-odds of each Haar level, their sum and their mean, and prints the quality of the
mask's centrelines against the truth.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from cluster.inputs.imagery import open_scene
from cluster.settings import Settings
from energies.arrays import imaged
from energies.lattice import refined
from energies.likelihoods.base import FitSettings
from energies.likelihoods.multiscale import MultiscaleLikelihood
from energies.methods import PhaseField
from energies.methods.base import Evidence
from roadgraph.evaluation.centrelines import CentrelineMatch, quality
from roadgraph.labels import labelled
from roadgraph.lines import drawn

_RESOLUTION = 0.6
_ROAD_PIXELS = 7 / _RESOLUTION


def main(case: Path) -> None:
    scene = open_scene(sorted(map(str, case.glob("scene*"))), Settings(resolution=_RESOLUTION), 7.0, None)
    old, truth = (
        shapely.transform(gpd.read_file(case / name).to_crs(scene.grid.crs).geometry.to_numpy(), scene.grid.to_pixels)
        for name in ("old.gpkg", "truth.gpkg")
    )
    windows = [window.aligned(MultiscaleLikelihood.stride) for window in scene.windows]
    samples = [labelled(scene.read(window), window, old, _ROAD_PIXELS) for window in windows]
    likelihood = MultiscaleLikelihood.fit(samples, FitSettings(0, 0, 0, scene.roles))

    counts: dict[str, np.ndarray] = {}
    pixels = []
    for window, sample in zip(windows, samples, strict=True):
        seen = imaged(sample.image)
        levels = np.stack([refined(each.log_odds(sample.image), each.level) for each in likelihood.levels])
        pixels.append(levels[:, seen])
        fields = {f"level {number}": level for number, level in enumerate(levels)}
        fields |= {"sum": levels.sum(axis=0), "mean": levels.mean(axis=0)}
        match = CentrelineMatch(drawn(truth, window) & seen, window.within(window), _ROAD_PIXELS)
        for name, field in fields.items():
            evidence = Evidence(np.where(seen, field, np.float32(-2)), np.zeros_like(field))
            mask = PhaseField((_ROAD_PIXELS,), level=0, contrast=0)(evidence).mask
            counts[name] = counts.get(name, 0) + match.counts(mask & seen)
    for name, each in counts.items():
        print(f"{name}: quality {quality(each):.3f}, completeness {each[1] / each[0]:.2f}")
    print("correlation of each level with level 0:", np.corrcoef(np.hstack(pixels))[0].round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    main(parser.parse_args().case)
