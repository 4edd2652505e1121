"""Filling the page. Jinja escapes every value, and the script reads numbers alone from it."""

import base64
import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jinja2 import Environment, PackageLoader, StrictUndefined

from cluster.stages.previews import Pictures
from roadfield import commands
from roadgraph.changes.table import KINDS, UNVERIFIED
from roadgraph.graph.placing import MapFrame
from tiler.crs import LONGITUDE_LATITUDE, moved
from tiler.grid import Window
from tiler.locations import redacted

_MOST_VERTICES = 400_000
_MOST_PLACES = 12
_CARD_FIELDS = {"name": "", "reason": "", "id": "", "old_wkt": "LINESTRING EMPTY", "length_m": 0.0}
_CARD_FIELDS |= dict.fromkeys(["form", "crossing", "reviewed_by", "review_note"], "")


def render(record: dict[str, Any], shown: Pictures, frame: MapFrame, imaged: Sequence[Window], folder: str) -> str:
    """Return the report of the run in `folder` as HTML. `record` is the content of its `run.json`."""
    script, style = (files(__package__).joinpath(name).read_text("utf-8") for name in ("map.js", "page.css"))
    whole = shown.overview.window if shown.overview else frame.grid.window
    corners = np.array([(x, y) for y in (whole.top, whole.bottom) for x in (whole.left, whole.right)], float)
    degrees = moved(frame.grid.to_world(corners), frame.grid.crs, LONGITUDE_LATITUDE)
    totals = shown.totals.to_dict("records")
    return template("page.html").render(
        run=record,
        finished=f"{datetime.fromisoformat(record['finished']).astimezone(UTC):%d %B %Y, %H:%M} UTC".lstrip("0"),
        overview=shown.overview,
        whole=whole,
        corners=degrees.round(6).ravel().tolist(),
        middle=degrees.mean(axis=0),
        places=_places(imaged),
        layers={name: _path(lines) for name, lines in _layers(shown, frame).items() if len(lines)},
        cards=_cards(shown, frame),
        totals={kind: [each for each in totals if each["change"] == kind] for kind in KINDS},
        drawn_count=len(shown.table),
        change_count=sum(each["count"] for each in totals),
        review=commands.review(redacted(folder)),
        apply=commands.apply(redacted(folder)),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        style=style,
    )


def _places(imaged: Sequence[Window]) -> list[Window]:
    """The largest parts of the imagery, if they lie apart."""
    parts = shapely.get_parts(shapely.union_all([window.grown(64).box for window in imaged if window]))
    largest = sorted(parts, key=lambda part: -part.area)[:_MOST_PLACES]
    return [Window.around(*part.bounds) for part in largest] if len(parts) > 1 else []


def _layers(shown: Pictures, frame: MapFrame) -> dict[str, np.ndarray]:
    """Return the lines of each layer of the map, the lowest first."""
    kinds = shown.table["change"].to_numpy(object)
    unticked = ~shown.table["accept"].to_numpy(bool) & (kinds != UNVERIFIED)
    before = _old_courses(shown, frame)[~unticked]
    layers = {
        "unusable": shapely.get_rings(shown.unusable),
        "old": shown.old,
        "before": before[~shapely.is_empty(before)],
    }
    layers |= {f"{kind} unticked": shown.changes[(kinds == kind) & unticked] for kind in KINDS}
    return layers | {kind: shown.changes[(kinds == kind) & ~unticked] for kind in reversed(KINDS)}


def _cards(shown: Pictures, frame: MapFrame) -> list[dict[str, Any]]:
    """Return the fields of each change that has a card, with its line and the one that it replaces."""
    table = _described(shown)
    before = _old_courses(shown, frame)
    return [
        table.loc[row].to_dict()
        | {"window": window, "chip": shown.chips.get(row), "earlier_chip": shown.earlier_chips.get(row)}
        | {"path": _path(shown.changes[[row]]), "old_path": _path(before[[row]])}
        for window, row in sorted(shown.chip_windows(), key=lambda each: each[1])
    ]


def _described(shown: Pictures) -> pd.DataFrame:
    return (
        shown.table.reindex(columns=[*_CARD_FIELDS, "change", "state", "confidence"])
        .astype(object)
        .fillna(_CARD_FIELDS)
    )


def _old_courses(shown: Pictures, frame: MapFrame) -> np.ndarray:
    courses = shapely.from_wkt(_described(shown)["old_wkt"].to_numpy(object), on_invalid="ignore")
    courses[shapely.is_missing(courses)] = shapely.LineString()
    return np.asarray(shapely.transform(courses, frame.to_image))


def template(name: str) -> Any:
    environment = Environment(loader=PackageLoader("roadfield.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["base64"] = _base64
    environment.filters["percent"] = lambda share: "–" if share is None else f"{share:.0%}"
    return environment.get_template(name)


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _path(lines: np.ndarray) -> str:
    """SVG path data in half pixels, coarser where a city has too many vertices for one page."""
    lines = shapely.get_parts(lines)
    for tolerance in (0.5, 2, 8, 32):
        if shapely.get_num_coordinates(lines := shapely.simplify(lines, tolerance)).sum() <= _MOST_VERTICES:
            break
    points, line = shapely.get_coordinates(lines, return_index=True)
    points = np.round(2 * points).astype(int)
    starts = np.diff(line, prepend=-1) != 0
    steps = np.diff(points, axis=0, prepend=[[0, 0]])
    return "".join(
        f"{'m' if start else 'l'}{x} {y}" for start, (x, y) in zip(starts.tolist(), steps.tolist(), strict=True)
    )
