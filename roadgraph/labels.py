"""Maps and examples as labels: where to sample them, how far to trust them, and what to hide for the self-check."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import shapely
from affine import Affine
from rasterio.features import geometry_mask
from scipy import ndimage
from scipy.spatial.distance import cdist

from energies.arrays import Bools, Floats, Ints, imaged
from energies.likelihoods.samples import COVERS, Sample
from roadgraph import context
from roadgraph.changes.trust import HeldOut
from roadgraph.context import Context
from roadgraph.lines import distance_to, drawn, painted, points_at
from roadgraph.thinning import skeleton_of
from tiler.grid import Window

SAMPLE_SIZE = 512
SAMPLE_MARGIN = 32
# Far from every mapped road the map may simply be incomplete.
_FAR_PIXELS = 30
_FAR_WEIGHT = 0.3
_KERB_PIXELS = 2
# For a kind of context: its cover, and in road widths how far from its line that reaches, and how far no road lies.
_COVER_OF_KIND = {
    context.PATH: ("path", 0.2, 0.35),
    context.RAILWAY: ("railway", 0.4, 0.5),
    context.BUILDING: ("roof", 0.0, 0.0),
}
_REFUTED = "refuted"
_SQUARE = 128
_SCORING_ONE_IN = 12
_MATCH_METRES = 5.0


@dataclass(frozen=True)
class Verdicts:
    """The lines, in pixels, that a person has found to be roads, and to be none."""

    roads: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    no_roads: np.ndarray = field(default_factory=lambda: np.empty(0, object))

    @property
    def as_context(self) -> Context:
        count = len(self.no_roads)
        return Context(np.full(count, _REFUTED, object), self.no_roads, np.zeros(count, int))


def spread_choice(lengths: Mapping[Window, float], count: int) -> list[Window]:
    """Up to `count` blocks, evenly through the scene, with some preference for those that hold more road."""
    blocks = sorted(lengths)
    if len(blocks) <= count:
        return blocks
    weights = np.cumsum([lengths[block] ** 0.5 for block in blocks])
    # Golden-ratio jitter: a regular step would fall in with the lattice's rows.
    marks = (np.arange(count) + np.arange(count) * 0.618 % 1) / count * weights[-1]
    return [blocks[index] for index in np.unique(np.searchsorted(weights, marks))]


def varied_choice(appearances: Mapping[Window, Floats], count: int) -> list[Window]:
    """Return up to `count` blocks: half evenly through the scene, and then each the least like those already taken.

    `looks` describes each block by a few numbers. So a city's one industrial district is taught, and its commonest
    kind of street still weighs most.
    """
    blocks = sorted(appearances)
    if len(blocks) <= count:
        return blocks
    points = np.array([appearances[block] for block in blocks], float)
    points /= points.std(axis=0) + 1e-9
    taken = [blocks.index(block) for block in spread_choice(dict.fromkeys(blocks, 1.0), (count + 1) // 2)]
    gaps = cdist(points, points[taken]).min(axis=1)
    while len(taken) < count:
        gaps[taken] = -1
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[taken[-1]], axis=1))
    return [blocks[index] for index in sorted(taken)]


def labelled(image: Floats, window: Window, shapes: np.ndarray, road_width: float, known: Context) -> Sample:
    """From a map's roads, with any examples among them, and what else is `known` to lie there."""
    if len(refuted := known.shapes[known.kinds == _REFUTED]):
        shapes = shapely.get_parts(shapely.difference(shapes, shapely.multilinestrings(refuted).buffer(1)))
    depth = _depth_in(shapes, window, road_width, _FAR_PIXELS + 1)
    distance = np.float32(road_width / 2) - depth
    weight = imaged(image) * np.where(distance > _FAR_PIXELS, _FAR_WEIGHT, 1)
    if not len(known.shapes):
        return Sample(image, depth, weight.astype(np.float32))
    cover = np.full((*window.shape, len(COVERS)), np.nan, np.float32)
    barred = known.painted(context.WATER, window, 0) | known.painted(context.TAXIWAY, window, road_width)
    barred |= known.painted(_REFUTED, window, road_width / 2)
    for kind, (name, radius, barred_radius) in _COVER_OF_KIND.items():
        cover[known.painted(kind, window, radius * road_width), COVERS.index(name)] = 1
        barred |= known.painted(kind, window, barred_radius * road_width)
    barred &= depth < -_KERB_PIXELS
    weight = np.where(barred, imaged(image), weight)
    # What the map has under construction may be open by now.
    unsure = known.painted(context.CONSTRUCTION, window, road_width) & (depth < 0)
    return Sample(image, depth, weight.astype(np.float32), cover, barred).without(unsure)


