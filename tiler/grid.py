"""Pixel windows, the metric working grid and its tiles. Arithmetic only: nothing here reads or writes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely
from affine import Affine

from energies.arrays import Floats


@dataclass(frozen=True, order=True)
class Window:
    """The pixels in rows [top, bottom) and columns [left, right). It is false when empty."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, left: float, top: float, right: float, bottom: float) -> "Window":
        """The smallest window that holds these pixel bounds, give or take rounding."""
        low = np.floor(np.round([top, left], 6))
        high = np.ceil(np.round([bottom, right], 6))
        return cls(*(int(edge) for edge in (*low, *high)))

    def __bool__(self) -> bool:
        return self.bottom > self.top and self.right > self.left

    def __and__(self, other: "Window") -> "Window":
        top = max(self.top, other.top)
        left = max(self.left, other.left)
        return Window(top, left, max(top, min(self.bottom, other.bottom)), max(left, min(self.right, other.right)))

    def __or__(self, other: "Window") -> "Window":
        top = min(self.top, other.top)
        left = min(self.left, other.left)
        return Window(top, left, max(self.bottom, other.bottom), max(self.right, other.right))

    def __str__(self) -> str:
        return f"rows {self.top}-{self.bottom}, columns {self.left}-{self.right}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def origin(self) -> Floats:
        """(x, y) of the upper left corner."""
        return np.array([self.left, self.top], float)

    @property
    def box(self) -> shapely.Polygon:
        return shapely.box(self.left, self.top, self.right, self.bottom)

    def holds(self, points: Floats) -> np.ndarray:
        """Which of the (x, y) points lie in the window. Windows that do not overlap share no point."""
        x = points[:, 0]
        y = points[:, 1]
        return np.asarray((x >= self.left) & (x < self.right) & (y >= self.top) & (y < self.bottom))

    def grown(self, margin: int) -> "Window":
        return Window(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def aligned(self, stride: int) -> "Window":
        """Grown until every edge is a multiple of `stride`."""
        top = self.top - self.top % stride
        left = self.left - self.left % stride
        return Window(top, left, self.bottom + -self.bottom % stride, self.right + -self.right % stride)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The slices that cut this window out of an array that covers `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)

    def blocks(self, size: int) -> Iterator["Window"]:
        """The whole squares that it touches, of the lattice that starts at pixel (0, 0)."""
        if self:
            outer = self.aligned(size)
            for top, left in product(range(outer.top, outer.bottom, size), range(outer.left, outer.right, size)):
                yield Window(top, left, top + size, left + size)


@dataclass(frozen=True)
class Grid:
    """North-up square pixels in a metric CRS.

    Pixel coordinates are (x, y) from the upper left corner, so the centre of a pixel is (column + ½, row + ½).
    """

    crs: str
    west: float
    north: float
    resolution: float
    height: int
    width: int

    @property
    def window(self) -> Window:
        return Window(0, 0, self.height, self.width)

    @property
    def transform(self) -> Affine:
        return self.transform_of(self.window)

    def finer(self, times: int) -> "Grid":
        """Return the grid of the same ground with each pixel cut into `times` by `times`."""
        return Grid(self.crs, self.west, self.north, self.resolution / times, self.height * times, self.width * times)

    def transform_of(self, window: Window) -> Affine:
        west, north = self.to_world(window.origin)
        return Affine(self.resolution, 0, west, 0, -self.resolution, north)

    def to_world(self, pixels: Floats) -> Floats:
        return np.asarray(pixels * [self.resolution, -self.resolution] + [self.west, self.north])

    def to_pixels(self, world: Floats) -> Floats:
        return np.asarray((world - [self.west, self.north]) / [self.resolution, -self.resolution])

    def window_of(self, geometry: shapely.Geometry) -> Window:
        """The window around a geometry in world coordinates. It may reach beyond the grid."""
        return Window.around(*shapely.transform(geometry, self.to_pixels).bounds)


@dataclass(frozen=True)
class Tiling:
    """The square tiles of `extent` that touch one of the `imaged` windows. Those at its edge are cut short."""

    extent: Window
    size: int
    imaged: tuple[Window, ...]

    def tiles(self) -> list[Window]:
        return self.touching(self.extent)

    def around(self, tile: Window) -> list[Window]:
        """Return `tile` and the places of its up to eight neighbours, whether they are imaged or not."""
        return [block & self.extent for block in (tile.grown(1) & self.extent).blocks(self.size)]

    def touching(self, window: Window) -> list[Window]:
        whole = window.aligned(self.size) & self.extent
        return sorted({block & self.extent for part in self.imaged for block in (part & whole).blocks(self.size)})
