"""Fine-tuning the network on the workers, in rounds. A task keeps nothing, so any worker can take any of them."""

import hashlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import shapely

from cluster.progress import Progress
from cluster.runner import Runner
from cluster.stages.fitting import checking
from cluster.stages.fitting.checkpoint import Checkpoint
from cluster.stages.fitting.schedule import Schedule, has_stalled
from cluster.stages.sampling import TrainingSet
from energies.arrays import Floats
from energies.likelihoods.neural.architecture import Weights
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.neural.relabelling import relabelled, self_labelled, without_known_roads, without_unseen_roads
from energies.likelihoods.samples import Sample
from energies.likelihoods.segmenter import ALL_FLIPS
from roadgraph.changes.trust import HeldOut
from roadgraph.context import Context
from tiler.files import Files
from tiler.grid import Window

STAGE = "fit"
# With less hidden road than this, its score is too noisy to stop by.
_LEAST_HIDDEN_KM = 0.5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Round:
    number: int
    network: NeuralLikelihood
    training_set: TrainingSet
    """Without its windows. Each learner is sent only its own."""
    rates: Floats
    seed: int


def fine_tune(
    runner: Runner, training_set: TrainingSet, schedule: Schedule, seed: int, file: Files | None
) -> tuple[NeuralLikelihood, HeldOut]:
    """Return the fine-tuned network and its check on hidden map. A checkpoint is kept in `file` after each round."""
    start = training_set.start
    assert start is not None
    state = Checkpoint(_fingerprint(training_set, start, schedule, seed), start.weights).resumed(file)
    pace = _Pace(schedule.steps, schedule.steps_before(state.rounds), time.monotonic())
    while True:
        last = state.rounds == schedule.rounds - 1 or has_stalled(state.scores)
        before, after = (schedule.steps_before(state.rounds + more) for more in (0, 1))
        rates = schedule.rates(state.rounds, last)
        task = _Round(state.rounds, start.with_weights(state.weights), training_set, rates, seed)
        network = start.with_weights(_learn_together(runner, task, schedule, pace.shown(before, after)))
        reached = schedule.steps if last else after
        squares = checking.tasks_of(training_set, training_set.scoring if last else training_set.tuning)
        shared = training_set.scene, network, training_set.road_width
        checks = runner.map(
            STAGE,
            checking.check_squares,
            shared,
            list(squares),
            {group: (lines,) for group, lines in squares.items()}.__getitem__,
            shown_as=pace.shown(reached, reached),
        )
        check = checking.total(dict(checks), training_set)
        log.info("Fitted %d of %d steps. Dice score on hidden map: %.3f", after, schedule.steps, check.dice)
        if last:
            return network, check.held_out
        scores = (*state.scores, check.dice) if check.held_out.hidden_km >= _LEAST_HIDDEN_KM else ()
        state = Checkpoint(state.fingerprint, network.weights, state.rounds + 1, scores)
        if file:
            state.save(file)


@dataclass(frozen=True)
class _Pace:
    """Shows all the rounds as one stage, counted in steps."""

    steps: int
    resumed_at: int
    started: float

    def shown(self, before: int, after: int) -> Callable[[Progress], Progress]:
        """Return what turns the progress of some tasks into that of the fit, from `before` steps to `after`."""

        def in_steps(tasks: Progress) -> Progress:
            done = before + (after - before) * tasks.done // max(tasks.total, 1)
            taken = done - self.resumed_at
            left = (time.monotonic() - self.started) / taken * (self.steps - done) if taken else None
            return Progress(STAGE, done, self.steps, left)

        return in_steps


def _learn_together(
    runner: Runner, task: _Round, schedule: Schedule, shown_as: Callable[[Progress], Progress]
) -> Weights:
    """Return the mean of the learners' weights after one round."""
    windows = sorted(task.training_set.shapes)

    def own(learner: int) -> tuple[object, ...]:
        # Examples tell what is background only all together.
        if task.training_set.source == "examples":
            return task.training_set.shapes, {}
        dealt = task.training_set.of_windows(
            [windows[each] for each in schedule.dealt(task.number, learner, task.seed)]
        )
        return dealt.shapes, dealt.context

    shared = replace(task, training_set=task.training_set.of_windows([]))
    learners = range(schedule.learners)
    learned = dict(runner.map(STAGE, _learn, shared, learners, own, shown_as=shown_as))
    return {name: np.mean([learned[learner][name] for learner in learners], axis=0) for name in task.network.weights}


def _learn(task: _Round, learner: int, shapes: dict[Window, np.ndarray], context: dict[Window, Context]) -> Weights:
    own = replace(task.training_set, shapes=shapes, context=context)
    samples = [sample for sample in _samples(task, own) if sample.weight.any()]
    rng = np.random.default_rng([task.seed, task.number, learner])
    return task.network.taught(samples, task.rates, rng).weights


def _samples(task: _Round, training_set: TrainingSet) -> list[Sample]:
    """Return the labelled windows, corrected by what the network sees in them by now."""
    if training_set.source == "image":
        teacher = replace(task.network, flips=ALL_FLIPS)
        samples = []
        for window in training_set.shapes:
            image = training_set.scene.read(window)
            seen = teacher.predict(image)
            samples.append(self_labelled(image, seen.log_odds, training_set.road_width).with_cover_from(seen.cover))
        return samples
    return [_corrected(sample, task) for sample in training_set.samples(task.seed)]


def _corrected(sample: Sample, task: _Round) -> Sample:
    is_of_map = task.training_set.source == "map"
    assert task.training_set.start is not None
    untaught = replace(task.training_set.start, flips=ALL_FLIPS[:2]).predict(sample.image)
    # Or the network would forget the covers that this map does not hold.
    sample = sample.with_cover_from(untaught.cover)
    if is_of_map:
        sample = without_known_roads(sample, untaught.log_odds)
    # Before its first round, the network may be blind to some of this scene's roads, and its faint finds mean little.
    if task.number == 0:
        return sample
    log_odds = task.network.log_odds(sample.image)
    return relabelled(without_unseen_roads(sample, log_odds) if is_of_map else sample, log_odds)


def _fingerprint(training_set: TrainingSet, start: NeuralLikelihood, schedule: Schedule, seed: int) -> bytes:
    scene = training_set.scene
    described = (schedule, seed, scene.stamp(), scene.grid, training_set.road_width, sorted(training_set.shapes))
    digest = hashlib.sha256(repr(described).encode())
    for window in sorted(training_set.shapes):
        digest.update(shapely.get_coordinates(training_set.shapes[window]).tobytes())
        digest.update(shapely.get_coordinates(training_set.context.get(window, Context()).shapes).tobytes())
    for _, array in sorted(start.to_arrays().items()):
        digest.update(array.tobytes())
    return digest.digest()
