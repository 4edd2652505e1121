"""Choosing the windows to learn from, and their labels: an old map, a few examples, or what the snakes verify."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely

from cluster.job import Job
from cluster.runner import Runner
from energies.appearance.colours import Colours
from energies.arrays import Floats, imaged
from energies.errors import InputError
from energies.matching import match_appearance
from energies.methods import Snakes
from energies.snakes import consensus
from roadgraph import labels
from roadgraph.lines import LineIndex, Roads, drawn
from tiler.grid import Tiling, Window
from tiler.registration import Registration
from tiler.scenes.scene import Scene

MOST_SAMPLES = 36
# Examples may all lie in one corner, and show too little of what else the scene holds.
_UNLABELLED_SAMPLES = 6
_FEWEST_ROAD_PIXELS = 50
_FEWEST_EXAMPLE_PIXELS = 20
_THUMBNAIL_STEP = 4


@dataclass(frozen=True)
class TrainingSet:
    """What a likelihood is taught."""

    scene: Scene
    shapes: dict[Window, np.ndarray]
    """The labels of each window, in pixel coordinates."""
    road_width: float
    length: float
    """Of the imaged labels, in pixels."""
    complete: bool
    """Whether the labels are a map, so that what they leave out is mostly background."""


def choose_training_set(runner: Runner, job: Job, roads: Roads | None, fitting: bool) -> TrainingSet | None:
    """Refuses a scene with no imagery, or none under the labels. There is a training set only for `fitting`."""
    if roads is not None:
        return _from_map(runner, job, roads, fitting)
    blocks = imaged_blocks(runner, job.scene, 1 if not fitting else _UNLABELLED_SAMPLES if job.labels else MOST_SAMPLES)
    if not fitting:
        return None
    if job.labels:
        return _from_examples(runner, job, job.labels.on(job.scene.grid), job.labels.name, list(blocks))
    return _from_snakes(runner, job, blocks)


def imaged_blocks(
    runner: Runner, scene: Scene, count: int, lengths: Mapping[Window, float] | None = None
) -> dict[Window, Floats]:
    """Up to `count` blocks that have imagery, spread over the scene, each with a thumbnail of it.

    Those with much road, by `lengths`, are the likelier.
    """
    blocks = Tiling(scene.grid.window, labels.SAMPLE_SIZE, scene.windows).tiles()
    whole = (block.aligned(labels.SAMPLE_SIZE) for block in blocks)
    lengths = lengths or {}
    waiting = {block: 1 + lengths.get(block, 0) for block in whole}
    batch = count
    found: dict[Window, Floats] = {}
    while waiting and len(found) < count:
        for block, thumbnail in runner.map("sample", _thumbnail, scene, labels.spread_choice(waiting, batch)):
            del waiting[block]
            if imaged(thumbnail).any():
                found[block] = thumbnail
        batch *= 2
    if not found:
        raise InputError(f"{scene.name} has no imagery: it is all nodata or blank fill. Check its nodata value.")
    weights = {block: float(imaged(thumbnail).sum()) for block, thumbnail in found.items()}
    return {block: found[block] for block in labels.spread_choice(weights, count)}


def _from_map(runner: Runner, job: Job, roads: Roads, fitting: bool) -> TrainingSet | None:
    reach = job.offset_reach * fitting
    lengths, registration = _under(runner, job, roads, MOST_SAMPLES if fitting else 1, reach)
    if sum(lengths.values()) < (_FEWEST_ROAD_PIXELS if fitting else 1):
        raise InputError(
            f"{job.scene.name} has no imagery under the roads of the map: it is nodata or blank fill there. "
            "Give a scene that shows them, or check its nodata value."
        )
    if not fitting:
        return None
    windows = [block.grown(labels.SAMPLE_MARGIN) for block in sorted(lengths)]
    near = {window: registration.onto_image(roads.near(window.grown(32 + reach))) for window in windows}
    return TrainingSet(job.scene, near, job.road_pixels, sum(lengths.values()), complete=True)


def _from_examples(runner: Runner, job: Job, shapes: np.ndarray, name: str, others: list[Window]) -> TrainingSet:
    outlines = shapely.get_parts(np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes))
    near = shapely.get_parts(shapely.clip_by_rect(outlines, *job.scene.grid.window.box.bounds))
    lengths = _under(runner, job, LineIndex(near), MOST_SAMPLES - len(others), 0)[0] if len(near) else {}
    if sum(lengths.values()) < _FEWEST_EXAMPLE_PIXELS:
        raise InputError(
            f"The labels of {name} do not lie on the imagery of {job.scene.name}, or are too small. Draw them on "
            f"the scene, {_FEWEST_EXAMPLE_PIXELS * job.scene.grid.resolution:.0f} m or more, and check their CRS."
        )
    return _training_set(job, shapes, dict.fromkeys(others, 0.0) | lengths, complete=False)


def _from_snakes(runner: Runner, job: Job, thumbnails: Mapping[Window, Floats]) -> TrainingSet:
    snakes = job.method if isinstance(job.method, Snakes) else Snakes(job.method.widths)
    shared = job.scene, snakes, Colours.of(list(thumbnails.values()), job.scene.roles)
    found = dict(runner.map("snakes", _snakes_in, shared, list(thumbnails)))
    agreeing = consensus.agreeing([each for block in thumbnails for each in found[block]])
    lines = [shapely.linestrings(each.points[:, ::-1] + 0.5) for each in agreeing]
    if shapely.length(lines).sum() < _FEWEST_ROAD_PIXELS:
        raise InputError(
            f"No clear road about {job.road_widths[0]:g} m wide shows in {job.scene.name}, so there is nothing to "
            "learn from. Check --road-width, or give --labels or --model."
        )
    simple = shapely.simplify(np.array(lines), 0.5)
    lengths = labels.road_length_by_block(simple, job.scene.grid.window, labels.SAMPLE_SIZE)
    return _training_set(job, simple, {block: lengths.get(block, 0.0) for block in thumbnails}, complete=False)


def _training_set(job: Job, shapes: np.ndarray, lengths: Mapping[Window, float], complete: bool) -> TrainingSet:
    index = LineIndex(shapes)
    windows = [block.grown(labels.SAMPLE_MARGIN) for block in sorted(lengths)]
    near = {window: index.near(window.grown(32)) for window in windows}
    return TrainingSet(job.scene, near, job.road_pixels, sum(lengths.values()), complete)


def _under(runner: Runner, job: Job, roads: Roads, wanted: int, reach: int) -> tuple[dict[Window, float], Registration]:
    """Blocks with the length of their imaged lines. Those that turn out to be fill are replaced by others."""
    scene = job.scene
    candidates = roads.length_by_block(scene.grid.window)
    candidates = {block: length for block, length in candidates.items() if any(block & each for each in scene.windows)}
    lengths: dict[Window, float] = {}
    surfaces = {}
    while candidates and len(lengths) < wanted:
        chosen = labels.spread_choice(candidates, max(wanted - len(lengths), 4))
        shared = scene, reach, job.road_pixels
        for block, (length, surface) in runner.map(
            "sample", _measure_block, shared, chosen, lambda b: (roads.near(b),)
        ):
            del candidates[block]
            if length:
                lengths[block] = length
                surfaces[block] = surface
    kept = {block: lengths[block] for block in labels.spread_choice(lengths, MOST_SAMPLES)}
    return kept, Registration.of(surfaces, scene.grid.window)


def _measure_block(shared: tuple[Scene, int, float], block: Window, lines: np.ndarray) -> tuple[float, Floats]:
    scene, reach, road_width = shared
    image = scene.read(block.grown(reach))
    pixels = np.argwhere(drawn(lines, block)) + reach
    length = float(imaged(image)[*pixels.T].sum())
    return length, match_appearance(image, pixels, reach, road_width) if reach and length else np.zeros((1, 1))


def _thumbnail(scene: Scene, block: Window) -> Floats:
    return scene.read(block)[::_THUMBNAIL_STEP, ::_THUMBNAIL_STEP].copy()


def _snakes_in(shared: tuple[Scene, Snakes, Colours], block: Window) -> list[consensus.RibbonColours]:
    scene, snakes, colours = shared
    window = block.grown(labels.SAMPLE_MARGIN)
    image = scene.read(window)
    origin = (window.top, window.left)
    lab = colours.lab(image)
    return [consensus.RibbonColours.of(ribbon, lab, origin) for ribbon in snakes.ribbons(image, colours, origin)]
