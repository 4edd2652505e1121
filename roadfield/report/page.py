"""Filling the page. Jinja escapes every value, and the script is given no data at all."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import numpy as np
import shapely
from jinja2 import Environment, PackageLoader, StrictUndefined

from cluster.job import Job
from cluster.pipeline import Outcome
from cluster.stages.previews import Pictures
from roadgraph.changes.table import KINDS, UNVERIFIED
from roadgraph.graph.placing import MapFrame

_MOST_VERTICES = 400_000


def render(job: Job, outcome: Outcome, record: dict[str, Any], shown: Pictures) -> str:
    """Return the report of a run as HTML. `record` is the content of its `run.json`."""
    frame = MapFrame(job.scene.grid, outcome.written.crs, outcome.registration)
    script, style = (files(__package__).joinpath(name).read_text("utf-8") for name in ("map.js", "page.css"))
    return template("page.html").render(
        run=record,
        overview=shown.overview,
        layers={name: _path(lines) for name, lines in _layers(shown).items() if len(lines)},
        cards=_cards(shown, frame),
        drawn_count=len(shown.table),
        change_count=shown.change_count,
        cautious=job.settings.cautious,
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        style=style,
    )


def _layers(shown: Pictures) -> dict[str, np.ndarray]:
    """Return the lines of each layer of the map, the lowest first."""
    kinds = shown.table["change"].to_numpy()
    unticked = ~shown.table["accept"].to_numpy(bool) & (kinds != UNVERIFIED)
    layers = {"unusable": shapely.get_rings(shown.unusable), "old": shown.old, "unticked": shown.changes[unticked]}
    return layers | {kind: shown.changes[(kinds == kind) & ~unticked] for kind in reversed(KINDS)}


def _cards(shown: Pictures, frame: MapFrame) -> list[dict[str, Any]]:
    """Return the fields of each change that has a chip, with its line and, if it moved, its old one."""
    cards = []
    for row, chip in sorted(shown.chips.items()):
        change = shown.table.loc[row].fillna({"name": "", "old_wkt": "LINESTRING EMPTY"}).to_dict()
        old_course = shapely.transform(shapely.from_wkt([change["old_wkt"]]), frame.to_image)
        cards.append(change | {"chip": chip, "path": _path(shown.changes[[row]]), "old_path": _path(old_course)})
    return cards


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
