"""A first look at the scene, block by block: where there is imagery, what it is like, and how far the map is off."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from cluster.job import Job
from cluster.runner import Runner
from energies.arrays import Floats, imaged
from energies.errors import InputError
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.matching import match_appearance, match_probability
from roadgraph import labels
from roadgraph.lines import LinePoints, Roads, drawn
from tiler.grid import Tiling, Window
from tiler.registration import Registration
from tiler.scenes.scene import Scene

_THUMBNAIL_STEP = 4
# Hundreds of these come back to the client.
_SURVEY_THUMBNAIL_STEP = 8
_FEWEST_AT_ONCE = 4
_POINT_SPACING = 2.0
_MOST_MATCHED = 64
# The mean probability under the map, at its best shift, below which the network cannot be said to see these roads.
_LEAST_SEEN = 0.2


@dataclass(frozen=True)
class Survey:
    """One block that has imagery under its roads."""

    length: float
    """Of its imaged roads, in pixels."""
    hidden_length: float
    """The part of that in hidden squares."""
    thumbnail: Floats
    look: Floats
    """The colour of its roads, the colour and contrast of the whole, and how much road it has."""


def imaged_blocks(
    runner: Runner, scene: Scene, count: int, lengths: Mapping[Window, float] | None = None
) -> dict[Window, Floats]:
    """Return up to `count` blocks that have imagery, spread over the scene, each with a thumbnail of it.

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


def blocks_under(runner: Runner, scene: Scene, roads: Roads, wanted: int) -> dict[Window, Survey]:
    """Survey about `wanted` blocks that have roads. Those that turn out to be fill are replaced by others."""
    candidates = roads.length_by_block(scene.grid.window)
    candidates = {block: length for block, length in candidates.items() if any(block & each for each in scene.windows)}
    surveys: dict[Window, Survey] = {}
    while candidates and len(surveys) < wanted:
        chosen = labels.spread_choice(candidates, max(wanted - len(surveys), _FEWEST_AT_ONCE))
        for block, survey in runner.map("sample", _survey, scene, chosen, lambda block: (roads.near(block),)):
            del candidates[block]
            if survey:
                surveys[block] = survey
    return dict(sorted(surveys.items()))


def first_registration(
    runner: Runner, job: Job, roads: Roads, lengths: Mapping[Window, float], network: NeuralLikelihood
) -> Registration:
    """Return the shift that lays the map on the roads that `network` sees, before it has learned from this map."""
    if not job.offset_reach:
        return Registration.none()
    blocks = labels.spread_choice(lengths, _MOST_MATCHED)
    places = job.scene.windows

    def lines(block: Window) -> tuple[object, ...]:
        return (roads.near(block),)

    matches = dict(runner.map("align", _match_roads, (job.scene, job.offset_reach, network), blocks, lines))
    best = sum(matches[block][0].max() for block in blocks)
    if best >= _LEAST_SEEN * sum(points for _, points in matches.values()):
        return Registration.of({block: surface for block, (surface, _) in matches.items()}, places)
    surfaces = runner.map("align", _match_looks, (job.scene, job.offset_reach, job.road_pixels), blocks, lines)
    # Looks cannot tell a road's middle from its kerb, so a shift that goes no farther than that says nothing.
    return Registration.of(dict(surfaces), places).beyond(0.75 * job.road_pixels)


def _thumbnail(scene: Scene, block: Window) -> Floats:
    return scene.read(block)[::_THUMBNAIL_STEP, ::_THUMBNAIL_STEP].copy()


def _survey(scene: Scene, block: Window, lines: np.ndarray) -> Survey | None:
    image = scene.read(block)
    along = LinePoints.along(lines, _POINT_SPACING)
    inside = block.holds(along.points)
    columns, rows = (along.points[inside] - block.origin).astype(int).T
    seen = imaged(image)[rows, columns]
    thumbnail = image[::_SURVEY_THUMBNAIL_STEP, ::_SURVEY_THUMBNAIL_STEP].copy()
    if not (seen.any() and imaged(thumbnail).any()):
        return None
    stretches = along.stretch[inside] * seen
    hidden = (labels.scoring_pixels(block) | labels.tuning_pixels(block))[rows, columns]
    land = thumbnail[imaged(thumbnail)]
    paving = np.median(image[rows[seen], columns[seen]], axis=0)
    look = np.concatenate([paving, land.mean(axis=0), land.std(axis=0), [np.sqrt(stretches.sum())]])
    return Survey(float(stretches.sum()), float(stretches[hidden].sum()), thumbnail, look)


def _match_roads(shared: tuple[Scene, int, NeuralLikelihood], block: Window, lines: np.ndarray) -> tuple[Floats, float]:
    """Return the block's match surface, and what it would reach if every point lay on certain road."""
    scene, reach, network = shared
    window = block.grown(reach).aligned(network.stride)
    image = scene.read(window)
    pixels = np.argwhere(drawn(lines, block)) + block.top - window.top
    seen = imaged(image)
    probability = np.where(seen, expit(network.log_odds(image)), np.nan)
    return match_probability(probability, pixels, reach), float(seen[*pixels.T].sum())


def _match_looks(shared: tuple[Scene, int, float], block: Window, lines: np.ndarray) -> Floats:
    scene, reach, road_width = shared
    pixels = np.argwhere(drawn(lines, block)) + reach
    surface = match_appearance(scene.read(block.grown(reach)), pixels, reach, road_width)
    # Each kerb gives a peak of its own. Smoothed, the two become one on the road's middle.
    return np.asarray(ndimage.gaussian_filter(surface, road_width / 2, mode="nearest"))
