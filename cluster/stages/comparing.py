"""Laying the old map over the probability: how far it is displaced, and what the image says of each road."""

import math

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.probability import read_log_odds
from energies.arrays import Floats
from energies.matching import match_probability
from tiler.changes.verdicts import STATION_SPACING, Judgement, evidence_at, judge
from tiler.grid import Window
from tiler.labels import road_length_by_block, spread_choice
from tiler.lines import LineIndex, Stations, by_block, drawn
from tiler.maps.placed import PlacedMap
from tiler.mosaic import Mosaic
from tiler.offsets import OffsetField

_REGISTRATION_BLOCK = 512
_BLOCK_SIDES = (1024, 2048)


def register(runner: Runner, job: Job, old: PlacedMap, mosaic: Mosaic) -> OffsetField:
    """Finer than the survey's estimate. The network learned at every angle, so it has not learned the offset."""
    if not job.offset_reach:
        return OffsetField.none()
    lengths, index = road_length_by_block(old.lines, mosaic.grid.window, _REGISTRATION_BLOCK), LineIndex(old.lines)
    blocks = spread_choice(lengths, max(64, len(lengths) // 4))
    surfaces = runner.map("register", _match_block, (mosaic, job.offset_reach), blocks, lambda b: (index.near(b),))
    return OffsetField.of(dict(surfaces), mosaic.grid.window)


def judge_old_roads(runner: Runner, job: Job, old: PlacedMap, offsets: OffsetField, mosaic: Mosaic) -> Judgement:
    stations = Stations.along(offsets.onto_image(old.lines), STATION_SPACING)
    tips = np.flatnonzero(old.topology.degree == 1)
    # A road that ends this near the edge of the imagery may go on beyond it.
    compass = job.road_pixels * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    probes = ((old.pixels[tips] + offsets.at(old.pixels[tips]))[:, None] + compass).reshape(-1, 2)
    evidence, beyond = np.split(
        evidence_of(runner, mosaic, np.concatenate([stations.points, probes]), job.road_pixels), [len(stations.points)]
    )
    leaves = np.zeros(len(old.pixels), bool)
    leaves[tips] = np.isnan(beyond).reshape(-1, len(compass)).any(axis=1)
    with runner.here("judge"):
        return judge(old, stations, evidence, leaves, job.rules, job.road_pixels)


def block_side(tile: int) -> int:
    """Of the blocks that the vector stages read: like the tiles, which fit in memory, but never mostly halo."""
    return int(np.clip(tile, *_BLOCK_SIDES))


def evidence_of(runner: Runner, mosaic: Mosaic, points: Floats, road_width: float) -> Floats:
    """The log-odds of a road at each point, or NaN where there is no imagery."""
    groups = by_block(points, mosaic.grid.window, block_side(mosaic.tiling.size))
    evidence = np.full(len(points), np.nan, np.float32)
    shared = mosaic, road_width
    for block, found in runner.map("compare", _evidence_in, shared, list(groups), lambda b: (points[groups[b]],)):
        evidence[groups[block]] = found
    return evidence


def _match_block(shared: tuple[Mosaic, int], block: Window, lines: np.ndarray) -> Floats:
    mosaic, reach = shared
    # Points near the block's edge are left out, to spare reading the eight chunks around it.
    inner = block.grown(-reach)
    return match_probability(mosaic.read("probability", block), np.argwhere(drawn(lines, inner)) + reach, reach)


def _evidence_in(shared: tuple[Mosaic, float], block: Window, points: Floats) -> Floats:
    mosaic, road_width = shared
    window = block.grown(math.ceil(road_width / 2))
    return evidence_at(read_log_odds(mosaic, window), points - window.origin, road_width)
