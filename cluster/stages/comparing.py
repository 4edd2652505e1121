"""Laying the old map over the probability: how far it is displaced, and what the image says of each road."""

import math
from dataclasses import replace

import numpy as np
import shapely

from cluster.job import Job
from cluster.runner import Runner
from cluster.stages.probability import read_log_odds
from energies.arrays import Floats, Ints
from energies.matching import match_probability
from roadgraph.changes.verdicts import Judgement, judge
from roadgraph.labels import road_length_by_block, spread_choice
from roadgraph.lines import LineIndex, drawn
from roadgraph.maps.placed import PlacedMap
from roadgraph.profiles import Profiles, evidence_at, points_in
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.registration import Registration

_REGISTRATION_BLOCK = 512
_BLOCK_SIDES = (1024, 2048)


def register(runner: Runner, job: Job, old: PlacedMap, mosaic: Mosaic) -> Registration:
    """Finer than the first estimate. The network learned at every angle, so it has not learned the offset."""
    if not job.offset_reach:
        return Registration.none()
    lengths = road_length_by_block(old.lines, mosaic.grid.window, _REGISTRATION_BLOCK)
    index = LineIndex(old.lines)
    blocks = spread_choice(lengths, max(64, len(lengths) // 4))
    surfaces = runner.map("register", _match_block, (mosaic, job.offset_reach), blocks, lambda b: (index.near(b),))
    return Registration.of(dict(surfaces), mosaic.grid.window)


def judge_old_roads(runner: Runner, job: Job, old: PlacedMap, registration: Registration, mosaic: Mosaic) -> Judgement:
    tips = np.flatnonzero(old.topology.degree == 1)
    # A road that ends this near the edge of the imagery may go on beyond it.
    compass = job.road_pixels * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    probes = ((old.pixels[tips] + registration.at(old.pixels[tips]))[:, None] + compass).reshape(-1, 2)
    lines = np.concatenate(
        [registration.onto_image(old.lines), shapely.linestrings(np.stack([probes, probes], axis=1))]
    )
    profiles = read_along(runner, mosaic, lines, job.road_pixels)
    pieces = len(old.pieces)
    beyond = profiles.between(pieces, len(lines)).evidence
    leaves = np.zeros(len(old.pixels), bool)
    leaves[tips] = np.isnan(beyond).reshape(-1, len(compass)).any(axis=1)
    with runner.here("judge"):
        return judge(old, profiles.between(0, pieces), leaves, job.rules, job.road_pixels)


def block_side(tile: int) -> int:
    """Of the blocks that the vector stages read: like the tiles, which fit in memory, but never mostly halo."""
    return int(np.clip(tile, *_BLOCK_SIDES))


def read_along(runner: Runner, mosaic: Mosaic, lines: np.ndarray, road_width: float) -> Profiles:
    profiles = Profiles.blank(lines)
    tree = shapely.STRtree(lines)
    blocks = replace(mosaic.tiling, size=block_side(mosaic.tiling.size)).tiles()
    near = {block: found for block in blocks if len(found := tree.query(block.grown(1).box))}

    def own(block: Window) -> tuple[object, ...]:
        return lines[near[block]], profiles.starts[near[block]]

    for _, (samples, evidence) in runner.map("compare", _read_block, (mosaic, road_width), list(near), own):
        profiles.evidence[samples] = evidence
    return profiles


def _match_block(shared: tuple[Mosaic, int], block: Window, lines: np.ndarray) -> Floats:
    mosaic, reach = shared
    # Points near the block's edge are left out, to spare reading the eight chunks around it.
    inner = block.grown(-reach)
    return match_probability(mosaic.read("probability", block), np.argwhere(drawn(lines, inner)) + reach, reach)


def _read_block(shared: tuple[Mosaic, float], block: Window, lines: np.ndarray, starts: Ints) -> tuple[Ints, Floats]:
    mosaic, road_width = shared
    window = block.grown(math.ceil(road_width / 2))
    samples, points = points_in(block, lines, starts)
    return samples, evidence_at(read_log_odds(mosaic, window), points - window.origin, road_width)
