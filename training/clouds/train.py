"""Train the cloud finder: python -m training.clouds.train CLEAR.tif [CLEAR.tif ...]

The files are cloudless 8-bit RGB. docs/measurements.md names those behind the weights that are shipped.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from scipy import ndimage

from energies.arrays import Floats
from tiler.scenes.clouds import network
from tiler.scenes.clouds.cells import CELL, FEATURES, Levels, binned, describe
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import Scene, stacked, working_grid
from training.clouds.ground import ground
from training.clouds.weather import painted

_FINE_WIDTH = 12
_WIDTH = 20
_BATCH = 8
_ROAD_WIDTH = 7.0
# In pixels. A file in another CRS lies askew on the grid.
_MARGIN = 64
# A square is obscured or clear by the share of the light that it loses. In between, either verdict will do.
_OBSCURED = 0.28
_CLEAR = 0.08
_SQUARE = CELL * network.STRIDE


@click.command(help=__doc__)
@click.argument("files", nargs=-1, required=True)
@click.option("--examples", default=5000, show_default=True)
@click.option("--steps", default=8000, show_default=True)
@click.option("--out", type=Path, default=Path(network.__file__).with_name("weights.safetensors"))
def main(files: Sequence[str], examples: int, steps: int, out: Path) -> None:
    rng = np.random.default_rng(0)
    photographs = [_photograph(file) for file in files]
    pairs = [_example(rng, photographs) for _ in range(examples)]
    safetensors.numpy.save_file(_fit(rng, pairs, steps), out)


def _photograph(file: str) -> Floats:
    sources = find_sources([file], None)
    scene = Scene(stacked(sources), working_grid(sources, _ROAD_WIDTH, None), find_fill=False)
    image = scene.read(scene.grid.window.grown(-_MARGIN))
    height, width = (size - size % (2 * CELL) for size in image.shape[:2])
    samples = binned(image[:height, :width], range(3), 2)
    levels = Levels.of([samples], is_8_bit=True)
    assert levels
    return levels.applied(samples)


def _example(rng: np.random.Generator, photographs: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the features of the cells, and the most light that is lost in or beside each square."""
    samples, loss = painted(rng, ground(rng, photographs))
    features = describe(samples)
    worst = ndimage.maximum_filter(loss, (2 * _SQUARE, 2 * _SQUARE, 1))[
        _SQUARE // 2 :: _SQUARE, _SQUARE // 2 :: _SQUARE
    ]
    worst[features[:: network.STRIDE, :: network.STRIDE, 0] == 0] = np.nan
    return features.astype(np.float16), worst.astype(np.float16)


def _initial(rng: np.random.Generator) -> dict[str, Floats]:
    shapes = {"cells": (3, 3, FEATURES, _FINE_WIDTH), "squares": (1, 1, network.STRIDE**2 * _FINE_WIDTH, _WIDTH)}
    shapes |= {f"context{number}": (3, 3, _WIDTH, _WIDTH) for number in range(len(network.DILATIONS))}
    shapes["verdict"] = (1, 1, _WIDTH, 2)
    weights = {f"{name}.weight": rng.normal(0, np.prod(shape[:3]) ** -0.5, shape) for name, shape in shapes.items()}
    weights |= {f"{name}.bias": np.zeros(shape[3]) for name, shape in shapes.items()}
    return {name: array.astype(np.float32) for name, array in weights.items()}


def _convolve(planes: Any, kernel: Any, dilation: int) -> Any:
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(planes, kernel, (1, 1), "SAME", None, (dilation, dilation), layout)


def _cost(weights: Any, features: Any, loss: Any) -> Any:
    obscured = loss > _OBSCURED
    judged = obscured | (loss < _CLEAR)
    # A shadow under a cloud cannot be seen, and need not be.
    judged = judged.at[..., 1].set(judged[..., 1] & ~obscured[..., 0])
    errors = optax.sigmoid_binary_cross_entropy(
        network.forward(weights, features, _convolve), obscured.astype(jnp.float32)
    )
    return jnp.mean(errors * judged * jnp.array([1.0, 0.6]))


def _fit(rng: np.random.Generator, pairs: Sequence[tuple[Floats, Floats]], steps: int) -> dict[str, Floats]:
    schedule = optax.cosine_onecycle_schedule(steps, 5e-3, pct_start=0.05)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=0.02))

    @jax.jit
    def step(weights: Any, state: Any, features: Any, loss: Any) -> Any:
        cost, gradient = jax.value_and_grad(_cost)(weights, features, loss)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, cost

    weights = _initial(rng)
    state = optimiser.init(weights)
    costs = []
    for number in range(1, steps + 1):
        batch = zip(*(pairs[index] for index in rng.integers(len(pairs), size=_BATCH)), strict=True)
        turns = int(rng.integers(4))
        mirror = rng.choice([-1, 1])
        arrays = (np.rot90(np.array(each, np.float32), turns, (1, 2))[:, ::mirror] for each in batch)
        weights, state, cost = step(weights, state, *arrays)
        costs.append(float(cost))
        if number % 500 == 0:
            click.echo(f"step {number}: cost {np.mean(costs[-500:]):.4f}")
    return {name: np.asarray(array) for name, array in weights.items()}


if __name__ == "__main__":
    main()
