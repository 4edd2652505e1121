"""Write the lessons that the starter learns from: drawn towns, and real scenes that may be redistributed.

    python -m training.prepare DATA WORK --towns 350

Lessons that are already in WORK are kept, so it can be stopped and run again.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely

from energies.likelihoods.neural.lessons import Lesson
from energies.likelihoods.samples import Sample, Scaling
from roadgraph.lines import LineIndex, distance_to
from tiler.grid import Window
from training.towns.canvas import SIZE, Stencil
from training.towns.town import Town, draw_town

# CC0, from Humans in the Loop and the Mohammed Bin Rashid Space Centre. dubai-works is left out, to measure on.
REAL_CASES = ("dubai-hills", "dubai-islands")
_HALF_WIDTH = 3.5
_FAR = 24
_SHARE_ON_REAL_LAND = 0.08


def town_sample(town: Town) -> Sample:
    """Label a ribbon along the middle of each street. The rest of a wide street's paving gets no label."""
    window = Window(0, 0, SIZE, SIZE)
    depth = _HALF_WIDTH - distance_to(np.array([street.line for street in town.streets]), window, _FAR)
    paving = Stencil()
    for street in town.streets:
        if street.width > 12:
            paving.line(street.points, street.width - 4)
        if street.width > 18:
            depth = np.maximum(depth, street.width / 5 - distance_to(np.array([street.line]), window, _FAR))
    weight = np.where(town.yards, 0.4, 1) * ~((paving.array() > 0) & (depth < 0))
    return Sample(town.image.astype(np.float32), depth, weight)


def real_samples(case: Path) -> Iterator[Sample]:
    with rasterio.open(case / "scene.tif") as scene:
        image = scene.read().transpose(1, 2, 0)
        truth = geopandas.read_file(case / "truth.gpkg").to_crs(scene.crs)
        lines = LineIndex(shapely.get_parts(truth.affine_transform((~scene.transform).to_shapely()).values))
    for top in range(0, image.shape[0] - SIZE // 2, SIZE):
        for left in range(0, image.shape[1] - SIZE // 2, SIZE):
            window = Window(top, left, min(top + SIZE, image.shape[0]), min(left + SIZE, image.shape[1]))
            depth = _HALF_WIDTH - distance_to(lines.near(window.grown(_FAR)), window, _FAR)
            # These lines have no widths, and lack some of the lanes.
            weight = np.select([depth > 0, depth > -2], [1, 0.2], 0.7)
            yield Sample(image[window.slices].astype(np.float32), depth, weight)


def roadless_land(samples: list[Sample]) -> list[np.ndarray]:
    """Return backdrops for drawn towns: corners of the samples that have no road, mirrored to a town's size."""
    half = SIZE // 2
    corners = [sample.image[:half, :half] for sample in samples if sample.depth[:half, :half].max() < -10]
    return [np.pad(corner / 255, ((0, half), (0, half), (0, 0)), "reflect") for corner in corners if corner.std() > 12]


def save(lesson: Lesson, path: Path) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez(file, **lesson._asdict())
    partial.rename(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cases/")
    parser.add_argument("work", type=Path)
    parser.add_argument("--towns", type=int, default=350)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    backdrops = []
    for case in REAL_CASES:
        samples = list(real_samples(arguments.data / "cases" / case))
        backdrops += roadless_land(samples)
        for number, sample in enumerate(samples):
            if not (path := arguments.work / f"real-{case}-{number}.npz").exists():
                # Scaled with a few others, as a window of a scene is, and not on its own.
                save(Lesson.of(sample, Scaling.of([sample, *samples[number % 5 :: len(samples) // 3]])), path)
    for number in range(arguments.towns):
        if not (path := arguments.work / f"town-{number}.npz").exists():
            rng = np.random.default_rng(number)
            backdrop = backdrops[rng.integers(len(backdrops))] if rng.random() < _SHARE_ON_REAL_LAND else None
            sample = town_sample(draw_town(rng, backdrop))
            save(Lesson.of(sample, Scaling.of([sample])), path)


if __name__ == "__main__":
    main()
