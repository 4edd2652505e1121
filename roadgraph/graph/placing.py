"""The user's features as single lines on the working grid."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from energies.arrays import Bools, Floats
from roadgraph.context import HALF_WIDTHS, Context
from roadgraph.graph.tables import GEOMETRY, Table
from roadgraph.lines import LineIndex, ranks, single_parts
from roadgraph.maps.features import Features, FeatureStore
from roadgraph.maps.source import MapSource
from roadgraph.maps.tags import road_tags
from tiler.crs import moved, reprojected
from tiler.files import Files
from tiler.grid import Grid, Window
from tiler.registration import Registration

# Lines this many pixels beyond the imagery still count, as the way round a missing road may use them.
MARGIN = 1000
_CONTEXT_MARGIN = 128
_MOST_PARTS = 2**20

TAG_COLUMNS = {
    "name": "string",
    "road_class": "string",
    "level": "int64",
    "covered": "bool",
    "concealed": "str",
    "bridge": "bool",
    "grade_separated": "bool",
    "oneway": "int8",
    "slightness": "float32",
}
"""The fields of `RoadTags` that a line hands on to its edges."""
LINES = Table(
    "lines",
    {"id": "int64", "feature": "string", "row": "int64", "part": "int64", "is_road": "bool", "kind": "str"}
    | {"reclassable": "bool", "planned_class": "string", **TAG_COLUMNS, "geometry": GEOMETRY, "pixels": GEOMETRY},
)


@dataclass(frozen=True)
class MapFrame:
    """Takes points between the map's own coordinates and the pixels of the working grid."""

    grid: Grid
    crs: str
    """The map's."""
    registration: Registration

    @property
    def precision(self) -> float:
        """About a millimetre, in the map's units. Vertices that round alike are one."""
        return 1e-8 if CRS(self.crs).is_geographic else 1e-3

    def to_grid(self, points: Floats) -> Floats:
        """Return the pixels at which the map puts these points, before registration."""
        return self.grid.to_pixels(moved(points, self.crs, self.grid.crs))

    def from_grid(self, pixels: Floats) -> Floats:
        return moved(self.grid.to_world(pixels), self.grid.crs, self.crs)

    def to_image(self, points: Floats) -> Floats:
        """Return the pixels at which the image shows these points of the map."""
        pixels = self.to_grid(points)
        return pixels + self.registration.at(pixels)

    def from_image(self, pixels: Floats) -> Floats:
        return self.from_grid(self.registration.onto_map(pixels))


def placed_lines(
    features: Features, frame: MapFrame, imaged: tuple[Window, ...], class_field: str | None
) -> pd.DataFrame:
    """Return a row for each line of the features that comes within `MARGIN` of one of the `imaged` windows.

    Lines that are no roads are there too, as a path must stay joined to a road that moves.
    """
    parts, owner = single_parts(features.geometry)
    part = ranks(np.bincount(owner)) if len(owner) else owner
    wanted = np.flatnonzero((shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0))
    lines = shapely.force_2d(parts[wanted])
    pixels = shapely.transform(lines, frame.to_grid)
    near = touching(pixels, tuple(window.grown(MARGIN) for window in imaged))
    owner = owner[wanted][near]
    part = part[wanted][near]
    tags = road_tags(features.attributes, class_field)
    columns = {
        "id": features.rows[owner] * _MOST_PARTS + part,
        "feature": np.asarray(features.keys, object)[owner],
        "row": features.rows[owner],
        "part": part,
        "geometry": lines[near],
        "pixels": pixels[near],
    }
    return LINES.frame(columns | {name: getattr(tags, name)[owner] for name in LINES.columns if name not in columns})


def context_of(lines: pd.DataFrame | Mapping[str, np.ndarray]) -> Context:
    """Return the paths, railways and the like among rows of `LINES` that lie in the open."""
    kinds = np.asarray(lines["kind"], object)
    chosen = np.isin(kinds, list(HALF_WIDTHS)) & ~np.asarray(lines["covered"], bool)
    return Context(kinds[chosen], np.asarray(lines["pixels"], object)[chosen], np.asarray(lines["level"], int)[chosen])


def placed_context(batches: Iterable[tuple[Context, str]], grid: Grid, imaged: tuple[Window, ...]) -> Iterator[Context]:
    """Yield, in pixels, what each batch has on the `imaged` windows. Each comes with its CRS."""
    for batch, crs in batches:
        pixels = shapely.transform(reprojected(batch.shapes, crs, grid.crs), grid.to_pixels)
        near = touching(pixels, tuple(window.grown(_CONTEXT_MARGIN) for window in imaged))
        yield Context(batch.kinds, pixels, batch.levels)[near]


def map_in_memory(source: MapSource, grid: Grid, imaged: tuple[Window, ...]) -> tuple[LineIndex, Context]:
    """Return the map's roads near the `imaged` windows that an image can show, and its other lines. None is stored."""
    frame = MapFrame(grid, source.crs, Registration.none())
    with TemporaryDirectory(prefix="roadfield-") as scratch:
        parts = FeatureStore.write(Files(scratch), source)
        lines = pd.concat([LINES.frame(), *(placed_lines(part, frame, imaged, None) for part in parts)])
    return LineIndex(lines["pixels"].to_numpy()[lines["is_road"] & (lines["concealed"] == "")]), context_of(lines)


def touching(pixels: np.ndarray, windows: tuple[Window, ...]) -> Bools:
    """Return which of the lines touch any window. One too far away to project touches none."""
    finite = np.flatnonzero(np.isfinite(shapely.bounds(pixels)).all(axis=1))
    boxes = shapely.STRtree([window.box for window in windows if window])
    found = np.zeros(len(pixels), bool)
    found[finite[boxes.query(pixels[finite], "intersects")[0]]] = True
    return found
