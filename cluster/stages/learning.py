"""Fitting the likelihood."""

from dataclasses import replace

import numpy as np

from cluster.inputs.model import Model, Squares
from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.sampling import TrainingSet
from energies.arrays import imaged
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import FitSettings, Likelihood
from energies.likelihoods.samples import Sample
from energies.likelihoods.unlabelled import without_lookalikes
from roadgraph import labels
from roadgraph.changes.trust import HeldOut

_STEPS_PER_KM = 300
_STEP_RANGE = (600, 2800)
_STEPS_ON_EXAMPLES = 800


def default_steps(road_km: float | None) -> int:
    """For a map of this length, or for examples."""
    return _STEPS_ON_EXAMPLES if road_km is None else int(np.clip(road_km * _STEPS_PER_KM, *_STEP_RANGE))


def fit(runner: Runner, job: Job, training_set: TrainingSet) -> Model:
    scene = job.scene
    name = str(job.likelihood)
    steps = job.settings.steps or default_steps(
        training_set.length * scene.grid.resolution / 1000 if training_set.complete else None
    )
    member_settings = [
        FitSettings(job.settings.seed, member, steps, scene.roles) for member in range(LIKELIHOODS[name].members)
    ]
    task = _fit_to_map if training_set.complete else _fit_to_examples
    fitted = dict(runner.map("fit", task, (LIKELIHOODS[name], training_set), member_settings))
    members, checks = zip(*(fitted[fit_settings] for fit_settings in member_settings), strict=True)
    # Every member was taught the same roads.
    held_out = replace(sum(checks, HeldOut()), taught_km=checks[0].taught_km)
    dtype = scene.sources[0].dtype
    blocks = [window.grown(-labels.SAMPLE_MARGIN) for window in training_set.shapes if held_out.hidden_km]
    hidden = Squares.of((square for block in blocks for square in labels.hidden_windows(block)), scene.grid)
    return Model(name, members, scene.band_names, dtype, scene.grid.resolution, job.road_widths, held_out, hidden)


def _fit_to_map(shared: tuple[type[Likelihood], TrainingSet], fit_settings: FitSettings) -> tuple[Likelihood, HeldOut]:
    """Each member reads the samples for itself: they are far larger than the lines that they are made from."""
    kind, training_set = shared
    whole = {
        window: labels.labelled(training_set.scene.read(window), window, lines, training_set.road_width)
        for window, lines in training_set.shapes.items()
    }
    samples = [sample.without(labels.hidden_squares(window, fit_settings.member)) for window, sample in whole.items()]
    if not any(sample.road.any() for sample in samples):
        samples = list(whole.values())
    likelihood = kind.fit(_with_both_classes(samples), fit_settings)
    held_out = HeldOut()
    for (window, lines), sample in zip(training_set.shapes.items(), samples, strict=True):
        found = likelihood.log_odds(sample.image) > 0
        resolution = training_set.scene.grid.resolution
        held_out += labels.check_hidden(found, imaged(sample.image), window, lines, fit_settings.member, resolution)
    return likelihood, held_out


def _fit_to_examples(
    shared: tuple[type[Likelihood], TrainingSet], fit_settings: FitSettings
) -> tuple[Likelihood, HeldOut]:
    """Nothing is held out: examples are too few to spare, and cannot tell a false road from an unlabelled one."""
    kind, training_set = shared
    samples = [
        labels.exemplified(training_set.scene.read(window), window, shapes, training_set.road_width)
        for window, shapes in training_set.shapes.items()
    ]
    return kind.fit(
        _with_both_classes(without_lookalikes(_with_both_classes(samples), fit_settings.seed)), fit_settings
    ), HeldOut()


def _with_both_classes(samples: list[Sample]) -> list[Sample]:
    if not (any(each.road.any() for each in samples) and any(each.background.any() for each in samples)):
        raise InputError(
            "The labels leave nothing to tell apart: they cover no pixel, or all that is unlike them. "
            "Label the roads alone, on a scene that shows their surroundings too."
        )
    return samples
