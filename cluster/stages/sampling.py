"""Choosing the windows to learn from, and their labels: an old map, a few examples, or the image alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import shapely

from cluster.inputs.model import require_same_range, starting_network
from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.fitting import surveying
from cluster.stages.fitting.surveying import imaged_blocks
from energies.appearance.colours import Colours
from energies.arrays import Floats
from energies.errors import InputError
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.samples import Sample, Scaling
from energies.likelihoods.unlabelled import without_lookalikes
from energies.methods import Snakes
from energies.snakes import consensus
from roadgraph import labels
from roadgraph.context import Context, ContextByWindow
from roadgraph.lines import LineIndex, Roads
from tiler.grid import Window
from tiler.scenes.scene import Scene

__all__ = ["MOST_SAMPLES", "TrainingSet", "choose_training_set", "imaged_blocks"]

MOST_SAMPLES = 36
"""The windows of a likelihood that holds them all in memory."""
MOST_NETWORK_SAMPLES = 256
"""The windows of a network that learns from a map, a few at a time."""
# Examples may all lie in one corner, and show too little of what else the scene holds.
_UNLABELLED_SAMPLES = 6
_BLOCKS_FOR_RANGE = 4
_SPARSE_METRES = 3000
_FEWEST_ROAD_PIXELS = 50
_FEWEST_EXAMPLE_PIXELS = 20


@dataclass(frozen=True)
class TrainingSet:
    """What a likelihood is taught."""

    scene: Scene
    source: Literal["map", "examples", "image"]
    """What a map leaves out is mostly background. What examples leave out may be anything."""
    shapes: dict[Window, np.ndarray]
    """The labels of each window, in pixel coordinates. There are none if the source is the image."""
    road_width: float
    """In pixels."""
    length: float
    """Of the imaged labels, in pixels."""
    start: NeuralLikelihood | None
    """The network to go on from, made to read this scene. Other likelihoods have none."""
    scoring: tuple[Window, ...] = ()
    """The squares of a map that are kept from the likelihood, to score it on. Examples are too few to spare."""
    tuning: tuple[Window, ...] = ()
    """Others that are kept from it, to tell when it has learned enough."""
    context: dict[Window, Context] = field(default_factory=dict)
    """What else the map knows of each window."""

    def of_windows(self, windows: Sequence[Window]) -> "TrainingSet":
        shapes = {window: self.shapes[window] for window in windows}
        return replace(self, shapes=shapes, context={each: self.context[each] for each in windows if self.context})

    def samples(self, seed: int) -> list[Sample]:
        """Read and label every window."""
        samples = []
        for window, shapes in self.shapes.items():
            image = self.scene.read(window)
            if self.source == "map":
                sample = labels.labelled(image, window, shapes, self.road_width, self.context.get(window, Context()))
            else:
                sample = labels.exemplified(image, window, shapes, self.road_width)
            hidden = labels.scoring_pixels(window) | labels.tuning_pixels(window)
            samples.append(sample.without(hidden) if self.scoring or self.tuning else sample)
        return without_lookalikes(with_both_classes(samples), seed) if self.source == "examples" else samples


def choose_training_set(
    runner: Runner, job: Job, roads: Roads | None, fitting: bool, context: ContextByWindow | None = None
) -> TrainingSet | None:
    """Return what to learn from, or None when not `fitting`.

    It refuses a scene with no imagery, with none under the old `roads`, or with values that a saved model was not
    fitted on. For `fitting`, the roads should be without tunnels.
    """
    examples = np.append(job.labels.on(job.scene.grid) if job.labels else np.empty(0, object), job.verdicts.roads)
    if roads is not None:
        lengths = roads.length_by_block(job.scene.grid.window)
        if not (fitting and job.labels) or sum(lengths.values()) * job.scene.grid.resolution >= _SPARSE_METRES:
            return _from_map(runner, job, roads, fitting, context or Context(), examples)
        # So sparse a map does not tell what is no road. Its roads are only more examples.
        examples = np.append(examples, roads.near(job.scene.grid.window))
    if not fitting:
        _require_model_suits(job, imaged_blocks(runner, job.scene, _BLOCKS_FOR_RANGE if job.model else 1))
        return None
    thumbnails = imaged_blocks(runner, job.scene, _UNLABELLED_SAMPLES if job.labels or len(examples) else MOST_SAMPLES)
    if job.labels or len(examples):
        return _from_examples(runner, job, examples, job.labels.name if job.labels else "--reviewed", thumbnails)
    if job.likelihood != "network":
        return _from_snakes(runner, job, thumbnails)
    shapes = {block.grown(labels.SAMPLE_MARGIN): np.empty(0, object) for block in sorted(thumbnails)}
    return TrainingSet(job.scene, "image", shapes, job.road_pixels, 0.0, _start(job, thumbnails))


def with_both_classes(samples: list[Sample]) -> list[Sample]:
    """Return the samples, or raise `InputError` if they lack either road or background."""
    if not (any(each.road.any() for each in samples) and any(each.background.any() for each in samples)):
        raise InputError(
            "The labels leave nothing to tell apart: they cover no pixel, or all that is unlike them. "
            "Label the roads alone, on a scene that shows their surroundings too."
        )
    return samples


def _from_map(
    runner: Runner, job: Job, roads: Roads, fitting: bool, context: ContextByWindow, examples: np.ndarray
) -> TrainingSet | None:
    most = MOST_NETWORK_SAMPLES if job.likelihood == "network" else MOST_SAMPLES
    # Twice as many are looked at as are kept, so that there is a choice.
    surveys = surveying.blocks_under(runner, job.scene, roads, 2 * most if fitting else 1)
    if sum(survey.length for survey in surveys.values()) < (_FEWEST_ROAD_PIXELS if fitting else 1):
        raise InputError(
            f"{job.scene.name} has no imagery under the roads of the map: it is nodata or blank fill there. "
            "Give a scene that shows them, or check its nodata value."
        )
    if not fitting:
        _require_model_suits(job, {block: survey.thumbnail for block, survey in surveys.items()})
        return None
    blocks = labels.varied_choice({block: survey.look for block, survey in surveys.items()}, most)
    thumbnails = {block: surveys[block].thumbnail for block in blocks}
    start = _start(job, thumbnails)
    lengths = {block: surveys[block].length for block in blocks}
    untaught = start or NeuralLikelihood.starter(Scaling.of_images(thumbnails.values()), job.scene.roles)
    registration = surveying.first_registration(runner, job, roads, lengths, untaught)
    # Labels are drawn on the image, while a review's lines are in the map's frame.
    drawn = len(examples) - len(job.verdicts.roads)
    taught = LineIndex(np.append(examples[:drawn], registration.onto_image(examples[drawn:])))
    refuted = job.verdicts.as_context
    shown = LineIndex(_outlines_on(job, np.append(taught.lines, refuted.shapes))).length_by_block(job.scene.grid.window)
    shapes, known = {}, {}
    for block in sorted({*blocks, *labels.spread_choice(shown, MOST_SAMPLES)}):
        window = block.grown(labels.SAMPLE_MARGIN)
        around = window.grown(32 + job.offset_reach)
        shapes[window] = np.append(registration.onto_image(roads.near(around)), taught.near(around))
        known[window] = (context.near(around) + refuted.near(around)).transformed(registration.onto_image)
    scoring, tuning = (
        tuple(square for block in blocks for square in labels.squares_of(pixels, block & job.scene.grid.window))
        for pixels in (labels.scoring_pixels, labels.tuning_pixels)
    )
    length = sum(lengths.values())
    if sum(surveys[block].hidden_length for block in blocks) > length / 2:
        scoring = tuning = ()
    return TrainingSet(job.scene, "map", shapes, job.road_pixels, length, start, scoring, tuning, known)


def _from_examples(
    runner: Runner, job: Job, shapes: np.ndarray, name: str, others: Mapping[Window, Floats]
) -> TrainingSet:
    near = _outlines_on(job, shapes)
    surveys = (
        surveying.blocks_under(runner, job.scene, LineIndex(near), MOST_SAMPLES - len(others)) if len(near) else {}
    )
    length = sum(survey.length for survey in surveys.values())
    if length < _FEWEST_EXAMPLE_PIXELS:
        raise InputError(
            f"The labels of {name} do not lie on the imagery of {job.scene.name}, or are too small. Draw them on "
            f"the scene, {_FEWEST_EXAMPLE_PIXELS * job.scene.grid.resolution:.0f} m or more, and check their CRS."
        )
    return _examples(job, shapes, length, {**others, **{block: each.thumbnail for block, each in surveys.items()}})


def _outlines_on(job: Job, shapes: np.ndarray) -> np.ndarray:
    """The lines, and the outlines of the polygons, as far as they lie on the scene's grid."""
    outlines = shapely.get_parts(np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes))
    return np.asarray(shapely.get_parts(shapely.clip_by_rect(outlines, *job.scene.grid.window.box.bounds)))


