"""Clouds, haze and shadows painted on clear ground, and then what a sensor and its processing do."""

import numpy as np
from scipy import ndimage

from energies.arrays import Floats
from training.clouds.noise import SIDE, axes, between, fractal, smooth


def painted(rng: np.random.Generator, ground: Floats) -> tuple[Floats, Floats]:
    """Return the samples, and (row, column, 2): the share of the light that a cloud and that a shadow take."""
    picture = ground * between(rng, 0.85, 1.2) + rng.uniform(-0.04, 0.08)
    opacity = np.zeros((SIDE, SIDE), np.float32)
    darkening = np.zeros((SIDE, SIDE), np.float32)
    if rng.random() < 0.6:
        opacity = _veil(rng) * (1.0 if rng.random() < 0.4 else rng.uniform(0.35, 0.95))
        if rng.random() < 0.3:
            opacity = np.maximum(opacity, _veil(rng) * rng.uniform(0.3, 0.7))
        if rng.random() < 0.8:
            near = ndimage.shift(opacity, rng.normal(0, 30, 2), order=0, mode="nearest")
            darkening = (near if rng.random() < 0.6 else _veil(rng)) * rng.uniform(0.35, 0.8)
        # A shadow often falls far from its cloud.
        opacity = opacity * (rng.random() < 0.85)
        picture = _clouded(rng, _shaded(rng, picture, darkening), opacity)
    return _sensed(rng, picture), np.stack([opacity, darkening], axis=-1)


def _veil(rng: np.random.Generator) -> Floats:
    """Return a shape from 0 to 1, with an edge that is anything from sharp to 150 m wide."""
    kind = rng.random()
    edge = 0.5 if rng.random() < 0.15 else between(rng, 3, 75)
    if kind < 0.6:
        scale = between(rng, 40, 220)
        depth = (fractal(rng, scale, rng.uniform(0.05, 0.6)) - rng.uniform(-0.3, 1.1)) * scale / 1.5
    elif kind < 0.92:
        ellipses = [(axes(rng), between(rng, 22, 150), between(rng, 0.65, 1.5)) for _ in range(rng.integers(1, 4))]
        depth = np.max([radius - np.hypot(x * squash, y / squash) for (x, y), radius, squash in ellipses], axis=0)
        depth += rng.uniform(0, 10) * rng.integers(2) * fractal(rng, 30, 0.5)
    else:
        along, across = axes(rng)
        depth = np.minimum(rng.uniform(60, 300) - np.abs(along), rng.uniform(70, 150) - np.abs(across))
    veil = np.clip(0.5 + depth / edge, 0, 1)
    if rng.random() < 0.5:
        veil = veil**2 * (3 - 2 * veil)
    if rng.random() < 0.3:
        veil = veil * np.clip(1 + rng.uniform(0, 0.25) * fractal(rng, between(rng, 10, 60), 0.5), 0, 1)
    return np.asarray(veil, np.float32)


def _shaded(rng: np.random.Generator, picture: Floats, darkening: Floats) -> Floats:
    # Black ground is above zero in the file, and the sky lights a shadow blue.
    zero = -between(rng, 0.01, 0.6)
    loss = 1 + rng.uniform(0, 0.12) * rng.integers(2) * np.array([1, 0, -1], np.float32)
    return np.asarray(zero + (picture - zero) * (1 - darkening[..., None] * loss))


def _clouded(rng: np.random.Generator, picture: Floats, opacity: Floats) -> Floats:
    brightness = rng.uniform(0.82, 1.3) if rng.random() < 0.85 else rng.uniform(1.3, 2.5)
    tint = 1 + rng.normal(0.01, 0.02) * np.array([-1, 0, 1]) + rng.normal(0, 0.012, 3)
    billows = between(rng, 0.003, 0.09) * fractal(rng, between(rng, 8, 60), rng.uniform(0.2, 0.6))
    grain = between(rng, 0.001, 0.018) * smooth(rng, between(rng, 1, 2.5))
    cloud = (brightness + billows + grain)[..., None] * tint.astype(np.float32)
    return np.asarray(picture + opacity[..., None] * (cloud - picture))


def _sensed(rng: np.random.Generator, picture: Floats) -> Floats:
    if rng.random() < 0.2:
        picture = np.repeat(picture.mean(axis=-1, keepdims=True), 3, axis=-1)
    picture = picture + between(rng, 0.0005, 0.008) * rng.standard_normal((SIDE, SIDE, 1), np.float32)
    saturation = rng.uniform(1.0, 1.3) if rng.random() < 0.7 else np.inf
    picture = np.minimum(picture, saturation).astype(np.float32)
    if rng.random() < 0.3:
        # Wide areas of pure white are taken for fill.
        picture[ndimage.maximum_filter(ndimage.minimum_filter(picture.min(axis=-1) >= saturation, 13), 13)] = np.nan
    if rng.random() < 0.25:
        picture[axes(rng)[0] > 40] = np.nan
    return picture
