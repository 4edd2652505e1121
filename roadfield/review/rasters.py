"""The imagery and the probability as square pictures, at zoom levels that each double the one before."""

import io
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from PIL import Image
from rasterio.io import MemoryFile

from cluster.inputs.imagery import open_earlier, open_scene
from cluster.runs.folder import RunFolder
from cluster.settings import Settings
from cluster.stages.previews import Picture, chips_of
from energies.arrays import Floats
from energies.errors import InputError
from roadfield.qgis.imagery import OVERVIEW
from tiler.grid import Grid, Window
from tiler.locations import absolute
from tiler.mosaic import Mosaic
from tiler.pictures import Stretch, shown_bands
from tiler.registration import Registration
from tiler.scenes.scene import Scene

TILE = 512
GRID_ZOOM = 10
"""The level at which a pixel of the picture is a pixel of the working grid."""
PROBABILITY_ZOOMS = (GRID_ZOOM - 2, GRID_ZOOM)

# A coarser picture would read too many pixels of a file, or of its coarsest overview, to be quick.
_MOST_SHRINKING = 8
_MOST_FINER_LEVELS = 5
_STRETCH_SAMPLES = 12
_STRETCH_SIDE = 192
_PROBABILITY_COLOUR = (255, 225, 0)
# That of the map in page.css.
_BACKGROUND = (42, 47, 52)


def tile_window(zoom: int, column: int, row: int) -> Window:
    """Return the pixels of the working grid that a tile shows."""
    side = TILE * 2.0 ** (GRID_ZOOM - zoom)
    return Window.around(column * side, row * side, (column + 1) * side, (row + 1) * side)


