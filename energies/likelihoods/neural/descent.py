"""Gradient descent on the network, in JAX."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from llvmlite import binding as llvm

from energies.arrays import Floats
from energies.caches import cache_folder
from energies.likelihoods.neural import architecture
from energies.likelihoods.neural.architecture import COVER, DIRECTION, ROAD, Weights
from energies.likelihoods.neural.lessons import COVER_SHARE, DIRECTION_SHARE, Batch, Crops, Lesson
from energies.likelihoods.neural.recolouring import Recolouring
from energies.likelihoods.samples import Sample, Scaling

# Read at JAX's first computation. On more threads, the order of its sums and so the model would depend on their number.
os.environ["PJRT_NPROC"] = "1"

_CROP = 112
_CROPS_PER_STEP = 8
_ZOOM = 0.15
# Each call starts with no momentum, so its first steps follow single batches.
_WARM_UP_STEPS = 5
_BIAS_STEP = 0.3

Parameters = dict[str, jax.Array]

# Muon evens out the directions of a kernel's step. That does what batch normalisation did in pretraining, which a
# stored network no longer has. It takes the kernels as matrices, and leaves the biases to Adam.
_OPTIMISER = optax.contrib.muon(1.0, ns_steps=4, beta=0.85, adam_b2=0.99)


@cache
def _keep_compiled_steps() -> None:
    """Compile once for each kind of processor, and not in every process. The user's own cache is left alone."""
    features = sorted(name for name, is_there in llvm.get_host_cpu_features().items() if is_there)
    folder = cache_folder("compiled") / hashlib.sha256(repr(features).encode()).hexdigest()[:16]
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with suppress(OSError, RuntimeError):
            # It holds code that will be run.
            folder.mkdir(0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def descend(
    weights: Weights, samples: Sequence[Sample], scaling: Scaling, rates: Floats, rng: np.random.Generator
) -> Weights:
    """Return the weights after one step on random crops of the `samples` at each of the learning `rates`."""
    _keep_compiled_steps()
    crops = Crops([Lesson.of(sample, scaling) for sample in samples], _CROP, _ZOOM)
    recolouring = Recolouring.of(samples, scaling)
    state = _first_state(weights)
    for step, rate in enumerate(rates):
        batch = crops.draw(_CROPS_PER_STEP, rng)
        recolouring.apply(batch.images, rng)
        rate = np.float32(rate * min(1, (step + 1) / _WARM_UP_STEPS))
        weights, state = jax.block_until_ready(_step(weights, state, batch, rate))
    return {name: np.asarray(array) for name, array in weights.items()}


@jax.jit
def _first_state(weights: Parameters) -> Any:
    return _OPTIMISER.init(_as_matrices(weights))


@jax.jit
def _step(weights: Parameters, state: Any, batch: Batch, rate: float) -> tuple[Parameters, Any]:
    gradients = jax.grad(_loss)(weights, batch)
    updates, state = _OPTIMISER.update(_as_matrices(gradients), state, _as_matrices(weights))

    def moved(array: jax.Array, update: jax.Array) -> jax.Array:
        size = _BIAS_STEP if array.ndim == 1 else jnp.linalg.norm(array.ravel()) / np.sqrt(min(update.shape))
        return array + rate * size * update.reshape(array.shape)

    return jax.tree.map(moved, weights, updates), state


def _as_matrices(weights: Parameters) -> Parameters:
    return {name: each.reshape(-1, each.shape[-1]) if each.ndim > 1 else each for name, each in weights.items()}


def _loss(weights: Parameters, batch: Batch) -> jax.Array:
    """Cross-entropy and Dice for the road, which keeps the rare class in view; then direction and cover."""
    head = architecture.forward(_Operations(weights), architecture.layers_of(weights), jnp.asarray(batch.images))
    has_cells = architecture.has_cells(weights)
    log_odds = head[..., ROAD] if has_cells else _folded(head)
    found = jax.nn.sigmoid(log_odds)
    entropy = (batch.weight * optax.sigmoid_binary_cross_entropy(log_odds, batch.road)).sum() / (batch.weight.sum() + 1)
    dice = (2 * (found * batch.road * batch.weight).sum() + 1) / (((found + batch.road) * batch.weight).sum() + 1)
    loss = 2 * entropy + 1 - dice
    if not has_cells:
        return loss
    on_road = (batch.road * batch.weight).mean(-1)
    turning = (on_road * jnp.square(head[..., DIRECTION] - batch.direction).sum(-1)).sum() / (on_road.sum() + 1)
    if not architecture.knows_cover(weights):
        return loss + DIRECTION_SHARE * turning
    covering = (optax.sigmoid_binary_cross_entropy(head[..., COVER], batch.cover) * (batch.cover >= 0)).mean()
    return loss + DIRECTION_SHARE * turning + COVER_SHARE * covering


class _Operations:
    """The architecture's operations on (crop, row, column, channel)."""

    def __init__(self, weights: Parameters) -> None:
        self._weights = weights

    def convolve(self, layer: str, features: jax.Array, stride: int = 1) -> jax.Array:
        kernel = self._weights[f"{layer}.kernel"]
        padding = [((len(kernel) - 1) // 2,) * 2] * 2
        layout = ("NHWC", "HWIO", "NHWC")
        convolved = jax.lax.conv_general_dilated(features, kernel, (stride, stride), padding, dimension_numbers=layout)
        return convolved + self._weights[f"{layer}.bias"]

    def relu(self, features: jax.Array) -> jax.Array:
        return jax.nn.relu(features)

    def add(self, first: jax.Array, second: jax.Array) -> jax.Array:
        return first + second

    def halve(self, features: jax.Array) -> jax.Array:
        return _squares(features).mean((2, 4))

    def double(self, features: jax.Array) -> jax.Array:
        return features.repeat(2, axis=1).repeat(2, axis=2)


def _squares(features: jax.Array) -> jax.Array:
    crops, height, width, channels = features.shape
    return features.reshape(crops, height // 2, 2, width // 2, 2, channels)


def _folded(features: jax.Array) -> jax.Array:
    """Return each square of 2 by 2 as channels, row by row."""
    squares = _squares(features).swapaxes(2, 3)
    return squares.reshape(*squares.shape[:3], -1)
