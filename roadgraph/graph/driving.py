"""The side on which a map's traffic keeps, as its dual carriageways and roundabouts tell it."""

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Ints
from roadgraph.lines import segments_of
from roadgraph.profiles import Profiles

REACH = 5.0
"""In road widths: how far away oncoming traffic is looked for."""
_ONCOMING = -np.cos(np.radians(25))


def oncoming(own: pd.DataFrame, near: pd.DataFrame, road_width: float) -> Ints:
    """Return at how many points of the `own` edges the nearest oncoming one-way lies to the left, and to the right.

    `near` holds all edges within `REACH` of them.
    """
    points = Profiles.of(_as_driven(own), 5 * road_width)
    segments, headings, _ = segments_of(_as_driven(near))
    places = shapely.points(points.points)
    point, segment = shapely.STRtree(segments).query(places, "dwithin", distance=REACH * road_width)
    # Rows run southwards, so a normal points to the left.
    ahead = points.normals[point, ::-1] * [-1, 1]
    point, segment = (each[(ahead * headings[segment]).sum(axis=1) < _ONCOMING] for each in (point, segment))
    ways = np.diff(shapely.get_coordinates(shapely.shortest_line(places[point], segments[segment])), axis=0)[::2]
    leftwards = pd.Series((ways * points.normals[point]).sum(axis=1)).round(3)
    nearest = leftwards[leftwards.abs().groupby(point).idxmin()]
    return np.array([(nearest > 0).sum(), (nearest < 0).sum()])


def _as_driven(edges: pd.DataFrame) -> np.ndarray:
    one_way = edges[edges["oneway"] != 0]
    lines = one_way["pixels"].to_numpy()
    return np.where(one_way["oneway"] > 0, lines, shapely.reverse(lines))