def _from_snakes(runner: Runner, job: Job, thumbnails: Mapping[Window, Floats]) -> TrainingSet:
    """Take as examples the ribbons that the snakes verify."""
    snakes = job.method if isinstance(job.method, Snakes) else Snakes(job.method.widths)
    shared = job.scene, snakes, Colours.of(list(thumbnails.values()), job.scene.roles)
    found = dict(runner.map("snakes", _snakes_in, shared, list(thumbnails)))
    agreeing = consensus.agreeing([each for block in thumbnails for each in found[block]])
    lines = [shapely.linestrings(each.points[:, ::-1] + 0.5) for each in agreeing]
    if (length := shapely.length(lines).sum()) < _FEWEST_ROAD_PIXELS:
        raise InputError(
            f"No clear road about {job.road_widths[0]:g} m wide shows in {job.scene.name}, so there is nothing to "
            "learn from. Check --road-width, or give --labels or --model."
        )
    return _examples(job, shapely.simplify(np.array(lines), 0.5), length, thumbnails)


def _examples(job: Job, shapes: np.ndarray, length: float, thumbnails: Mapping[Window, Floats]) -> TrainingSet:
    index = LineIndex(shapes)
    windows = [block.grown(labels.SAMPLE_MARGIN) for block in sorted(thumbnails)]
    near = {window: index.near(window.grown(32)) for window in windows}
    return TrainingSet(job.scene, "examples", near, job.road_pixels, length, _start(job, thumbnails))


def _start(job: Job, thumbnails: Mapping[Window, Floats]) -> NeuralLikelihood | None:
    if job.likelihood != "network":
        if job.settings.start_from:
            raise InputError(f"Only a network can go on from a model, not {job.likelihood}. Leave out --likelihood.")
        return None
    scaling = Scaling.of_images(thumbnails[block] for block in sorted(thumbnails))
    return starting_network(job.settings.start_from, scaling, job.scene.roles)


def _require_model_suits(job: Job, thumbnails: Mapping[Window, Floats]) -> None:
    if job.model:
        scaling = Scaling.of_images(thumbnails[block] for block in sorted(thumbnails))
        require_same_range(job.model, str(job.settings.model), scaling, job.scene.name)


def _snakes_in(shared: tuple[Scene, Snakes, Colours], block: Window) -> list[consensus.RibbonColours]:
    scene, snakes, colours = shared
    window = block.grown(labels.SAMPLE_MARGIN)
    image = scene.read(window)
    origin = (window.top, window.left)
    lab = colours.lab(image)
    return [consensus.RibbonColours.of(ribbon, lab, origin) for ribbon in snakes.ribbons(image, colours, origin)]
