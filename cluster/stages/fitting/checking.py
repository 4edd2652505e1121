"""Checking a likelihood on the squares of the map that were hidden from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from cluster.stages.sampling import TrainingSet
from energies.arrays import imaged
from energies.likelihoods.base import Likelihood
from roadgraph import labels
from roadgraph.changes.trust import HeldOut
from roadgraph.lines import LineIndex, painted
from tiler.grid import Window
from tiler.scenes.scene import Scene

_MOST_SQUARES = 96
_SQUARES_PER_TASK = 8

Squares = tuple[Window, ...]


@dataclass(frozen=True)
class Check:
    held_out: HeldOut
    overlap: float = 0.0
    """The probability summed over the mapped roads' pixels."""
    extent: float = 0.0
    """The probability summed over all pixels, plus the number of the mapped roads' pixels."""

    def __add__(self, other: "Check") -> "Check":
        return Check(self.held_out + other.held_out, self.overlap + other.overlap, self.extent + other.extent)

    @property
    def dice(self) -> float:
        """From 0 to 1. Unlike the lengths that were found, it rises smoothly as a network learns."""
        return 2 * self.overlap / self.extent if self.extent else 0.0


def tasks_of(training_set: TrainingSet, hidden: Squares) -> dict[Squares, np.ndarray]:
    """Return groups of the `hidden` squares, each with the lines around them."""
    squares = labels.spread_choice(dict.fromkeys(hidden, 1.0), _MOST_SQUARES)
    tasks = {}
    for first in range(0, len(squares), _SQUARES_PER_TASK):
        group = tuple(squares[first : first + _SQUARES_PER_TASK])
        near = np.empty(len(group), object)
        for index, square in enumerate(group):
            lines = training_set.shapes[square.aligned(labels.SAMPLE_SIZE).grown(labels.SAMPLE_MARGIN)]
            near[index] = LineIndex(lines).near(square.grown(labels.SAMPLE_MARGIN))
        tasks[group] = near
    return tasks


def check_squares(shared: tuple[Scene, Likelihood, float], squares: Squares, lines: np.ndarray) -> Check:
    """Compare the likelihood with the `lines` of each square. `shared` ends with the road width in pixels."""
    scene, likelihood, road_width = shared
    check = Check(HeldOut())
    for square, own in zip(squares, lines, strict=True):
        window = square.grown(labels.SAMPLE_MARGIN)
        image = scene.read(window)
        seen = imaged(image)
        log_odds = likelihood.log_odds(image)
        found = (expit(log_odds) * seen)[square.within(window)]
        mapped = painted(own, square, road_width / 2) & seen[square.within(window)]
        held_out = labels.check_hidden(log_odds > 0, seen, square, own, scene.grid.resolution)
        check += Check(held_out, float(found[mapped].sum()), float(found.sum() + mapped.sum()))
    return check


def total(checks: dict[Squares, Check], training_set: TrainingSet) -> Check:
    """Add the checks up, in an order that does not depend on which finished first."""
    taught_km = training_set.length * training_set.scene.grid.resolution / 1000 if training_set.source == "map" else 0
    check = sum((checks[squares] for squares in sorted(checks)), Check(HeldOut()))
    return replace(check, held_out=replace(check.held_out, taught_km=taught_km))
