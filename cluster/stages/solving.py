"""Running the method on every tile, and reconciling the seams (see `tiler.seams`).

A tile's journal entry holds its edges. The seam between two tiles is measured by the task of whichever finishes later,
from the two entries, so measuring needs no task of its own and waits for no other tile.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass

import numpy as np

from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from cluster.runs.journal import Journal
from cluster.stages.probability import intact
from cluster.stages.solver import Solver, layers_of
from energies.arrays import Floats
from roadgraph.lines import Roads
from tiler import seams
from tiler.grid import Window
from tiler.seams import Disagreement, Edges

__all__ = ["SeamRound", "Solver", "layers_of", "solve"]

_log = logging.getLogger(__name__)

_MOST_REPAIRS = 3
_MOST_LISTED = 200

_Seams = dict[tuple[Window, Window], Disagreement]
"""By a tile that was solved, and the tile that its rims were compared with, which may be itself."""


@dataclass(frozen=True)
class SeamRound:
    """One round of solving: the first of all tiles, or a later one of the places where tiles disagreed."""

    halo: int
    windows: int
    solved_pixels: int
    compared_pixels: int
    differing_pixels: int
    repaired: list[tuple[int, ...]]
    """The first of the windows that were solved again, as top, left, bottom, right."""


@dataclass(frozen=True)
class _Round:
    solver: Solver
    roads: Roads
    halo: int
    journals: tuple[Journal, ...]
    """Of every round so far. This one's is the last."""


def solve(runner: Runner, folder: RunFolder, solver: Solver, roads: Roads) -> list[SeamRound]:
    """Write the method's layers to the mosaic, and return what each round did. `roads` are the old roads that stay."""
    mosaic = solver.mosaic
    work = {tile: [tile] for tile in mosaic.tiling.tiles()}
    last_round: dict[Window, int] = {}
    halo = solver.method.halo
    rounds = []
    for number in range(_MOST_REPAIRS + 1):
        last_round |= dict.fromkeys(work, number)
        journals = tuple(folder.journal(f"solve-{each}") for each in range(number + 1))
        found = _run_round(runner, folder, _Round(solver, roads, halo, journals), work, last_round)
        windows = [window for each in work.values() for window in each]
        listed = [astuple(window) for window in windows[:_MOST_LISTED]] if number else []
        area = sum(window.area for window in windows)
        rounds.append(SeamRound(halo, len(windows), area, found.compared, found.differing, listed))
        _log.info("Solved %d windows with a halo of %d; %d pixels differ.", len(windows), halo, found.differing)
        if not found.differing:
            break
        halo *= seams.HALO_GROWTH
        work = seams.repairs(found.places, mosaic.tiling, solver.method.halo, halo)
    return rounds


def _run_round(
    runner: Runner, folder: RunFolder, shared: _Round, work: dict[Window, list[Window]], last_round: dict[Window, int]
) -> Disagreement:
    """Solve the windows of `work` that are not yet in the journal, and return the disagreement around them all."""
    solver = shared.solver
    is_first = len(shared.journals) == 1
    done = intact(runner, shared.journals[-1], solver.mosaic, list(layers_of(solver.method)))
    todo = [tile for tile in work if tile not in done]
    if todo:
        _forget_repairs(folder, len(shared.journals))

    def neighbours(tile: Window) -> dict[Window, int]:
        around = solver.mosaic.tiling.around(tile) if shared.halo else []
        return {other: last_round[other] for other in around if other in last_round}

    def extras(tile: Window) -> tuple[object, ...]:
        return work[tile], neighbours(tile)

    found: _Seams = {}
    stage = "solve" if is_first else "reconcile"
    for _, measured in runner.map(stage, _solve_tile, shared, todo, extras, len(work) - len(todo)):
        found |= measured
    # Left by an earlier attempt, or missed because a shared disk was slow to show a neighbour's entry.
    if unmeasured := [tile for tile in work if any((tile, other) not in found for other in neighbours(tile))]:
        for _, measured in runner.map("seams", _measure_tile, shared, unmeasured, lambda tile: (neighbours(tile),)):
            found |= measured
    return Disagreement.total(found.values())


def _forget_repairs(folder: RunFolder, first: int) -> None:
    """A tile that is solved again loses its later repairs, so the rounds from `first` on must be made again too."""
    for stage in folder.stages_begun():
        if stage.startswith("solve-") and int(stage.removeprefix("solve-")) >= first:
            folder.journal(stage).files.remove()


def _solve_tile(shared: _Round, tile: Window, windows: list[Window], neighbours: dict[Window, int]) -> _Seams:
    solver = shared.solver
    mosaic = solver.mosaic
    lines = solver.roads_near(shared.roads, tile.grown(shared.halo))
    layers = {
        name: np.empty(tile.shape, dtype) if windows == [tile] else mosaic.read(name, tile)
        for name, dtype in layers_of(solver.method).items()
    }
    rims: dict[Window, Floats] = {}
    for window in windows:
        solved = window.grown(shared.halo) & mosaic.grid.window
        own = solver.layers(solved, lines)
        for name, layer in layers.items():
            layer[window.within(tile)] = own[name][window.within(solved)]
        rims |= {rim: own["phase"][rim.within(solved)] for rim in seams.rims_of(window, solved)}
    for name, layer in layers.items():
        mosaic.write(name, tile, layer)
    edges = Edges.of(tile, layers["phase"], rims)
    shared.journals[-1].record(tile, edges.to_arrays())
    found: _Seams = {}
    for other, number in neighbours.items():
        # A neighbour that has not finished will find this tile's entry when it does.
        with suppress(FileNotFoundError):
            found.update(_compare(shared, tile, edges, other, number))
    return found


def _measure_tile(shared: _Round, tile: Window, neighbours: dict[Window, int]) -> _Seams:
    edges = Edges.from_arrays(shared.journals[-1].recall(tile))
    return dict(each for other, number in neighbours.items() for each in _compare(shared, tile, edges, other, number))


def _compare(
    shared: _Round, tile: Window, edges: Edges, other: Window, number: int
) -> Iterator[tuple[tuple[Window, Window], Disagreement]]:
    """Yield the seams between `tile` and `other`, which was last solved in the round `number`."""
    if other == tile:
        yield (tile, tile), edges.inner
        return
    theirs = Edges.from_arrays(shared.journals[number].recall(other))
    yield (tile, other), edges.against(theirs)
    if number == len(shared.journals) - 1:
        yield (other, tile), theirs.against(edges)
