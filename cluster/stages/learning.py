"""Fitting the likelihood."""

from dataclasses import replace

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.surveying import Course
from energies.arrays import imaged
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import Lesson, Likelihood
from energies.likelihoods.samples import Sample
from energies.likelihoods.unlabelled import without_lookalikes
from tiler import labels
from tiler.changes.trust import HeldOut
from tiler.model import Model

_STEPS_PER_KM, _STEP_RANGE = 300, (600, 2800)
_STEPS_ON_EXAMPLES = 800


def default_steps(road_km: float | None) -> int:
    """For a map of this length, or for examples."""
    return _STEPS_ON_EXAMPLES if road_km is None else int(np.clip(road_km * _STEPS_PER_KM, *_STEP_RANGE))


def fit(runner: Runner, job: Job, course: Course) -> Model:
    scene, name = job.scene, str(job.likelihood)
    steps = job.settings.steps or default_steps(
        course.length * scene.grid.resolution / 1000 if course.complete else None
    )
    lessons = [Lesson(job.settings.seed, member, steps, scene.roles) for member in range(LIKELIHOODS[name].members)]
    task = _fit_to_map if course.complete else _fit_to_examples
    fitted = dict(runner.map("fit", task, (LIKELIHOODS[name], course), lessons))
    members, checks = zip(*(fitted[lesson] for lesson in lessons), strict=True)
    # Every member was taught the same roads.
    held_out = replace(sum(checks, HeldOut()), taught_km=checks[0].taught_km)
    dtype = scene.sources[0].dtype
    return Model(name, members, scene.band_names, dtype, scene.grid.resolution, job.road_widths, held_out)


def _fit_to_map(shared: tuple[type[Likelihood], Course], lesson: Lesson) -> tuple[Likelihood, HeldOut]:
    """Each member reads the samples for itself: they are far larger than the lines that they are made from."""
    kind, course = shared
    whole = {
        window: labels.labelled(course.scene.read(window), window, lines, course.road_width)
        for window, lines in course.shapes.items()
    }
    samples = [sample.without(labels.hidden_squares(window, lesson.member)) for window, sample in whole.items()]
    if not any(sample.road.any() for sample in samples):
        samples = list(whole.values())
    likelihood, held_out = kind.fit(_with_both_classes(samples), lesson), HeldOut()
    for (window, lines), sample in zip(course.shapes.items(), samples, strict=True):
        found, resolution = likelihood.log_odds(sample.image) > 0, course.scene.grid.resolution
        held_out += labels.check_hidden(found, imaged(sample.image), window, lines, lesson.member, resolution)
    return likelihood, held_out


def _fit_to_examples(shared: tuple[type[Likelihood], Course], lesson: Lesson) -> tuple[Likelihood, HeldOut]:
    """Nothing is held out: examples are too few to spare, and cannot tell a false road from an unlabelled one."""
    kind, course = shared
    samples = [
        labels.exemplified(course.scene.read(window), window, shapes, course.road_width)
        for window, shapes in course.shapes.items()
    ]
    return kind.fit(_with_both_classes(without_lookalikes(_with_both_classes(samples), lesson.seed)), lesson), HeldOut()


def _with_both_classes(samples: list[Sample]) -> list[Sample]:
    if not (any(each.road.any() for each in samples) and any(each.background.any() for each in samples)):
        raise InputError(
            "The labels leave nothing to tell apart: they cover no pixel, or all that is unlike them. "
            "Label the roads alone, on a scene that shows their surroundings too."
        )
    return samples
