"""Running the method on every tile, then reconciling the seams (see `tiler.seams`)."""

import math
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from cluster.runs.journal import Journal, name_of, window_named
from cluster.stages.probability import intact, read_log_odds
from energies.methods.base import Evidence, Method
from tiler import seams
from tiler.grid import Window
from tiler.lines import LineIndex, painted
from tiler.mosaic import Mosaic
from tiler.seams import Disagreement

_MOST_REPAIRS = 3
_MOST_LISTED = 200
# Without imagery there is no road, but too little against one to push back a road that runs up to the edge.
_UNSEEN_LOG_ODDS = -2.0
_PHASE_LEVELS = 64
_PLANES = ["phase", "mask"]


@dataclass(frozen=True)
class SeamRound:
    halo: int
    windows: int
    solved_pixels: int
    compared_pixels: int
    differing_pixels: int
    repaired: list[tuple[int, ...]]
    """The first of the windows that were solved again, as top, left, bottom, right."""


@dataclass(frozen=True)
class _Round:
    mosaic: Mosaic
    method: Method
    road_width: float
    halo: int
    solved: Journal
    measured: Journal


def solve(runner: Runner, folder: RunFolder, job: Job, roads: LineIndex, mosaic: Mosaic) -> list[SeamRound]:
    work, halo = {tile: [tile] for tile in mosaic.tiling.tiles()}, job.method.halo
    _forget_if_damaged(folder, mosaic)
    rounds = []
    for number in range(_MOST_REPAIRS + 1):
        journals = folder.journal(f"solve-{number}"), folder.journal(f"seams-{number}")
        shared = _Round(mosaic, job.method, job.road_pixels, halo, *journals)
        done = intact(folder, shared.solved, mosaic, _PLANES)
        todo = [tile for tile in work if tile not in done]
        extras = partial(_work_of, work, roads, halo + math.ceil(job.road_pixels))
        list(runner.map("reconcile" if number else "solve", _solve_tile, shared, todo, extras, len(work) - len(todo)))
        measured = runner.map("seams", _measure_tile, shared, list(work)) if halo else ()
        found = [disagreement for _, disagreement in measured]
        windows = [window for each in work.values() for window in each]
        compared, differing = sum(each.compared for each in found), sum(each.differing for each in found)
        listed = [astuple(window) for window in windows[:_MOST_LISTED]] if number else []
        rounds.append(
            SeamRound(halo, len(windows), sum(window.area for window in windows), compared, differing, listed)
        )
        if not differing:
            break
        places = [place for each in found for place in each.places]
        work = seams.repairs(places, mosaic.tiling, job.method.halo, halo := halo * seams.HALO_GROWTH)
    return rounds


def _forget_if_damaged(folder: RunFolder, mosaic: Mosaic) -> None:
    """A tile that is solved again loses its repairs, so its seams must be measured and repaired again too."""
    first = folder.journal("solve-0")
    if len(intact(folder, first, mosaic, _PLANES)) < len(mosaic.tiling.tiles()):
        for stage in folder.stages_begun():
            if stage.startswith(("solve-", "seams-")) and stage != "solve-0":
                folder.journal(stage).files.remove()


def _work_of(work: dict[Window, list[Window]], roads: LineIndex, margin: int, tile: Window) -> tuple[object, ...]:
    return work[tile], roads.near(tile.grown(margin))


def _solve_tile(shared: _Round, tile: Window, windows: list[Window], roads: np.ndarray) -> None:
    mosaic, extent = shared.mosaic, shared.mosaic.grid.window
    rims: dict[str, np.ndarray] = {}
    known = tile.grown(shared.halo) & extent
    log_odds = read_log_odds(mosaic, known)
    mapped = painted(roads, known, shared.road_width / 2) & ~np.isnan(log_odds)
    if windows == [tile]:
        phase, mask = np.empty(tile.shape, np.float32), np.empty(tile.shape, np.uint8)
    else:
        phase, mask = (mosaic.read(plane, tile) for plane in _PLANES)
    for window in windows:
        solved = window.grown(shared.halo) & extent
        own_phase, own_mask = _solve_window(shared.method, log_odds[solved.within(known)], mapped[solved.within(known)])
        phase[window.within(tile)] = own_phase[window.within(solved)]
        mask[window.within(tile)] = own_mask[window.within(solved)]
        rims |= {name_of(rim): own_phase[rim.within(solved)] for rim in seams.rims_of(window, solved)}
    mosaic.write("phase", tile, phase)
    mosaic.write("mask", tile, mask)
    shared.solved.record(tile, rims)


def _solve_window(method: Method, log_odds: np.ndarray, mapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(log_odds)
    if not seen.any():
        return log_odds, seen
    region = method(Evidence(np.where(seen, log_odds, np.float32(_UNSEEN_LOG_ODDS)), mapped.astype(np.float32)))
    return np.where(seen, np.round(region.phase * _PHASE_LEVELS) / _PHASE_LEVELS, np.nan), region.mask & seen


def _measure_tile(shared: _Round, tile: Window) -> Disagreement:
    """Recorded, because the next round's repairs change what a resumed run would measure."""
    try:
        entry = shared.measured.recall(tile)
        compared, differing = entry["counts"].tolist()
        return Disagreement(compared, differing, tuple(Window(*place) for place in entry["places"].tolist()))
    except FileNotFoundError:
        pass
    found, around = Disagreement(), tile.grown(seams.RIM)
    if rims := shared.solved.recall(tile):
        written = shared.mosaic.read("phase", around)
        for name, own in rims.items():
            found += seams.compare(rim := window_named(name), own, written[rim.within(around)])
    places = np.array([astuple(place) for place in found.places], int).reshape(-1, 4)
    shared.measured.record(tile, {"counts": np.array([found.compared, found.differing]), "places": places})
    return found
