"""Fitting the phase field's widths and weights to a scene, on stretches of the old map that the likelihood never saw.

The defaults suit a well-taught network. A mixture's log-odds, or a network's in a strange town, have another scale.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.probability import UNSEEN_LOG_ODDS, read_log_odds
from cluster.stages.road_widths import imaged_road_blocks, measure_widths
from energies.arrays import Bools, Floats
from energies.methods import PhaseField
from energies.methods.base import Evidence, ImageMethod, Method
from roadgraph.evaluation.centrelines import CentrelineMatch, clearly_best, quality
from roadgraph.labels import scoring_pixels, spread_choice
from roadgraph.lines import Roads, drawn, painted
from tiler.grid import Window
from tiler.mosaic import Mosaic

_log = logging.getLogger(__name__)

_MOST_PLACES = 16
_SQUARE = 256
_LEAST_KM = 1.5
# The prior holds two widths only within a ratio of 10, and under 2 one width serves for both.
_WIDE_RATIOS = (2.0, 6.0)
_LEVEL_STEPS = (-2.25, -1.5, -0.75, 0.0, 1.0)
_OTHER_WEIGHTS = ({"theta": 1.0}, {"theta": 4.0}, {"omega_road": 0.1}, {"omega_background": 0.02})


@dataclass(frozen=True)
class Calibration:
    method: Method
    """With the widths and weights that the run uses."""
    paved_widths: tuple[float, ...] = ()
    """In pixels, as measured in the image."""
    held_out_km: float = 0.0
    qualities: tuple[float, float] | None = None
    """Of the mask's centrelines against the held-out map, before and after. None if nothing was tried."""

    def description(self, resolution: float) -> dict[str, object]:
        """Return its entry in `run.json`, for a grid of `resolution` metres."""
        return {
            "paved_widths_m": [round(width * resolution, 1) for width in self.paved_widths],
            "prior_widths_m": [round(width * resolution, 1) for width in self.method.widths],
            "held_out_km": round(self.held_out_km, 2),
            "qualities": self.qualities and [round(each, 3) for each in self.qualities],
        }


@dataclass(frozen=True)
class _Trials:
    mosaic: Mosaic
    roads: Roads
    methods: list[PhaseField]


def calibrate(runner: Runner, job: Job, model: Model | None, roads: Roads, mosaic: Mosaic) -> Calibration:
    """Return the job's method, fitted to the scene as far as the user has left it open. `roads` are the old roads."""
    method = job.method
    if not isinstance(method, PhaseField) or isinstance(method, ImageMethod):
        return Calibration(method)
    if model and not model.hidden.crs:
        # A model of format 1 recorded no hidden squares, and goes on giving the results that it gave.
        return Calibration(_varied(method, [{"wide_share": 0.0}], job.settings.tuning)[-1])
    is_open = not job.settings.road_width and len(method.widths) == 1
    paved = measure_widths(runner, job.scene, roads, job.road_pixels) if is_open else ()
    widths = _with_wide_road(method.widths, paved)
    uncalibrated = Calibration(replace(method, widths=widths), paved)
    has_map = bool(job.road_map and roads.length_by_block(mosaic.grid.window))
    if not (
        (model or isinstance(job.stand_in, OwnModel)) and has_map and (places := _held_out_places(job, model, roads))
    ):
        return uncalibrated

    def tried(methods: list[PhaseField]) -> Floats:
        found = dict(runner.map("calibrate", _try_methods, _Trials(mosaic, roads, methods), places))
        return np.array([found[place] for place in places]).reshape(len(places), len(methods), 3)

    contrasts = (method.contrast, 0.0)
    levels = [{"level": method.level + step, "contrast": each} for each in contrasts for step in _LEVEL_STEPS]
    candidates = _varied(method, levels, job.settings.tuning)
    counts = tried(candidates)
    held_out_km = float(counts[:, 0, 0].sum() * job.scene.grid.resolution / 1000)
    if held_out_km < _LEAST_KM:
        return uncalibrated
    before = quality(counts[:, 0].sum(axis=0))
    candidates = _varied(candidates[clearly_best(counts)], _OTHER_WEIGHTS, job.settings.tuning)
    counts = tried(candidates)
    best = clearly_best(counts)
    method = candidates[best]
    after = quality(counts[:, best].sum(axis=0))
    if widths != method.widths:
        # A second width uses up the freedom that keeps narrow roads straight, so it must do no harm.
        with_both = quality(tried([replace(method, widths=widths)])[:, 0].sum(axis=0))
        if with_both >= after:
            method = replace(method, widths=widths)
            after = with_both
    _log.info("On %.1f km of held-out map, quality went from %.2f to %.2f with %s", held_out_km, before, after, method)
    return Calibration(method, paved, held_out_km, (float(before), float(after)))


def _with_wide_road(widths: tuple[float, ...], paved: tuple[float, ...]) -> tuple[float, ...]:
    """The narrow width stays the run's own: the grid was chosen for it, and the likelihood was taught with it."""
    narrow = widths[0]
    if not paved or paved[-1] < _WIDE_RATIOS[0] * narrow:
        return widths
    return narrow, float(round(min(paved[-1], _WIDE_RATIOS[1] * narrow)))


def _varied(method: PhaseField, changes: Iterable[Mapping[str, Any]], fixed: Mapping[str, float]) -> list[PhaseField]:
    """Return `method`, then `method` with each of the `changes`, leaving alone the keys that the user has `fixed`."""
    allowed = ({key: value for key, value in change.items() if key not in fixed} for change in changes)
    return list(dict.fromkeys([method, *(replace(method, **change) for change in allowed)]))


def _held_out_places(job: Job, model: Model | None, roads: Roads) -> list[Window]:
    """A density has too few parameters to remember a road, and a network remembers none of another scene."""
    scene = job.scene
    squares = model.hidden.on(scene.grid) if model and model.likelihood == "network" else []
    if hidden := [square for square in squares if any(square & each for each in scene.windows)]:
        return spread_choice(dict.fromkeys(hidden, 1.0), 2 * _MOST_PLACES)
    blocks = imaged_road_blocks(scene, roads, _MOST_PLACES)
    squares = [square for block in blocks for square in block.blocks(_SQUARE) if square & scene.grid.window]
    return squares if len(squares) <= _MOST_PLACES else blocks


def _try_methods(trials: _Trials, place: Window) -> Floats:
    """Return the counts of `CentrelineMatch` for each method, in the square of `place` that shows the most road."""
    first = trials.methods[0]
    lines = trials.roads.near(place.grown(2 * first.halo))
    square = place
    if max(place.shape) > _SQUARE:
        shown = drawn(lines, place) & ~np.isnan(trials.mosaic.read("probability", place))
        square = max((each & place for each in place.blocks(_SQUARE)), key=lambda each: shown[each.within(place)].sum())
    window = square.grown(first.halo)
    log_odds = read_log_odds(trials.mosaic, window)
    seen: Bools = ~np.isnan(log_odds)
    log_odds[~seen] = UNSEEN_LOG_ODDS
    # The map is known around the square and hidden within it, as around a new neighbourhood.
    mapped = painted(lines, window, first.widths[0] / 2) & seen
    mapped[square.within(window)] = False
    evidence = Evidence(log_odds, mapped.astype(np.float32), (window.top, window.left))
    seen &= ~scoring_pixels(window)
    match = CentrelineMatch(drawn(lines, window) & seen, square.within(window), first.widths[0])
    return np.array([match.counts(method(evidence).mask & seen) for method in trials.methods])
