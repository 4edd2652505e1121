"""Figures for notebooks. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logit

from cluster.plan import Plan
from cluster.stages.probability import UNSEEN_LOG_ODDS
from energies.errors import InputError
from energies.methods import PhaseField
from energies.phasefield.solvers import descend
from energies.phasefield.spectrum import euler_step
from energies.phasefield.stability import bar_energy, stable_widths
from roadfield.result import Result
from roadfield.views.figures import draw_boxes, titled_axes
from roadgraph.maps.styles import COLOURS
from tiler.grid import Tiling, Window
from tiler.mosaic import Mosaic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["COLOURS", "changes", "descent", "seams", "stability", "tiles"]

_DESCENT_SIDE = 384


def changes(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the updated map, with its changes coloured by kind. Those that are not accepted are dotted."""
    return result.plot(ax)


def tiles(plan: Plan, ax: "Axes | None" = None) -> "Axes":
    """Draw the tiles of a plan, each with its halo."""
    ax = _tiling(titled_axes(ax, f"{plan.tiles} tiles of {plan.tile} px, halo {plan.halo} px"), plan.tiling)
    draw_boxes(
        ax, (tile.grown(plan.halo) & plan.tiling.extent for tile in plan.tiling.tiles()), facecolor="C0", alpha=0.2
    )
    return ax


def seams(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw where neighbouring tiles disagreed and were solved again."""
    rounds = result.run["seams"]["rounds"]
    title = "Differing rim pixels by round: " + ", ".join(str(each["differing_pixels"]) for each in rounds)
    ax = _tiling(titled_axes(ax, title), Mosaic.open(f"{result.path}/mosaic.zarr").tiling)
    for each in rounds[1:]:
        draw_boxes(ax, (Window(*window) for window in each["repaired"]), facecolor="C3", alpha=0.4)
    return ax


def descent(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the energy against steps in the middle of the scene, for the tuned solver and for forward Euler."""
    parameters = result.run["parameters"]
    if parameters["method"] != "phase-field":
        raise InputError(f"This run used the method {parameters['method']}. The descent is drawn for phase-field.")
    # A record that names no contrast is of a run without that term.
    tuning = {"contrast": 0.0} | parameters["tuning"]
    method = PhaseField(tuple(np.divide(parameters["road_width"], parameters["resolution"])), **tuning)
    probability = result.mosaic["probability"]
    middle = (slice(max(0, size - _DESCENT_SIDE) // 2, (size + _DESCENT_SIDE) // 2) for size in probability.shape)
    energy = method.energy_of(np.nan_to_num(logit(probability[*middle].values), nan=UNSEEN_LOG_ODDS))
    phi = energy.neutral_field()
    step = euler_step(method.model)
    tuned = [energy.energy(phi), *map(energy.energy, descend(energy, method.steps))]
    euler = [energy.energy(phi)]
    for _ in range(method.steps):
        phi -= step * energy.gradient(phi)
        euler.append(energy.energy(phi))
    ax = titled_axes(ax, "Descent from the neutral field")
    lowest = min(*tuned, *euler)
    for name, energies in (("tuned", tuned), ("forward Euler", euler)):
        ax.semilogy(np.linspace(0, method.steps, len(energies)), np.subtract(energies, lowest) + 1, label=name)
    ax.set(xlabel="step", ylabel="energy above the lowest, plus 1")
    ax.legend()
    return ax


def stability(road_width: float | Sequence[float], resolution: float = 1.0, ax: "Axes | None" = None) -> "Axes":
    """Draw the energy of a straight road against its width, under the prior that these widths in metres give."""
    prior = PhaseField(tuple(np.atleast_1d(road_width) / resolution)).prior
    stable = np.array(stable_widths(prior))
    ax = titled_axes(ax, "Stable widths")
    widths = np.linspace(0, 1.6 * stable.max(), 200)
    ax.plot(widths * resolution, bar_energy(prior, widths))
    ax.plot(stable * resolution, bar_energy(prior, stable), "o")
    ax.set(xlabel="road width (m)", ylabel="energy per unit length")
    return ax


def _tiling(ax: "Axes", tiling: Tiling) -> "Axes":
    draw_boxes(ax, tiling.tiles(), facecolor="none", edgecolor="0.3", linewidth=0.6)
    ax.set(xlim=(0, tiling.extent.right), ylim=(tiling.extent.bottom, 0), aspect="equal", xlabel="column", ylabel="row")
    return ax
