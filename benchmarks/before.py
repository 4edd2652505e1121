"""What earlier imagery tells: python -m benchmarks.before DATA WORK [flown] [made]

`flown` judges the roads of benchmarks/walferdange.geojson between real dates. `made` runs Pardubice with and without
an earlier image that is made from today's. It shares WORK, and so the models, with quality.py.
"""

import argparse
import shutil
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from scipy import ndimage

from benchmarks.quality import Case, metre_marks, near
from cluster.job import Job
from cluster.runner import Runner
from cluster.settings import Settings
from cluster.stages.earlier import lay_on
from cluster.stages.vectors.partitions import Partitions
from roadgraph.changes.ground import GroundHistory
from roadgraph.lines import distance_to
from tiler.cache import BlockCache
from tiler.files import Files

PAIRS = [("winter-2019", "summer-2019"), ("summer-2019", "winter-2019")]
PAIRS += [(now, "grey-1967") for now, _ in PAIRS]
# In pixels of the made image: half of what is painted over, and how far away its paint is taken.
BRUSH = 7
PAINT_FROM = (25, 40, 60)


def history_of(now: Path, before: Path) -> tuple[Job, GroundHistory]:
    job = Job.of([str(now)], None, Settings.of({"before": before}))
    with TemporaryDirectory() as scratch:
        earlier = lay_on(Partitions(Runner(None), Files(scratch), 1024), job.scene, job.before, job.offset_reach)
    return job, earlier.history(job.scene, BlockCache(job.scene.read_unscreened, 256, 64), job.road_pixels)


def flown_verdicts(data: Path, now: str, before: str) -> pd.DataFrame:
    """Return the traced roads with their `metres`, and whether they are `changed`, `same` or `unseen`."""
    job, history = history_of(*(data / "cases/walferdange" / f"{date}.tif" for date in (now, before)))
    roads = gpd.read_file(Path(__file__).with_name("walferdange.geojson")).to_crs(job.scene.grid.crs)
    changed = history.changed(shapely.transform(roads.geometry.to_numpy(), job.scene.grid.to_pixels))
    verdicts = changed.map({True: "changed", False: "same"}).fillna("unseen")
    return pd.DataFrame(roads.drop(columns="geometry")).assign(metres=roads.length, verdict=verdicts)


def flown(data: Path, work: Path) -> None:
    for now, before in PAIRS:
        roads = flown_verdicts(data, now, before)
        kinds = np.select([~roads["open"], roads["built"] & ("1967" in before)], ["under trees", "built"], "open")
        print(f"{before} to {now}", roads.groupby([kinds, "verdict"])["metres"].sum().unstack().round(), sep="\n")


def make_earlier(case: Case, path: Path) -> None:
    """Write the scene with its missing roads painted over from nearby ground, in other tints, blurred and shifted."""
    scene = Job.of([str(each) for each in case.scenes], None, Settings(find_clouds=False)).scene
    grid = scene.grid
    image = scene.read(grid.window)
    edits = gpd.read_file(case.folder / "edits.gpkg").to_crs(grid.crs)
    missing, true = (
        shapely.transform(gpd.GeoSeries(lines, crs=case.crs).to_crs(grid.crs).to_numpy(), grid.to_pixels)
        for lines in (case.lines(edits[edits["kind"].isin(["estate", "link"])]), case.true_lines)
    )
    is_off_roads = (distance_to(true, grid.window, 2 * BRUSH) > BRUSH) & np.isfinite(image[..., 0])
    staying = distance_to(true[~near(shapely.line_interpolate_point(true, 0.5, True), missing)], grid.window, BRUSH)
    to_paint = (distance_to(missing, grid.window, 2 * BRUSH) <= BRUSH) & (staying > BRUSH / 2)
    shifts = [np.rint(far * np.array([np.sin(turn), np.cos(turn)])) for far in PAINT_FROM for turn in range(7)]
    painted = image.copy()
    for block in grid.window.blocks(32):
        if len(pixels := np.argwhere(to_paint[block.slices]) + [block.top, block.left]):
            sources = [np.clip(pixels + shift, 0, np.array(grid.window.shape) - 1).astype(int) for shift in shifts]
            painted[*pixels.T] = image[*max(sources, key=lambda each: is_off_roads[*each.T].sum()).T]
    blurred = ndimage.gaussian_filter(np.nan_to_num(painted), (0.7, 0.7, 0))
    tinted = np.clip(255 * (blurred / 255) ** 0.85 * [1.05, 0.95, 0.8] + [0, 5, 20], 1, 255) * np.isfinite(image)
    transform = grid.transform @ Affine.translation(6, -4)
    options = {"nodata": 0, "tiled": True, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", grid.width, grid.height, 3, grid.crs, transform, "uint8", **options) as file:
        file.write(tinted.astype(np.uint8).transpose(2, 0, 1))


def made(data: Path, work: Path, names: tuple[str, ...] = ("pardubice-west", "pardubice-east")) -> None:
    for case in (Case(data, work, name, None) for name in names):
        model = case.model
        if not (earlier := case.work / "earlier.tif").exists():
            make_earlier(case, earlier)
        edits = gpd.read_file(case.folder / "edits.gpkg")
        links = metre_marks(case.lines(edits[edits["kind"] == "link"]))
        for name, before in (("alone", None), ("before", earlier)):
            shutil.rmtree(case.work / name, ignore_errors=True)
            started = time.monotonic()
            result = case.run(name, case.old, model=model, before=before)
            figures = {
                "seconds": time.monotonic() - started,
                "links_found": near(links, case.lines(result.roads)).mean(),
            }
            figures |= {key: case.figures(result)[key] for key in ("harm", "precision", "new_quality")}
            print(case.folder.name, name, *(f"{key} {value:.3f}" for key, value in figures.items()), flush=True)


PARTS = {"flown": flown, "made": made}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.data, arguments.work)
