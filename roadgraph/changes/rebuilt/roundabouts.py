"""Junctions that have become roundabouts: the map's roads meet on an island, with a round road about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from energies.arrays import Floats, Ints
from roadgraph.changes.measuring import Observer
from roadgraph.changes.pieces import Piece, within
from roadgraph.changes.table import REBUILT
from roadgraph.context import alongside
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import GEOMETRY, Table, hashed
from roadgraph.lines import line_parts, points_at
from tiler.grid import Window

_SHARES = ("round", "closed", "bare", "arms_shown")
CANDIDATES = Table(
    f"candidates/{REBUILT}",
    {"id": "int64", "geometry": GEOMETRY, "pixels": GEOMETRY, "old_wkt": "str", "rf_class": "string"}
    | dict.fromkeys(["confidence", "radius", *_SHARES], "float64")
    | dict.fromkeys(["sections", "edges", "starts", "ends"], "object"),
)
"""The lines of `geometry` run from arm to arm as the traffic does. Those of `old_wkt` go, with an entry in each list.

Too few roundabouts are known to fit a model, so `confidence` is the product of four shares, from 0 to 1: how round the
island is, how much of the ring shows, how much of the island is bare or pale, and how many of the arms show.
"""

# In road widths: the radius of an island, half the width of its ring, and where along a road an island is sought.
_ISLAND = (0.5, 4.5)
_HALF_WIDTH = (0.45, 0.8)
_FROM_JUNCTION = (0.0, 1.0, 2.0)
REACH = 4 * (_ISLAND[1] + _HALF_WIDTH[1])
"""In road widths: how far from a section the others lie on which its roundabout depends."""
_RAYS = np.exp(2j * np.pi * np.arange(32) / 32).view(float).reshape(-1, 2)
_STEPS = np.arange(0, 2 * _ISLAND[1], 0.1)
_CLEAR = 0.3
_LEAST_CLOSED = 0.85
# The scatter of an island's edge, as a share of its radius: that of a circle, and of a block with rounded corners.
_SCATTER = (0.05, 0.09)
# In road widths: the radii of a paved island, and how far its centre may lie from the mapped junction.
_PAVED_ISLANDS = np.arange(0.8, 2.3, 0.1)
_OFF_CENTRE = np.stack(np.meshgrid(*[np.linspace(-5 / 7, 5 / 7, 11)] * 2), axis=-1).reshape(-1, 2)
_LEAST_PAVED_ABOUT = 0.7
# How squarely the brightness falls away from a circle: at the roundest of other junctions, and at a paved island.
_SQUARELY = (0.78, 0.9)
_FAINT_SLOPE = 0.003
_MOST_MAPPED = 0.3
_LEAST_ARMS = 3
_MOST_CONFIDENCE = 0.97


@dataclass(frozen=True)
class Ring:
    """The middle of the road round an island, in pixels."""

    section: int
    """The id of the section from which it was found."""
    centre: Floats
    radius: float
    shares: dict[str, float]

    @property
    def disc(self) -> shapely.Polygon:
        # Each side is about 4 pixels long, or a sixteenth of a small ring.
        return shapely.points(self.centre).buffer(self.radius, quad_segs=int(np.clip(self.radius / 2.7, 4, 8)))


def rings_among(sections: pd.DataFrame, observer: Observer) -> list[Ring]:
    """Return the rings round the junctions of these rows of `SECTIONS`, where the map has none."""
    width = observer.rasters.road_width
    log_odds = observer.rasters.log_odds
    in_the_open = sections[sections["concealed"] == ""]
    rings: list[Ring] = []

    def seek(seeds: Floats, ids: Ints, ring_about: Callable[[Floats, int, Observer], Ring | None]) -> None:
        for seed, section in zip(seeds, ids.tolist(), strict=True):
            if all(np.hypot(*(seed - ring.centre)) > ring.radius for ring in rings):
                rings.extend(filter(None, [ring_about(seed, section, observer)]))

    seeds, ids = _near_junctions(in_the_open[in_the_open["doubtful"]], np.multiply(_FROM_JUNCTION, width))
    is_bare = observer.scale.clarity(log_odds.at(seeds)) < _CLEAR
    seek(seeds[is_bare], ids[is_bare], _ring_about_bare_island)

    seeds, ids = _near_junctions(in_the_open, np.zeros(1))
    once = np.sort(np.unique(seeds, axis=0, return_index=True)[1])
    about = log_odds.at(seeds[once, None, None] + (_PAVED_ISLANDS[::5, None, None] + _HALF_WIDTH[0]) * width * _RAYS)
    wide = once[(about > 0).mean(axis=2).max(axis=1) >= _LEAST_PAVED_ABOUT]
    seek(seeds[wide], ids[wide], _ring_about_paved_island)

    def is_mapped(ring: Ring) -> bool:
        near = sections["pixels"].to_numpy()[shapely.dwithin(sections["pixels"].to_numpy(), ring.disc, width)]
        return bool(alongside(ring.centre + ring.radius * _RAYS, _RAYS, near, 0.7 * width).mean() > _MOST_MAPPED)

    return [ring for ring in rings if not is_mapped(ring)]


def _near_junctions(sections: pd.DataFrame, distances: Floats) -> tuple[Floats, Ints]:
    """The points at these distances along each section from its junctions, and the section's id at each."""
    lines = sections["pixels"].to_numpy()
    line, side = np.nonzero(sections[["from_degree", "to_degree"]].to_numpy() > 2)
    lengths = shapely.length(lines)[line, None]
    along = np.abs(side[:, None] * lengths - np.minimum(distances, lengths))
    line = np.repeat(line, len(distances))
    return points_at(lines, line, along.ravel()).round(3), sections["id"].to_numpy()[line]


