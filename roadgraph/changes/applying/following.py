"""The values that follow a road's geometry: house numbers, mileposts, lengths, boxes, and Overture's ranges.

A row is its values by field, as Python has them. Each function returns those that change.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph.changes.applying.old_lines import Ground
from roadgraph.changes.applying.remade import Remade
from roadgraph.maps.fields import FieldRoles, Pair

Row = Mapping[str, Any]

_CORNERS = {"xmin": 0, "ymin": 1, "xmax": 2, "ymax": 3, "minx": 0, "miny": 1, "maxx": 2, "maxy": 3}
_ENDS = {"x1": (0, 0), "y1": (0, 1), "x2": (-1, 0), "y2": (-1, 1)}
_HOUSE_NUMBER = re.compile(r"(.*?)(\d+)")
_LEFT_FIELD = re.compile(r"(?i)^l_|_l$|(?<=zip)l$|left")
_HEADINGS = {"forward": "backward", "backward": "forward"}
# As a share of a road's length.
_NOTHING = 1e-6


def along_the_source(row: Row, remade: Remade, roles: FieldRoles, ground: Ground) -> dict[str, Any]:
    """Return the values that tell of places along the road, for the part of it that `remade` is."""
    start, end = remade.shares[[0, -1]].tolist()
    values: dict[str, Any] = {}
    for side, pairs in (("left", roles.left), ("right", roles.right)):
        for pair in pairs:
            # Each carriageway has the houses of its own side.
            values |= _house_numbers(row, pair, *((start, end) if remade.side in (None, side) else (0.0, 0.0)))
    for first, last in roles.measures:
        if (start, end) != (0, 1) and all(isinstance(row[name], int | float) for name in (first, last)):
            values |= zip(
                (first, last), np.interp([start, end], [0, 1], [row[first], row[last]]).round(6).tolist(), strict=True
            )
    own = own_shares(remade.geometry, ground)
    for name, value in row.items():
        if isinstance(value, list | dict) and (followed := _with_ranges(value, remade.shares, own)) != value:
            values[name] = followed or None
    return values | _other_way_round({**row, **values}, roles) if start > end else values


def of_the_shape(row: Row, geometry: shapely.Geometry, roles: FieldRoles, has_boxes: Iterable[str]) -> dict[str, Any]:
    """Return the box of the geometry and its two ends, in the fields that the map has for them."""
    bounds, points = geometry.bounds, shapely.get_coordinates(geometry)
    spelt = {name.lower(): name for name in row}
    values: dict[str, Any] = {name: {key: bounds[_CORNERS[key]] for key in list(_CORNERS)[:4]} for name in has_boxes}
    if len(corners := spelt.keys() & _CORNERS) == 4:
        values |= {spelt[key]: bounds[_CORNERS[key]] for key in corners}
    if roles.nodes and spelt.keys() >= _ENDS.keys():
        values |= {spelt[key]: float(points[place]) for key, place in _ENDS.items()}
    return values


def scaled_length(
    geometry: shapely.Geometry, known: list[tuple[Any, shapely.Geometry]], ground: Ground
) -> float | None:
    """Return a length, or a cost that grows with it, in whatever unit the `known` values of other lines have."""
    known = [(float(value), line) for value, line in known if value is not None and line.length > 0]
    # A negative cost bars the way.
    if not (usable := [each for each in known if each[0] > 0]):
        return known[0][0] if known else None
    values, lines = map(np.array, zip(*usable, strict=True))
    if np.allclose(values, shapely.length(lines), rtol=0.002, atol=0):
        return float(geometry.length)
    metres = shapely.length(ground.in_metres(np.append(lines, geometry)))
    return float(np.median(values / metres[:-1]) * metres[-1])


def own_shares(geometry: shapely.Geometry, ground: Ground) -> Floats:
    """Return the share of its length at which each vertex lies."""
    points, part = shapely.get_coordinates(shapely.get_parts(geometry), return_index=True)
    along = np.cumsum([0, *np.hypot(*np.diff(points * ground.scale, axis=0).T) * (np.diff(part) == 0)])
    return np.asarray(along / (along[-1] or 1))


def _house_numbers(row: Row, pair: Pair, start: float, end: float) -> dict[str, Any]:
    """The range is divided evenly, and keeps its parity. No number is on two pieces."""
    given = [row[name] for name in pair]
    texts = [f"{value:.0f}" if isinstance(value, float) else str(value).strip() for value in given]
    matches = [_HOUSE_NUMBER.fullmatch(text) for text in texts]
    if {start, end} == {0, 1} or not any(given) or texts == ["0", "0"]:
        return dict(zip(pair, given[:: 1 if start < end else -1], strict=True)) if any(given) else {}
    none = dict.fromkeys(pair, None if any(isinstance(value, str) for value in given) else 0)
    if not (matches[0] and matches[1]) or matches[0][1] != matches[1][1] or matches[0][1] == "-":
        # It cannot be divided, so the piece has it that holds the road's middle.
        return {} if min(start, end) <= 0.5 < max(start, end) else none
    prefix, first, last = matches[0][1], int(matches[0][2]), int(matches[1][2])
    step = (2 if (last - first) % 2 == 0 else 1) * (1 if last >= first else -1)
    numbers = range(first, last + step // abs(step), step)
    own = numbers[slice(*sorted(round(round(share, 6) * len(numbers)) for share in (start, end)))]
    if not own:
        return none
    digits = len(matches[0][2]) if matches[0][2].startswith("0") else 0
    ends = (own[0], own[-1]) if start < end else (own[-1], own[0])
    return {
        name: f"{prefix}{number:0{digits}}" if isinstance(value, str) else number
        for name, number, value in zip(pair, ends, given, strict=True)
    }


def _other_way_round(row: Row, roles: FieldRoles) -> dict[str, Any]:
    """Left and right change places, for a road that is drawn against its source."""
    spelt = {name.lower(): name for name in row}
    mirrored = {name: _LEFT_FIELD.sub(_as_right, name.lower()) for name in row}
    pairs = {name: spelt[right] for name, right in mirrored.items() if right != name.lower() and right in spelt}
    pairs |= zip(sum(roles.left, ()), sum(roles.right, ()), strict=False)
    return {name: row[other] for pair in pairs.items() for name, other in (pair, pair[::-1])}


def _as_right(left: re.Match[str]) -> str:
    return "right" if left[0] == "left" else left[0].replace("l", "r")


def _with_ranges(value: Any, shares: Floats, own: Floats) -> Any:
    """The value with each of Overture's rules scoped anew by `between`. One that lies off the road is left out."""
    if isinstance(value, list):
        rules = (_with_ranges(each, shares, own) for each in value)
        return [rule for rule, before in zip(rules, value, strict=True) if rule is not None or before is None]
    if not isinstance(value, dict):
        return value
    order = slice(None, None, 1 if shares[0] <= shares[-1] else -1)
    rule = {key: _with_ranges(each, shares, own) for key, each in value.items()}
    if order.step < 0 and rule.get("heading") in _HEADINGS:
        rule["heading"] = _HEADINGS[rule["heading"]]
    if not value.get("between"):
        return rule
    start, end = sorted(round(float(np.interp(end, shares[order], own[order])), 9) for end in value["between"])
    if end - start < _NOTHING:
        return None
    return rule | {"between": None if end - start > 1 - _NOTHING else [start, end]}
