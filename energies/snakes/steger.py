"""Steger's detector of bright lines: their centres and widths, to a fraction of a pixel."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from energies.arrays import Floats, Ints
from energies.graphs import Chains

_PROFILE = np.arange(0, 3.01, 0.2)
"""In σ from the centre: where a line's edges are looked for."""
_SHARPEST_TURN = 0.5
_CURVATURE_OF_A_BAR = 0.3
"""Times σ², for a contrast of 1 and a width of 2√3·σ."""


@dataclass(frozen=True)
class Line:
    pixels: Ints
    points: Floats
    width: Floats
    edge: Floats
    """The mean gradient of its two sides, at the detector's scale."""


def scale_for(width: float) -> float:
    """The least σ at which a bar this wide has its strongest curvature in the middle."""
    return width / (2 * np.sqrt(3))


def lines_in(raster: Floats, sigma: float, contrast: float, shortest: int) -> list[Line]:
    """Lines of at least `shortest` points that have `contrast` on average, and half of it everywhere."""
    ry, rx, ryy, rxy, rxx = _derivatives(raster, sigma, (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    high = contrast * _CURVATURE_OF_A_BAR / sigma**2
    pixels, offsets, normals, strength = _line_points(ry, rx, ryy, rxy, rxx, high / 2)
    number = np.full(raster.shape, -1, np.int32)
    number[*pixels.T] = np.arange(len(pixels))
    chains = Chains.of(_links(number, pixels, offsets, normals), np.zeros(len(pixels), bool))
    wanted = (np.diff(chains.starts) >= shortest) & (chains.mean(strength) >= high)
    if not wanted.any():
        return []
    used = chains.vertices[wanted[chains.owners]]
    pixels, normals, points = pixels[used], normals[used], pixels[used] + offsets[used]
    shift, width, edge = _measured([ry, rx], points, normals, sigma)
    cuts = np.cumsum(np.diff(chains.starts)[wanted])[:-1]
    parts = (np.split(each, cuts) for each in (pixels, points + shift[:, None] * normals, width, edge))
    return [Line(*each) for each in zip(*parts, strict=True)]


def _derivatives(raster: Floats, sigma: float, *orders: tuple[int, int]) -> list[Floats]:
    return [ndimage.gaussian_filter(raster, sigma, order, mode="nearest", truncate=5) for order in orders]


def _measured(gradient: list[Floats], points: Floats, normals: Floats, sigma: float) -> tuple[Floats, Floats, Floats]:
    """The shift along the normal, the width and the edges' gradient, with the bias of smoothing removed."""
    distances = []
    slopes = []
    each = np.arange(len(points))
    for side in (-1, 1):
        along = (points[:, None] + side * sigma * _PROFILE[:, None] * normals[:, None]).transpose(2, 0, 1)
        sampled = [ndimage.map_coordinates(raster, along, order=1, mode="nearest") for raster in gradient]
        fall = -side * (sampled[0] * normals[:, :1] + sampled[1] * normals[:, 1:])
        peak = np.clip(fall.argmax(axis=1), 1, len(_PROFILE) - 2)
        before, top, after = (fall[each, peak + step] for step in (-1, 0, 1))
        vertex = np.clip((after - before) / (2 * np.maximum(2 * top - before - after, 1e-9)), -1, 1)
        distances.append((peak + vertex) * _PROFILE[1])
        slopes.append(np.maximum(top, 1e-6))
    seen, truth = _bias_table()
    half_width, shift = truth[
        seen.query(np.column_stack([sum(distances), np.minimum(*slopes) / np.maximum(*slopes)]))[1]
    ].T
    return sigma * shift * np.where(slopes[0] > slopes[1], -1, 1), 2 * sigma * half_width, (slopes[0] + slopes[1]) / 2


@cache
def _bias_table() -> tuple[KDTree, Floats]:
    """From the width and ratio of gradients that a bar shows, to its half width and how far its ridge strays. In σ."""
    half, asymmetry = (each.reshape(-1, 1) for each in np.meshgrid(np.arange(0.4, 3, 0.02), np.arange(0, 0.8, 0.02)))
    x = np.linspace(-4, 4, 801)
    slope = np.exp(-((x + half) ** 2) / 2) - (1 - asymmetry) * np.exp(-((x - half) ** 2) / 2)
    seen = np.column_stack([x[slope.argmin(axis=1)] - x[slope.argmax(axis=1)], -slope.min(axis=1) / slope.max(axis=1)])
    return KDTree(seen), np.hstack([half, -np.log1p(-asymmetry) / (2 * half)])


@numba.njit(cache=True, nogil=True)
def _line_points(
    ry: Floats, rx: Floats, ryy: Floats, rxy: Floats, rxx: Floats, least: float
) -> tuple[Ints, Floats, Floats, Floats]:
    """The pixels within which the Taylor polynomial peaks across the line: offsets to the peak, normals, curvatures."""
    found = []
    for row, column in np.ndindex(ry.shape):
        yy = ryy[row, column]
        xy = rxy[row, column]
        xx = rxx[row, column]
        curvature = np.sqrt(((yy - xx) / 2) ** 2 + xy**2) - (yy + xx) / 2
        if curvature > least and yy + xx < 0:
            angle = np.arctan2(-2 * xy, xx - yy) / 2
            ny = np.cos(angle)
            nx = np.sin(angle)
            along = (ry[row, column] * ny + rx[row, column] * nx) / curvature
            if abs(along) * max(abs(ny), abs(nx)) <= 0.6:
                found.append((float(row), float(column), along * ny, along * nx, ny, nx, curvature))
    table = np.empty((len(found), 7))
    for at, values in enumerate(found):
        table[at] = values
    return table[:, :2].astype(np.int32), table[:, 2:4], table[:, 4:6], table[:, 6]


@numba.njit(cache=True, nogil=True)
def _links(number: Ints, pixels: Ints, offsets: Floats, normals: Floats) -> Ints:
    """Two points are linked if each is the other's best continuation, which no order of visiting can change."""
    # A ridge on the border between two pixels is found in both. Only the more central of such twins takes part.
    twin = np.zeros(len(pixels), np.bool_)
    best = np.full((len(pixels), 2), -1, np.int32)
    for linking in (False, True):
        for point in range(len(pixels)):
            row, column = pixels[point]
            ny, nx = normals[point]
            oy, ox = offsets[point]
            least = [np.inf, np.inf]
            for y in range(max(row - 2, 0), min(row + 3, number.shape[0])):
                for x in range(max(column - 2, 0), min(column + 3, number.shape[1])):
                    other = number[y, x]
                    if other < 0 or other == point or (linking and (twin[point] or twin[other])):
                        continue
                    down = y - row + offsets[other, 0] - oy
                    right = x - column + offsets[other, 1] - ox
                    along = right * ny - down * nx
                    aside = abs(down * ny + right * nx)
                    turn = abs(ny * normals[other, 1] - nx * normals[other, 0])
                    cost = abs(along) + aside + turn
                    way = int(along > 0)
                    if not linking:
                        nearer = (offsets[other, 0] ** 2 + offsets[other, 1] ** 2, other) < (oy**2 + ox**2, point)
                        twin[point] |= abs(along) < 0.5 and aside < 1 and nearer
                    elif aside < 1.2 * abs(along) and turn < _SHARPEST_TURN and cost < least[way]:
                        least[way] = cost
                        best[point, way] = other
    links = np.empty((2 * len(pixels), 2), np.int64)
    count = 0
    for point, way in np.ndindex(best.shape):
        other = best[point, way]
        if other > point and (best[other, 0] == point or best[other, 1] == point):
            links[count] = (point, np.int64(other))
            count = count + 1
    return links[:count]