class Imagery:
    """A run's scene, at its own full resolution."""

    def __init__(self, scene: Scene, registration: Registration | None = None) -> None:
        """The `registration` of earlier imagery lays it on today's."""
        self.scene = scene
        self._registration = registration or Registration.none()
        finest = min(min(source.pixel_metres) for source in scene.sources)
        # 0.1 keeps imagery that is barely finer than a level from needing the next.
        finer_levels = math.ceil(math.log2(scene.grid.resolution / finest) - 0.1)
        native = GRID_ZOOM + min(max(finer_levels, 0), _MOST_FINER_LEVELS)
        shrinking = _MOST_SHRINKING * min(max(source.overviews, default=1) for source in scene.sources)
        self.zooms = (min(max(native - int(math.log2(shrinking)), 0), GRID_ZOOM), native)
        """The coarsest and the finest level."""

    @classmethod
    def reopen(
        cls, record: dict[str, Any], grid: Grid, scenes: Sequence[str] = ()
    ) -> tuple["Imagery | None", str | None]:
        """Open the scenes that the run with this `run.json` read, or `scenes` in their place.

        Returns them if they can be opened, and what to tell the user if not all can.
        """
        fix = "If the scenes have moved, or their URLs need a key, start again and name them with --scene."
        try:
            imagery = cls._opened(record, grid, scenes)
        except InputError as error:
            if scenes:
                raise
            return None, f"The imagery cannot be shown. {error} {fix}"
        found = {source.name for source in imagery.scene.sources}
        if not scenes and (lost := [name for name in record["inputs"]["scenes"] if name not in found]):
            return imagery, f"{len(lost)} of the run's scenes cannot be shown, such as {lost[0]}. {fix}"
        return imagery, None

    @classmethod
    def reopen_earlier(
        cls, record: dict[str, Any], grid: Grid, scenes: Sequence[str] = ()
    ) -> tuple["Imagery | None", str | None]:
        """Do as `reopen` does for the run's `--before`. A run that had none gives None twice."""
        parameters, shifts = record["parameters"], record["registration"]["before"]
        if not (locations := [absolute(scene) for scene in scenes] or parameters.get("before")):
            return None, None
        settings = Settings.of({"crs": parameters["crs"], "dem": parameters.get("dem"), "find_clouds": False})
        try:
            _require_addresses(locations)
            scene = open_earlier(locations, settings, grid)
        except InputError as error:
            if scenes:
                raise
            return None, f"The earlier imagery cannot be shown. {error} Start again, and name it with --before."
        return cls(scene, shifts and Registration.from_json(shifts)), None

    @classmethod
    def _opened(cls, record: dict[str, Any], grid: Grid, scenes: Sequence[str]) -> "Imagery":
        inputs = record["inputs"]
        parameters = record["parameters"]
        options = {name: parameters.get(name) for name in ("bands", "crs", "dem", "resolution", "aoi")}
        options |= {"find_clouds": False, "aoi": _existing_area(options["aoi"])}
        locations = [absolute(scene) for scene in scenes] or inputs.get("named_scenes") or inputs["scenes"]
        _require_addresses(locations)
        scene = open_scene(locations, Settings.of(options), parameters["road_width"][0], None)
        if not any(grid.window_of(source.footprint(grid.crs)) & grid.window for source in scene.sources):
            raise InputError(f"{scene.name} does not overlap this run.")
        return cls(replace(scene, grid=grid, aoi=None))

    def tile(self, zoom: int, column: int, row: int) -> bytes:
        """Return a tile as a JPEG."""
        window = Window(row * TILE, column * TILE, (row + 1) * TILE, (column + 1) * TILE)
        grid = self.scene.grid
        [shift] = self._registration.at(shapely.get_coordinates(tile_window(zoom, column, row).box.centroid))
        west, north = grid.to_world(shift).tolist()
        scene = replace(self.scene, grid=_scaled(replace(grid, west=west, north=north), 2.0 ** (zoom - GRID_ZOOM)))
        colours = _colours(scene, window)
        pixels = self.stretch(colours)
        pixels[np.isnan(colours[..., 0])] = _BACKGROUND
        return _encoded(Image.fromarray(pixels), "JPEG", quality=90, subsampling=0)

    def chips(self, windows: tuple[tuple[Window, int], ...]) -> list[tuple[int, Picture]]:
        """Return the pictures of the report's cards."""
        return chips_of((self.scene, self.stretch, self._registration), windows)

    @cached_property
    def stretch(self) -> Stretch:
        """One for all tiles, from small windows all over the scene."""
        middles = [
            Window(row, column, row, column).grown(_STRETCH_SIDE // 2)
            for part in self.scene.windows
            for row in np.linspace(part.top, part.bottom, 9, dtype=int)[1::2].tolist()
            for column in np.linspace(part.left, part.right, 7, dtype=int)[1::2].tolist()
            if part
        ]
        chosen = np.unique(np.linspace(0, len(middles) - 1, _STRETCH_SAMPLES, dtype=int))
        return Stretch.of(np.concatenate([_colours(self.scene, middles[index]) for index in chosen]))


def overview_of(folder: RunFolder, grid: Grid) -> Picture | None:
    """Return the run's own picture of the whole scene. Format 1 has none."""
    if not (folder / OVERVIEW).exists():
        return None
    with MemoryFile((folder / OVERVIEW).read()) as memory, memory.open() as file:
        west, south, east, north = file.bounds
        left, top, right, bottom = (
            grid.to_pixels(np.array([[west, north], [east, south]])).round().astype(int).ravel().tolist()
        )
        return Picture(
            Window(top, left, bottom, right),
            _encoded(Image.fromarray(file.read().transpose(1, 2, 0)), "JPEG", quality=80),
        )


def probability_tile(mosaic: Mosaic, zoom: int, column: int, row: int) -> bytes:
    """Return a tile as a PNG of one colour, whose opacity is the road probability."""
    step = 2 ** (GRID_ZOOM - zoom)
    probability = np.nan_to_num(mosaic.read("probability", tile_window(zoom, column, row)))
    opacity = Image.fromarray(np.round(255 * probability).astype(np.uint8)).reduce(step)
    picture = Image.new("RGBA", opacity.size, _PROBABILITY_COLOUR)
    picture.putalpha(opacity)
    return _encoded(picture, "PNG", compress_level=1)


def _require_addresses(locations: Sequence[str]) -> None:
    if any(location.endswith("/…") for location in locations):
        raise InputError("A run does not store the address of a tile service, which may hold a key.")


def _existing_area(aoi: Any) -> Any:
    """A tile service needs the area of interest. Other scenes open without it, so a lost polygon file is left out."""
    is_file = isinstance(aoi, str) and aoi.count(",") != 3
    return None if is_file and not os.path.exists(aoi) else aoi


def _colours(scene: Scene, window: Window) -> Floats:
    return scene.view(window).image[..., shown_bands(scene)]


def _scaled(grid: Grid, factor: float) -> Grid:
    height = math.ceil(grid.height * factor)
    width = math.ceil(grid.width * factor)
    return replace(grid, resolution=grid.resolution / factor, height=height, width=width)


def _encoded(picture: Image.Image, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return buffer.getvalue()
