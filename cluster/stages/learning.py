"""Surveying where the map meets imagery, and fitting the likelihood there."""

from dataclasses import dataclass

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from energies.arrays import Floats
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import Lesson, Likelihood
from energies.likelihoods.samples import imaged
from energies.matching import match_appearance
from tiler import labels
from tiler.changes.trust import HeldOut
from tiler.grid import Window
from tiler.lines import LineIndex, drawn
from tiler.maps.placed import PlacedMap
from tiler.model import Model
from tiler.offsets import OffsetField
from tiler.scenes.scene import Scene

MOST_SAMPLES = 36
_STEPS_PER_KM, _STEP_RANGE = 300, (600, 2800)
_FEWEST_ROAD_PIXELS = 50


@dataclass(frozen=True)
class Survey:
    """The blocks to learn from, with the length in pixels of their imaged roads."""

    lengths: dict[Window, float]
    offsets: OffsetField


@dataclass(frozen=True)
class _Course:
    scene: Scene
    likelihood: str
    lines: dict[Window, np.ndarray]
    road_width: float


def default_steps(road_km: float) -> int:
    return int(np.clip(road_km * _STEPS_PER_KM, *_STEP_RANGE))


def survey(runner: Runner, job: Job, old: PlacedMap, align: bool) -> Survey:
    """Refuses a map that has no road on imagery. Blocks that turn out to be fill are replaced by others."""
    scene, index, reach = job.scene, LineIndex(old.lines), job.offset_reach if align else 0
    candidates = labels.road_length_by_block(old.lines, scene.grid.window, labels.SAMPLE_SIZE)
    candidates = {block: length for block, length in candidates.items() if any(block & each for each in scene.windows)}
    lengths: dict[Window, float] = {}
    surfaces = {}
    wanted = MOST_SAMPLES if align else 1
    while candidates and len(lengths) < wanted:
        chosen = labels.spread_choice(candidates, max(wanted - len(lengths), 4))
        shared = scene, reach, job.road_pixels
        for block, (length, surface) in runner.map("survey", _survey_block, shared, chosen, lambda b: (index.near(b),)):
            del candidates[block]
            if length:
                lengths[block], surfaces[block] = length, surface
    if sum(lengths.values()) < (_FEWEST_ROAD_PIXELS if align else 1):
        raise InputError(
            f"{scene.name} has no imagery under the roads of {old.source.name}: it is nodata or blank fill there. "
            "Give a scene that shows them, or check its nodata value."
        )
    lengths = {block: lengths[block] for block in labels.spread_choice(lengths, MOST_SAMPLES)}
    return Survey(lengths, OffsetField.of(surfaces, scene.grid.window))


def fit(runner: Runner, job: Job, old: PlacedMap, found: Survey) -> Model:
    scene, name, index = job.scene, str(job.likelihood), LineIndex(found.offsets.onto_image(old.lines))
    windows = [block.grown(labels.SAMPLE_MARGIN) for block in sorted(found.lengths)]
    course = _Course(scene, name, {window: index.near(window.grown(32)) for window in windows}, job.road_pixels)
    steps = job.settings.steps or default_steps(sum(found.lengths.values()) * scene.grid.resolution / 1000)
    lessons = [Lesson(job.settings.seed, member, steps) for member in range(LIKELIHOODS[name].members)]
    fitted = dict(runner.map("fit", _fit_member, course, lessons))
    members, checks = zip(*(fitted[lesson] for lesson in lessons), strict=True)
    dtype, held_out = scene.sources[0].dtype, sum(checks, HeldOut())
    return Model(name, members, scene.band_names, dtype, scene.grid.resolution, job.road_widths, held_out)


def _survey_block(shared: tuple[Scene, int, float], block: Window, lines: np.ndarray) -> tuple[float, Floats]:
    scene, reach, road_width = shared
    image = scene.read(block.grown(reach))
    pixels = np.argwhere(drawn(lines, block)) + reach
    length = float(imaged(image)[*pixels.T].sum())
    return length, match_appearance(image, pixels, reach, road_width) if reach and length else np.zeros((1, 1))


def _fit_member(course: _Course, lesson: Lesson) -> tuple[Likelihood, HeldOut]:
    """Each member reads the samples for itself: they are far larger than the lines that they are made from."""
    whole = {
        window: labels.labelled(course.scene.read(window), window, lines, course.road_width)
        for window, lines in course.lines.items()
    }
    samples = [sample.without(labels.hidden_squares(window, lesson.member)) for window, sample in whole.items()]
    if not any(sample.road.any() for sample in samples):
        samples = list(whole.values())
    likelihood = LIKELIHOODS[course.likelihood].fit(samples, lesson)
    held_out, taught_km = HeldOut(), 0.0
    for (window, lines), sample in zip(course.lines.items(), samples, strict=True):
        found = likelihood.log_odds(sample.image) > 0
        check = labels.check_hidden(
            found, imaged(sample.image), window, lines, lesson.member, course.scene.grid.resolution
        )
        held_out, taught_km = held_out + check, taught_km + check.taught_km
    return likelihood, held_out + HeldOut(taught_km)
