"""Running the method on every tile, then reconciling the seams (see `tiler.seams`)."""

import math
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from cluster.runs.journal import Journal, name_of, window_named
from cluster.stages.probability import UNSEEN_LOG_ODDS, intact, read_log_odds
from energies.arrays import Arrays
from energies.methods.base import Evidence, ImageMethod, Method
from roadgraph.lines import Roads, painted
from tiler import seams
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.scene import Scene
from tiler.seams import Disagreement

_MOST_REPAIRS = 3
_MOST_LISTED = 200
_LEVELS = 64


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
    scene: Scene
    roads: Roads
    seed: int
    fitted: Arrays
    halo: int
    solved: Journal
    measured: Journal


def layers_of(method: Method) -> dict[str, str]:
    """What the method writes to the mosaic, with the types."""
    return {"phase": "float32", "mask": "uint8"} | dict.fromkeys(method.layers, "float32")


def solve(runner: Runner, folder: RunFolder, job: Job, roads: Roads, mosaic: Mosaic, fitted: Arrays) -> list[SeamRound]:
    work = {tile: [tile] for tile in mosaic.tiling.tiles()}
    halo = job.method.halo
    rounds = []
    for number in range(_MOST_REPAIRS + 1):
        journals = folder.journal(f"solve-{number}"), folder.journal(f"seams-{number}")
        shared = _Round(mosaic, job.method, job.scene, roads, job.settings.seed, fitted, halo, *journals)
        done = intact(folder, shared.solved, mosaic, list(layers_of(job.method)))
        if (todo := [tile for tile in work if tile not in done]) and not number:
            _forget_seams(folder)
        extras = partial(_work_of, work)
        list(runner.map("reconcile" if number else "solve", _solve_tile, shared, todo, extras, len(work) - len(todo)))
        measured = runner.map("seams", _measure_tile, shared, list(work)) if halo else ()
        found = [disagreement for _, disagreement in measured]
        windows = [window for each in work.values() for window in each]
        compared = sum(each.compared for each in found)
        differing = sum(each.differing for each in found)
        listed = [astuple(window) for window in windows[:_MOST_LISTED]] if number else []
        rounds.append(
            SeamRound(halo, len(windows), sum(window.area for window in windows), compared, differing, listed)
        )
        if not differing:
            break
        places = [place for each in found for place in each.places]
        work = seams.repairs(places, mosaic.tiling, job.method.halo, halo := halo * seams.HALO_GROWTH)
    return rounds


def _forget_seams(folder: RunFolder) -> None:
    """A tile that is solved again loses its repairs, so its seams must be measured and repaired again too."""
    for stage in folder.stages_begun():
        if stage.startswith(("solve-", "seams-")) and stage != "solve-0":
            folder.journal(stage).files.remove()


def _work_of(work: dict[Window, list[Window]], tile: Window) -> tuple[object, ...]:
    return (work[tile],)


def _solve_tile(shared: _Round, tile: Window, windows: list[Window]) -> None:
    mosaic = shared.mosaic
    extent = shared.mosaic.grid.window
    rims: dict[str, np.ndarray] = {}
    known = tile.grown(shared.halo) & extent
    log_odds = read_log_odds(mosaic, known)
    roads = shared.roads.near(known.grown(math.ceil(shared.method.widths[0])))
    mapped = painted(roads, known, shared.method.widths[0] / 2) & ~np.isnan(log_odds)
    layers = {
        name: np.empty(tile.shape, dtype) if windows == [tile] else mosaic.read(name, tile)
        for name, dtype in layers_of(shared.method).items()
    }
    for window in windows:
        solved = window.grown(shared.halo) & extent
        own = _solve_window(shared, solved, log_odds[solved.within(known)], mapped[solved.within(known)])
        for name, layer in layers.items():
            layer[window.within(tile)] = own[name][window.within(solved)]
        rims |= {name_of(rim): own["phase"][rim.within(solved)] for rim in seams.rims_of(window, solved)}
    for name, layer in layers.items():
        mosaic.write(name, tile, layer)
    shared.solved.record(tile, rims)


def _solve_window(shared: _Round, window: Window, log_odds: np.ndarray, mapped: np.ndarray) -> Arrays:
    method = shared.method
    seen = ~np.isnan(log_odds)
    if not seen.any():
        return dict.fromkeys(layers_of(method), log_odds) | {"mask": seen}
    image = shared.scene.read(window) if isinstance(method, ImageMethod) else None
    filled = np.where(seen, log_odds, np.float32(UNSEEN_LOG_ODDS))
    origin = (window.top, window.left)
    region = method(Evidence(filled, mapped.astype(np.float32), origin, shared.seed, image, shared.fitted))
    fields = {"phase": region.phase, **region.layers}
    rounded = {name: np.where(seen, np.round(each * _LEVELS) / _LEVELS, np.nan) for name, each in fields.items()}
    return rounded | {"mask": region.mask & seen}


def _measure_tile(shared: _Round, tile: Window) -> Disagreement:
    """Recorded, because the next round's repairs change what a resumed run would measure."""
    try:
        entry = shared.measured.recall(tile)
        compared, differing = entry["counts"].tolist()
        return Disagreement(compared, differing, tuple(Window(*place) for place in entry["places"].tolist()))
    except FileNotFoundError:
        pass
    found = Disagreement()
    around = tile.grown(seams.RIM)
    if rims := shared.solved.recall(tile):
        written = shared.mosaic.read("phase", around)
        for name, own in rims.items():
            found += seams.compare(rim := window_named(name), own, written[rim.within(around)])
    places = np.array([astuple(place) for place in found.places], int).reshape(-1, 4)
    shared.measured.record(tile, {"counts": np.array([found.compared, found.differing]), "places": places})
    return found
