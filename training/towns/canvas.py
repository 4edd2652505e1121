"""Things to draw with: transparent layers, noise and colours. Lengths are in metres, colours from 0 to 1."""

import numpy as np
from PIL import Image, ImageDraw

SIZE = 512
"""The side of a town, in metres and in pixels."""
_OVERSAMPLING = 2


class Layer:
    """A transparent sheet that is drawn at twice the resolution, for smooth edges."""

    def __init__(self) -> None:
        self._image = Image.new("RGBA", (SIZE * _OVERSAMPLING,) * 2)
        self._draw = ImageDraw.Draw(self._image)

    def polygon(self, corners: np.ndarray, colour: np.ndarray, opacity: float = 1) -> None:
        self._draw.polygon(_flat(corners), _ink(colour, opacity))

    def line(self, points: np.ndarray, width: float, colour: np.ndarray, opacity: float = 1) -> None:
        pixels = max(1, round(width * _OVERSAMPLING))
        self._draw.line(_flat(points), _ink(colour, opacity), pixels, joint="curve" if pixels > 4 else None)

    def disc(self, centre: np.ndarray, radius: float, colour: np.ndarray) -> None:
        self._draw.ellipse(_flat(np.array([centre - radius, centre + radius])), _ink(colour, 1))

    def over(self, picture: np.ndarray, texture: np.ndarray | float = 1, opacity: np.ndarray | float = 1) -> np.ndarray:
        """Return the picture with this layer on top, its colours multiplied by `texture`."""
        sheet = np.asarray(self._image.reduce(_OVERSAMPLING), np.float32) / 255
        return blend(picture, sheet[..., :3] * np.atleast_3d(texture), sheet[..., 3] * opacity)


class Stencil:
    """A single-band raster to draw on: what is taken, or how high it is."""

    def __init__(self) -> None:
        self._image = Image.new("F", (SIZE, SIZE))
        self._draw = ImageDraw.Draw(self._image)

    def polygon(self, corners: np.ndarray, value: float = 1) -> None:
        self._draw.polygon(corners.ravel().tolist(), float(value))

    def line(self, points: np.ndarray, width: float, value: float = 1) -> None:
        self._draw.line(points.ravel().tolist(), float(value), max(1, round(width)), joint="curve")

    def touches(self, points: np.ndarray) -> bool:
        return any(self._image.getpixel((x, y)) for x, y in np.clip(points, 0, SIZE - 1).astype(int).tolist())

    def array(self) -> np.ndarray:
        return np.array(self._image)


def blend(below: np.ndarray, above: np.ndarray, share: np.ndarray) -> np.ndarray:
    return (below + (above - below) * share[..., None]).astype(np.float32)


def noise(rng: np.random.Generator, *grains: float, stretch: float = 1) -> np.ndarray:
    """Return smooth noise of about unit deviation, with blobs of each of these sizes, `stretch` times as long."""
    total = np.zeros((SIZE, SIZE), np.float32)
    for grain in grains:
        shape = (int(SIZE / grain) + 2, int(SIZE / grain / stretch) + 2)
        coarse = Image.fromarray(rng.standard_normal(shape, np.float32))
        total += np.asarray(coarse.resize((SIZE, SIZE), Image.Resampling.BICUBIC))
    return total / len(grains) ** 0.5


def varied(rng: np.random.Generator, colour: np.ndarray, brightness: float = 0.15, hue: float = 0.04) -> np.ndarray:
    return np.asarray(colour) * np.exp(rng.normal(0, brightness) + rng.normal(0, hue, 3))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def heading(angle: float) -> np.ndarray:
    return np.array([np.cos(angle), np.sin(angle)])


def across(along: np.ndarray) -> np.ndarray:
    return np.array([-along[1], along[0]])


def rectangle(centre: np.ndarray, along: np.ndarray, length: float, depth: float) -> np.ndarray:
    signs = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    return centre + signs @ np.array([along * length, across(along) * depth])


def _flat(points: np.ndarray) -> list[float]:
    return (points * _OVERSAMPLING).ravel().tolist()


def _ink(colour: np.ndarray, opacity: float) -> tuple[int, ...]:
    return (*(min(255, int(255 * value)) for value in colour), int(255 * opacity))