def _ring_about_bare_island(seed: Floats, section: int, observer: Observer) -> Ring | None:
    """A circle is fitted to where rays from the seed first meet a road, and again from that circle's centre."""
    width = observer.rasters.road_width
    centre = seed
    for _ in range(2):
        log_odds = observer.rasters.log_odds.at(centre + _RAYS[:, None] * _STEPS[:, None] * width)
        # Not merely above 0: a likelihood that has learned from this map sees a trace of its junction on the island.
        is_road = observer.scale.clarity(log_odds) > _CLEAR
        if (hits := is_road.any(axis=1)).mean() < _LEAST_CLOSED:
            return None
        first = is_road[hits].argmax(axis=1)
        edge = _RAYS[hits] * _STEPS[first, None] * width
        shift = np.linalg.lstsq(np.column_stack([2 * edge, np.ones(len(edge))]), (edge**2).sum(axis=1))[0][:2]
        centre = (centre + shift).round(3)
    radii = np.hypot(*(edge - shift).T)
    island = float(radii.mean())
    if not _ISLAND[0] <= island / width <= _ISLAND[1]:
        return None
    # Across an arm, the paving runs on.
    paved = np.argmin(is_road[hits] | (np.arange(len(_STEPS)) < first[:, None]), axis=1) - first
    half_width = np.quantile(np.where(paved > 0, paved, len(_STEPS)), 0.2) * _STEPS[1] / 2
    radius = island + width * float(np.clip(half_width, *_HALF_WIDTH))
    shares = {
        "round": np.interp(radii.std() / max(island, 1.5 * width), _SCATTER, [1, 0]),
        "bare": (observer.rasters.log_odds.at(centre + 0.6 * island * _RAYS) < 0).mean(),
    }
    return _if_it_shows(Ring(section, centre, round(radius, 2), shares), observer)


def _ring_about_paved_island(seed: Floats, section: int, observer: Observer) -> Ring | None:
    """A likelihood takes such an island for road, so its edge is sought in the image. A dark disc is a tree."""
    width = observer.rasters.road_width
    window = Window.around(*seed, *seed).grown(math.ceil(4 * width))
    brightness = observer.rasters.image.read(window).mean(axis=-1)
    if not np.isfinite(brightness).all() or not brightness.any():
        return None
    slopes = np.stack([ndimage.gaussian_filter(brightness, width / 9, order) for order in ((0, 1), (1, 0))], axis=-1)
    slopes /= np.linalg.norm(slopes, axis=-1, keepdims=True) + _FAINT_SLOPE * np.abs(brightness).mean()
    centres = seed + width * _OFF_CENTRE
    edges = centres[:, None, None] + width * _PAVED_ISLANDS[:, None, None] * _RAYS - (window.left, window.top)
    columns, rows = np.moveaxis(edges.round(5).astype(int), -1, 0)
    falling = -(slopes[rows, columns] * _RAYS).sum(axis=-1)
    squarely = (falling * np.abs(falling)).mean(axis=-1)
    centre, island = np.unravel_index(squarely.argmax(), squarely.shape)
    shares = {"round": np.interp(squarely.max(), _SQUARELY, [0, 1]), "bare": (falling[centre, island] > 0).mean()}
    radius = float(width * (_PAVED_ISLANDS[island] + _HALF_WIDTH[0]))
    return _if_it_shows(Ring(section, centres[centre].round(3), round(radius, 2), shares), observer)


