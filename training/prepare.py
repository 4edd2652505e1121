"""Write the lessons that the starter learns from: drawn towns, and real scenes whose terms allow it.

    python -m training.prepare DATA WORK

Lessons that are already in WORK are kept, so it can be stopped and run again.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely
from affine import Affine
from rasterio.features import geometry_mask

from energies.arrays import imaged
from energies.likelihoods.neural.lessons import Lesson
from energies.likelihoods.samples import COVERS, Sample, Scaling
from roadgraph.lines import LineIndex, distance_to, painted
from roadgraph.maps.tags import road_tags
from tiler.grid import Window
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import Scene, stacked, working_grid
from training.towns.canvas import SIZE, Stencil
from training.towns.town import Town, draw_town

# With the covers that each one's map holds in full. docs/measurements.md gives their credit.
REAL_CASES = {
    "pardubice-east": ("path", "railway", "roof"),
    "cologne": ("path", "roof"),
    "dubai-hills": (),
    "dubai-islands": (),
}
_HALF_WIDTH = 3.5
_FAR = 24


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
    # Some maps hold the aisles of car parks, and others leave them out.
    weight = np.where(town.cover["paving"] > 0, 0.4, 1) * ~((paving.array() > 0) & (depth < 0))
    return Sample(town.image.astype(np.float32), depth, weight, np.dstack([town.cover[name] for name in COVERS]))


def real_samples(case: Path, known_covers: tuple[str, ...]) -> Iterator[Sample]:
    """Yield the case in windows, read as a run reads it."""
    sources = find_sources([str(case / "scene.tif")], None)
    scene = Scene(stacked(sources), working_grid(sources, 2 * _HALF_WIDTH, None))

    def in_pixels(frame: gpd.GeoDataFrame) -> np.ndarray:
        return shapely.transform(frame.to_crs(scene.grid.crs).geometry.to_numpy(), scene.grid.to_pixels)

    truth = gpd.read_file(case / "truth.gpkg")
    lines = in_pixels(truth)
    tags = road_tags(pa.Table.from_pandas(truth.drop(columns="geometry").assign(row=0)))
    is_rail = truth.reindex(columns=["railway"])["railway"].notna().to_numpy() & ~tags.is_road
    chosen = {"road": tags.is_road, "railway": is_rail, "path": ~tags.is_road & ~is_rail}
    ways = {name: LineIndex(shapely.get_parts(lines[each & ~tags.covered])) for name, each in chosen.items()}
    roofs = LineIndex(in_pixels(gpd.read_file(case / "context.gpkg", layer="buildings")) if known_covers else lines[:0])

    for window in scene.grid.window.blocks(SIZE):
        image = scene.read(window)
        if imaged(image).mean() < 0.1:
            continue
        near = {name: index.near(window.grown(_FAR)) for name, index in ways.items()}
        depth = _HALF_WIDTH - distance_to(near["road"], window, _FAR)
        found = {"path": painted(near["path"], window, 1.6), "railway": painted(near["railway"], window, 2.9)}
        found["roof"] = np.zeros(window.shape, bool)
        if len(polygons := roofs.near(window)):
            found["roof"] = geometry_mask(polygons, window.shape, Affine.translation(*window.origin), invert=True)
        # These lines have no widths, and lack some of the lanes. What is mapped as something else is surely no road.
        weight = np.select([depth > 0, depth > -2, np.any(list(found.values()), axis=0)], [1, 0.2, 1], 0.7)
        unknown = np.full(window.shape, np.nan)
        cover = np.dstack([found[name] if name in known_covers else unknown for name in COVERS])
        yield Sample(image, depth, weight, cover)


def save(lesson: Lesson, path: Path) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez(file, **lesson._asdict())
    partial.rename(path)


def write_real_lessons(data: Path, work: Path) -> None:
    for case, known_covers in REAL_CASES.items():
        samples = list(real_samples(data / "cases" / case, known_covers))
        for number, sample in enumerate(samples):
            if not (path := work / f"{case}-{number}.npz").exists():
                # Scaled with a few others, as a window of a scene is, and not on its own.
                save(Lesson.of(sample, Scaling.of([sample, *samples[number % 5 :: len(samples) // 3]])), path)


def write_town_lesson(number: int, work: Path) -> None:
    if not (path := work / f"town-{number}.npz").exists():
        sample = town_sample(draw_town(np.random.default_rng(number)))
        save(Lesson.of(sample, Scaling.of([sample])), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cases/")
    parser.add_argument("work", type=Path)
    parser.add_argument("--towns", type=int, default=450)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    write_real_lessons(arguments.data, arguments.work)
    for number in range(arguments.towns):
        write_town_lesson(number, arguments.work)


if __name__ == "__main__":
    main()
