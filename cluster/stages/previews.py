"""The imagery that the report shows: an overview, and a chip around each of the foremost changes."""

import io
import math
from dataclasses import dataclass

import numpy as np
import shapely
from PIL import Image

from cluster.job import Job
from cluster.pipeline import Outcome
from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from cluster.stages.probability import STAGE
from roadgraph.changes.table import UNVERIFIED
from tiler.crs import reprojected
from tiler.grid import Window
from tiler.pictures import Stretch, overview, overview_step, shown_bands
from tiler.scenes.scene import Scene

MOST_CHIPS = 150
_CHIP_SIDES = (120, 480)
_CHIP_PIXELS = 240


@dataclass(frozen=True)
class Picture:
    window: Window
    jpeg: bytes


@dataclass(frozen=True)
class Pictures:
    overview: Picture
    chips: dict[int, Picture]
    """By row of the changes."""
    changes: np.ndarray
    """Their lines, in the image's pixels."""


def pictures(runner: Runner, folder: RunFolder, job: Job, outcome: Outcome) -> Pictures:
    scene = job.scene
    changes = outcome.changes
    journal = folder.journal(STAGE)
    whole = overview(((tile, journal.recall(tile)["thumbnail"]) for tile in journal.finished()), scene)
    stretch = Stretch.of(whole)
    placed = reprojected(changes.geometry.to_numpy(), changes.crs.to_wkt(), scene.grid.crs)
    lines = outcome.registration.onto_image(shapely.transform(placed, scene.grid.to_pixels))
    imaged = changes[changes["reason"] != "no imagery"]
    rows = imaged.sort_values("change", key=lambda kind: kind == UNVERIFIED, kind="stable").index[:MOST_CHIPS]
    windows = [(int(row), _chip_window(lines[row])) for row in rows]
    batches = [tuple(windows[start : start + 20]) for start in range(0, len(windows), 20)]
    chips = {row: chip for _, each in runner.map("pictures", _chips, (scene, stretch), batches) for row, chip in each}
    return Pictures(Picture(scene.grid.window.aligned(overview_step(scene)), _jpeg(stretch(whole))), chips, lines)


def _chip_window(line: shapely.LineString) -> Window:
    left, top, right, bottom = line.bounds
    side = 1.3 * max(right - left, bottom - top)
    middle = (line.envelope.centroid if side <= _CHIP_SIDES[1] else line.interpolate(0.5, normalized=True)).coords[0]
    column, row = (round(value) for value in middle)
    return Window(row, column, row, column).grown(math.ceil(np.clip(side, *_CHIP_SIDES) / 2))


def _chips(shared: tuple[Scene, Stretch], windows: tuple[tuple[int, Window], ...]) -> list[tuple[int, Picture]]:
    scene, stretch = shared
    return [
        (row, Picture(window, _jpeg(stretch(scene.read(window)[..., shown_bands(scene)]), _CHIP_PIXELS)))
        for row, window in windows
    ]


def _jpeg(pixels: np.ndarray, longest_side: int | None = None) -> bytes:
    image = Image.fromarray(pixels)
    buffer = io.BytesIO()
    if longest_side:
        image.thumbnail((longest_side, longest_side))
    image.save(buffer, "JPEG", quality=78)
    return buffer.getvalue()