def _if_it_shows(ring: Ring, observer: Observer) -> Ring | None:
    """The ring with its share `closed`, unless one of its shares is nothing."""
    shown = (observer.rasters.log_odds.at(ring.centre + ring.radius * _RAYS) > 0).mean()
    shares = ring.shares | {"closed": float(np.interp(shown, [_LEAST_CLOSED - 0.15, 1], [0, 1]))}
    return replace(ring, shares=shares) if min(shares.values()) > 0 else None


def candidate(
    ring: Ring,
    sections: pd.DataFrame,
    pieces: dict[int, list[Piece]],
    frame: MapFrame,
    observer: Observer,
    keeps_left: bool,
) -> dict[str, object] | None:
    """Return the row of `CANDIDATES`, if the ring has arms. `sections` touch it, and `pieces` are theirs by id."""
    disc = ring.disc
    gone = []
    for section in sections.itertuples():
        for inside in line_parts(np.array([shapely.line_merge(section.pixels & disc, directed=True)]))[0]:
            start = section.pixels.project(shapely.get_point(inside, 0))
            gone += [(piece, section.id) for piece in within(pieces[section.id], start, start + inside.length)]
    # A flyover or a tunnel stays as it is.
    gone = [(piece, section) for piece, section in gone if piece.source.level == 0 and not piece.source.covered]
    tips = np.array([[*piece.pixels[side], *piece.points[side]] for piece, _ in gone for side in (0, -1)]).reshape(
        -1, 4
    )
    arms = tips[shapely.dwithin(shapely.points(tips[:, :2]), disc.exterior, 0.01)]
    arms = arms[np.unique(arms[:, :2].round(1), axis=0, return_index=True)[1]]
    if len(arms) < _LEAST_ARMS:
        return None

    width = observer.rasters.road_width
    beyond = shapely.intersection(sections["pixels"].to_numpy(), disc.buffer(1.5 * width).exterior)
    outside = shapely.get_coordinates(beyond)[:, None] + width / 2 * _RAYS[::4]
    shown = (observer.rasters.log_odds.at(outside) > 0).any(axis=1)
    shares = ring.shares | {"arms_shown": shown.mean() if shown.size else 0.0}
    pixels, geometry = zip(*_arcs(ring, arms, frame, keeps_left), strict=True)
    old = [piece.lines()[0] for piece, _ in gone]
    classes = pd.Series([piece.source.road_class for piece, _ in gone], dtype="string").mode()
    return shares | {
        "id": int(hashed(*ring.centre[:, None].round())[0]),
        "geometry": shapely.multilinestrings(geometry),
        "pixels": shapely.multilinestrings(pixels),
        "old_wkt": shapely.to_wkt(shapely.multilinestrings(old), rounding_precision=-1),
        "rf_class": next(iter(classes), None),
        "confidence": round(_MOST_CONFIDENCE * float(np.prod(list(shares.values()))), 4),
        "radius": ring.radius,
        "sections": np.array([section for _, section in gone]),
        "edges": np.array([piece.source.id for piece, _ in gone]),
        "starts": np.array([piece.along[0] for piece, _ in gone]),
        "ends": np.array([piece.along[-1] for piece, _ in gone]),
    }


def _arcs(ring: Ring, arms: Floats, frame: MapFrame, keeps_left: bool) -> list[np.ndarray]:
    """The ring from each arm to the next, in the image and in the map. `arms` has x and y in both."""
    corners = shapely.get_coordinates(ring.disc)[:-1]
    to_an_arm = np.linalg.norm(corners[:, None] - arms[:, :2], axis=2).min(axis=1)
    corners = corners[to_an_arm > 0.3 * ring.disc.length / len(corners)]
    vertices = np.vstack([arms, np.hstack([corners, frame.from_image(corners)])])
    # Rows run southwards, so a growing angle turns clockwise, as traffic does that keeps left.
    order = np.argsort(np.arctan2(*(vertices[:, :2] - ring.centre).T[::-1]) * (1 if keeps_left else -1))
    order = np.roll(order, -np.argmax(order < len(arms)))
    order = np.append(order, order[0])
    stops = np.flatnonzero(order < len(arms))
    arcs = (vertices[order[start : stop + 1]] for start, stop in pairwise(stops))
    return [shapely.linestrings([arc[:, :2], arc[:, 2:]]) for arc in arcs]
