"""Fitting the likelihood."""

import math

from cluster.inputs.model import Model, Squares
from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.fitting import checking
from cluster.stages.fitting.rounds import STAGE, fine_tune
from cluster.stages.fitting.schedule import Schedule
from cluster.stages.sampling import MOST_NETWORK_SAMPLES, MOST_SAMPLES, TrainingSet, with_both_classes
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import FitSettings, Likelihood
from roadgraph import labels
from roadgraph.changes.trust import HeldOut
from tiler.files import Files

FITTING_BYTES = 450_000_000
"""What fine-tuning a network adds to a worker's memory: JAX, and a few windows."""
_SECONDS_PER_STEP = 0.15
_SECONDS_TO_COMPILE = 6


def fit(runner: Runner, job: Job, training_set: TrainingSet, checkpoint: Files | None = None) -> Model:
    """Return the job's likelihood, fitted. A network resumes from the file `checkpoint`, and keeps it up to date."""
    scene = job.scene
    name = str(job.likelihood)
    settings = job.settings
    likelihood: Likelihood
    if training_set.start:
        road_km = training_set.length * scene.grid.resolution / 1000
        schedule = Schedule.of(training_set.source, len(training_set.shapes), road_km, settings.steps)
        likelihood, held_out = fine_tune(runner, training_set, schedule, settings.seed, checkpoint)
    else:
        fit_settings = FitSettings(settings.seed, 0, 0, scene.roles)
        [(_, (likelihood, held_out))] = runner.map(STAGE, _fit_at_once, (name, training_set), [fit_settings])
    dtype = scene.sources[0].dtype
    hidden = Squares.of(training_set.tuning, scene.grid)
    return Model(name, (likelihood,), scene.band_names, dtype, scene.grid.resolution, job.road_widths, held_out, hidden)


def fitting_seconds(job: Job, threads: int) -> float:
    """Return about how long the network's fit takes on `threads`, if there are roads all over the scene."""
    source = "map" if job.road_map else "examples" if job.labels else "image"
    most = MOST_NETWORK_SAMPLES if source == "map" else MOST_SAMPLES
    windows = min(most, math.ceil(job.imaged_pixels / labels.SAMPLE_SIZE**2))
    schedule = Schedule.of(source, windows, math.inf, job.settings.steps)
    return _SECONDS_TO_COMPILE + math.ceil(schedule.learners / threads) * schedule.steps * _SECONDS_PER_STEP


def _fit_at_once(shared: tuple[str, TrainingSet], fit_settings: FitSettings) -> tuple[Likelihood, HeldOut]:
    """The task reads the samples for itself: they are far larger than the lines that they are made from."""
    name, training_set = shared
    likelihood = LIKELIHOODS[name].fit(with_both_classes(training_set.samples(fit_settings.seed)), fit_settings)
    context = training_set.scene, likelihood, training_set.road_width
    tasks = checking.tasks_of(training_set, training_set.scoring)
    checks = {squares: checking.check_squares(context, squares, lines) for squares, lines in tasks.items()}
    return likelihood, checking.total(checks, training_set).held_out
