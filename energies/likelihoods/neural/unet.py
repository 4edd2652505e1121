"""A small U-Net as pure JAX functions. It works at half resolution and below, where a CPU is efficient."""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

Weights = dict[str, jax.Array]
Layer = Callable[[str, jax.Array], jax.Array]

CHANNELS = (16, 32, 48, 64)
_EPSILON = 1e-5


def initial_weights(bands: int, rng: np.random.Generator, channels: tuple[int, ...] = CHANNELS) -> Weights:
    """He-initialised kernels, with a batch-norm gain and bias for each layer."""
    shapes = {"stem": (3, 4 * bands, channels[0])}
    for level, (fine, coarse) in enumerate(pairwise(channels)):
        shapes[f"down{level}"] = (3, fine, coarse)
        shapes[f"deepen{level}"] = (3, coarse, coarse)
        shapes[f"reduce{level}"] = (1, coarse, fine)
        shapes[f"up{level}"] = (3, fine, fine)
    weights = {"head.kernel": rng.normal(0, 0.05, (1, 1, channels[0], 1)), "head.bias": np.full(1, -2.0)}
    for name, (size, inputs, outputs) in shapes.items():
        weights[f"{name}.kernel"] = rng.normal(0, np.sqrt(2 / inputs) / size, (size, size, inputs, outputs))
        weights[f"{name}.gain"] = np.ones(outputs)
        weights[f"{name}.bias"] = np.zeros(outputs)
    return {name: jnp.asarray(value, jnp.float32) for name, value in weights.items()}


def train_forward(weights: Weights, images: jax.Array) -> tuple[jax.Array, Weights]:
    """Log-odds (batch, y, x) of images (batch, y, x, band) under batch statistics, and those statistics."""
    moments: Weights = {}

    def layer(name: str, features: jax.Array) -> jax.Array:
        features = _convolve(features, weights[f"{name}.kernel"])
        mean = moments[f"{name}.mean"] = features.mean((0, 1, 2))
        variance = moments[f"{name}.variance"] = jnp.square(features - mean).mean((0, 1, 2))
        scale = weights[f"{name}.gain"] * jax.lax.rsqrt(variance + _EPSILON)
        return features * scale + (weights[f"{name}.bias"] - mean * scale)

    return _forward(weights, layer, images), moments


def freeze(weights: Weights, moments: Weights) -> Weights:
    """Fold the batch statistics into the kernels, so that a prediction depends on its own surroundings only."""
    frozen = {name: weights[name] for name in ("head.kernel", "head.bias")}
    for name in (key.removesuffix(".mean") for key in moments if key.endswith(".mean")):
        scale = weights[f"{name}.gain"] * jax.lax.rsqrt(moments[f"{name}.variance"] + _EPSILON)
        frozen[f"{name}.kernel"] = weights[f"{name}.kernel"] * scale
        frozen[f"{name}.bias"] = weights[f"{name}.bias"] - moments[f"{name}.mean"] * scale
    return frozen


@jax.jit
def predict(frozen: Weights, images: jax.Array) -> jax.Array:
    """Log-odds (batch, y, x) of images (batch, y, x, band)."""

    def layer(name: str, features: jax.Array) -> jax.Array:
        return _convolve(features, frozen[f"{name}.kernel"]) + frozen[f"{name}.bias"]

    return _forward(frozen, layer, images)


def _forward(weights: Weights, layer: Layer, images: jax.Array) -> jax.Array:
    relu = jax.nn.relu
    features = relu(layer("stem", _fold_pixels(images)))
    skips = []
    for level in range(sum(name.startswith("down") and name.endswith("kernel") for name in weights)):
        skips.append(features)
        features = relu(layer(f"down{level}", _halve(features)))
        features = relu(features + layer(f"deepen{level}", features))
    for level, skip in reversed(list(enumerate(skips))):
        features = relu(skip + _repeat(layer(f"reduce{level}", features)))
        features = relu(layer(f"up{level}", features))
    coarse = (_convolve(features, weights["head.kernel"]) + weights["head.bias"])[..., 0]
    return _interpolate_rows(_interpolate_rows(coarse).swapaxes(1, 2)).swapaxes(1, 2)


def _convolve(features: jax.Array, kernel: jax.Array) -> jax.Array:
    return jax.lax.conv_general_dilated(features, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


def _quads(features: jax.Array) -> jax.Array:
    batch, height, width, channels = features.shape
    return features.reshape(batch, height // 2, 2, width // 2, 2, channels)


def _fold_pixels(images: jax.Array) -> jax.Array:
    quads = _quads(images).swapaxes(2, 3)
    return quads.reshape(*quads.shape[:3], -1)


def _halve(features: jax.Array) -> jax.Array:
    return _quads(features).mean((2, 4))


def _repeat(features: jax.Array) -> jax.Array:
    return features.repeat(2, axis=1).repeat(2, axis=2)


def _interpolate_rows(rasters: jax.Array) -> jax.Array:
    """Twice the rows, linearly. `jax.image.resize` would build a dense matrix as large as the tile."""
    padded = jnp.pad(rasters, ((0, 0), (1, 1), (0, 0)), mode="edge")
    pair = 0.75 * rasters + 0.25 * padded[:, :-2], 0.75 * rasters + 0.25 * padded[:, 2:]
    return jnp.stack(pair, axis=2).reshape(len(rasters), -1, rasters.shape[2])
