"""Random fields and shapes on a square of samples 2 m wide."""

import numpy as np
from PIL import Image

from energies.arrays import Floats

SIDE = 256


def smooth(rng: np.random.Generator, scale: float) -> Floats:
    """Return noise of about unit deviation whose blobs are `scale` samples wide."""
    count = SIDE / scale
    coarse = rng.standard_normal((int(count) + 4,) * 2, np.float32)
    left, top = rng.uniform(1, 2, 2)
    box = (left, top, left + count, top + count)
    return np.asarray(Image.fromarray(coarse).resize((SIDE, SIDE), Image.Resampling.BICUBIC, box))


def fractal(rng: np.random.Generator, scale: float, roughness: float) -> Floats:
    """Return the sum of four octaves, each `roughness` times as strong as the one before."""
    strengths = roughness ** np.arange(4, dtype=np.float32)
    total = sum(strength * smooth(rng, max(1, scale / 2.3**octave)) for octave, strength in enumerate(strengths))
    return np.asarray(total / np.linalg.norm(strengths), np.float32)


def between(rng: np.random.Generator, lowest: float, highest: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(lowest), np.log(highest))))


def rectangle(centre: Floats, length: float, width: float, angle: float) -> Floats:
    """Return the four (x, y) corners."""
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return np.asarray(centre + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [length / 2, width / 2] @ turn)


def axes(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each sample's coordinates in a frame of random origin and direction."""
    y, x = np.indices((SIDE, SIDE), np.float32) - rng.uniform(0, SIDE, (2, 1, 1)).astype(np.float32)
    angle = rng.uniform(0, np.pi) * (rng.random() < 0.7)
    cosine = np.float32(np.cos(angle))
    sine = np.float32(np.sin(angle))
    return x * cosine + y * sine, y * cosine - x * sine