def exemplified(image: Floats, window: Window, shapes: np.ndarray, road_width: float) -> Sample:
    """From examples: lines of `road_width`, and polygons. A road may well go on where its line stops."""
    lines = shapes[shapely.get_dimensions(shapes) == 1]
    depth = _depth_in(shapes, window, road_width, _FAR_PIXELS + math.ceil(road_width))
    weight = imaged(image) * np.where(depth < -_FAR_PIXELS, _FAR_WEIGHT, 1)
    onward = painted(_continuations(lines), window, road_width) & (depth <= 0)
    return Sample(image, depth, weight.astype(np.float32)).without(onward)


def _depth_in(shapes: np.ndarray, window: Window, road_width: float, limit: int) -> Floats:
    """`Sample.depth` for polygons, and for lines of `road_width`, which is known to `limit` pixels from them."""
    lines, polygons = (shapes[shapely.get_dimensions(shapes) == dimensions] for dimensions in (1, 2))
    depth = np.float32(road_width / 2) - distance_to(lines, window, limit)
    if len(polygons):
        inside = geometry_mask(polygons, window.shape, Affine.translation(*window.origin), invert=True)
        if inside.any():
            within, beyond = (ndimage.distance_transform_edt(side) - 0.5 for side in (inside, ~inside))
            depth = np.maximum(depth, np.where(inside, within, -beyond), dtype=np.float32)
    return depth


def _continuations(lines: np.ndarray) -> np.ndarray:
    both = np.concatenate([lines, shapely.reverse(lines)])
    back = np.minimum(shapely.length(both), 10)
    each = np.arange(len(both))
    tips = points_at(both, each, np.zeros(len(both)))
    behind = points_at(both, each, back)
    return np.asarray(shapely.linestrings(np.stack([tips, tips + (tips - behind) * (_FAR_PIXELS / back)[:, None]], 1)))


def scoring_pixels(window: Window) -> Bools:
    """Return the squares on which the run is scored, and nothing is taught or tuned: one in twelve."""
    return np.asarray(_lattice(window) % _SCORING_ONE_IN == 1)


def tuning_pixels(window: Window) -> Bools:
    """Return the squares that say when a fit stops and how the prior is weighted, and teach nothing: one in 24."""
    return np.asarray(_lattice(window) % (2 * _SCORING_ONE_IN) == 7)


def squares_of(pixels: Callable[[Window], Bools], window: Window) -> list[Window]:
    """Return the whole squares of `scoring_pixels` or of `tuning_pixels` that touch `window`."""
    corners = {
        square: Window(square.top, square.left, square.top + 1, square.left + 1) for square in window.blocks(_SQUARE)
    }
    return [square for square, corner in corners.items() if pixels(corner)[0, 0]]


def _lattice(window: Window) -> Ints:
    """A number for each pixel's square. It is fixed to the grid, and neighbours have numbers far apart."""
    rows, columns = (np.arange(span.start, span.stop) // _SQUARE for span in window.slices)
    return np.asarray(5 * rows[:, None] + columns)


def check_hidden(found: Bools, seen: Bools, square: Window, lines: np.ndarray, resolution: float) -> HeldOut:
    """Compare the `found` mask with the map in a hidden square. Both masks cover it and `SAMPLE_MARGIN` around it."""
    window = square.grown(SAMPLE_MARGIN)
    mapped = skeleton_of(drawn(lines, window) & seen)[0]
    centreline = skeleton_of(found & seen)[0]

    def near(raster: Bools) -> Bools:
        return np.asarray(raster.any() & (ndimage.distance_transform_edt(~raster) <= _MATCH_METRES / resolution))

    parts = (mapped, mapped & near(centreline), centreline, centreline & near(mapped))
    # Averaged over directions, a thin line has 0.9 pixels per pixel of length.
    return HeldOut(0.0, *(float(part[square.within(window)].sum()) / 0.9 * resolution / 1000 for part in parts))
