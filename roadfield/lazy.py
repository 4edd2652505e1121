"""The two raster steps as lazy functions of xarray's objects, for a Dask graph of one's own."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.delayed import Delayed, delayed

from cluster.inputs.imagery import open_scene
from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.inputs.segmenters import is_own_model
from cluster.inputs.suitability import require_suitable
from cluster.job import passes_for
from cluster.settings import DEFAULT_ROAD_WIDTH, Settings, require_known, tuned
from cluster.stages.probability import at_levels
from cluster.stages.solver import solved
from energies.arrays import Floats, imaged
from energies.errors import InputError
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.samples import Scaling
from energies.likelihoods.segmenter import Segmenter
from energies.methods import METHODS
from energies.methods.base import ImageMethod, Method
from roadfield.inputs import SceneLike, opened_raster
from roadfield.messages import names_arguments
from roadgraph.changes.trust import HeldOut
from roadgraph.context import Context
from roadgraph.graph.placing import map_in_memory
from roadgraph.labels import spread_choice
from roadgraph.lines import NO_ROADS
from roadgraph.maps.read import MapLike
from roadgraph.maps.source import open_map
from tiler.crs import metric_crs
from tiler.grid import Grid, Tiling, Window
from tiler.locations import Location, absolute
from tiler.scenes.archives.arrays import ArrayImage, Layout
from tiler.scenes.reading.fill import FILL_REACH
from tiler.scenes.scene import Scene
from tiler.seams import HALO_GROWTH

_SAMPLE = 256
_SAMPLES = 16


@names_arguments
def likelihood(
    image: SceneLike,
    model: "Location | Segmenter | None" = None,
    *,
    segmenter: Mapping[str, object] | None = None,
    road_width: float | None = None,
    resolution: float | None = None,
    bands: str | Sequence[str] | Mapping[str, int] | None = None,
    passes: int | None = None,
    tile: int = 1024,
) -> xr.DataArray:
    """Give each pixel its log-odds of being road, lazily. Nothing is fitted, and clouds are not looked for.

    Args:
        image: A georeferenced `DataArray` or `Dataset`, in any CRS, or a file or URL.
        model: A model saved by `fit`, an `.onnx` file or a [`Segmenter`][roadfield.Segmenter]. Default: the network
            that Roadfield ships, which has not learned from this imagery.
        segmenter: How your own `model` takes its images, and what it returns.
        road_width: The width of the roads in metres. Default: the saved model's, or 7.
        resolution: The pixel size of the result, in metres. Default: that of a run's working grid.
        bands: What the bands are. Default: from the metadata.
        passes: How many mirror images the model looks at, from 1 to 4. Default: as in a run.
        tile: The side of the result's chunks, in pixels.

    Returns:
        The log-odds on the working grid, with their CRS. They are NaN where there is no imagery.

    Raises:
        InputError: The image, the model or an argument cannot be used.

    Example:
        ```python
        log_odds = roadfield.likelihood(rioxarray.open_rasterio("scene.tif", chunks=1024), "town.safetensors")
        ```
    """
    options = {"model": model, "segmenter": segmenter, "road_width": road_width, "resolution": resolution}
    settings = Settings.of(options | {"bands": bands, "passes": passes, "tile": tile, "find_clouds": False})
    saved = Model.load(absolute(settings.model)) if settings.model and not is_own_model(settings.model) else None
    width = min(settings.road_width or (saved.road_widths if saved else [DEFAULT_ROAD_WIDTH]))
    opened = opened_raster(image, "scenes")
    with TemporaryDirectory() as scratch:
        path = opened if isinstance(opened, str) else opened.blank_copy(Path(scratch))
        scene = open_scene([path], settings, width, saved)
    imagery = _Imagery(scene, None if isinstance(opened, str) else opened)

    finder: Model | OwnModel | Delayed
    if is_own_model(settings.model):
        finder = OwnModel.of(settings.model, settings.segmenter, scene, settings.passes or 1)
        reach = math.ceil((finder.core + finder.halo) / finder.zoom) + 2
    else:
        if saved:
            require_suitable(saved, scene, settings)
        count = settings.passes or passes_for(scene)
        finder = saved.with_passes(count) if saved else _starter(imagery, width, count)
        reach = saved.halo + saved.stride if saved else NeuralLikelihood.halo + NeuralLikelihood.stride
    shared = _once(finder)

    def log_odds(window: Window) -> list[Delayed]:
        return [delayed(_log_odds)(imagery.piece(window.grown(reach)), shared, _once(window))]

    rows, columns = ([tile] * (size // tile) + [size % tile] * bool(size % tile) for size in scene.grid.window.shape)
    [values] = _in_chunks(rows, columns, log_odds, ["float32"])
    grid = scene.grid
    x, y = (grid.to_world(np.arange(size)[:, None] + 0.5)[:, axis] for axis, size in enumerate(grid.window.shape[::-1]))
    found = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), "log_odds")
    placed: xr.DataArray = (
        found.rio.write_crs(grid.crs).rio.write_transform(grid.transform).rio.write_coordinate_system()
    )
    return placed


@names_arguments
def solve(
    log_odds: xr.DataArray,
    map: MapLike | None = None,
    *,
    road_width: float | Sequence[float] | None = None,
    method: str | None = None,
    tuning: Mapping[str, float] | None = None,
    layer: str | None = None,
    where: str | None = None,
) -> xr.Dataset:
    """Turn log-odds into a road mask with the phase field, lazily and chunk by chunk.

    It takes the map and the `tuning` as they are given. A run first lays the map on the image, drops the roads that
    are gone, and fits the tuning, which its `run["parameters"]` record.

    Args:
        log_odds: Of road, on north-up square pixels in metres, with NaN where there is no imagery.
        map: The old roads, in any CRS, for the GIS prior. Default: none.
        road_width: The width of the roads in metres, or two widths. Default: 7.
        method: `"phase-field"` (the default), or another that needs no image.
        tuning: Parameters of the method, by name.
        layer: The map's layer, if its file has several.
        where: An SQL condition on the map's features.

    Returns:
        `mask`, which is 1 on roads, and `phase`, with the coordinates and the chunks of `log_odds`.

    Raises:
        InputError: The log-odds, the map or an argument cannot be used.

    Example:
        ```python
        mask = roadfield.solve(roadfield.likelihood(image), "old.gpkg")["mask"]
        ```
    """
    settings = Settings.of({"road_width": road_width, "method": method, "tuning": tuning})
    require_known([settings.method], METHODS, "method")
    array = ArrayImage.of(log_odds, "`log_odds`")
    grid = _grid_of(array)
    widths = tuple(width / grid.resolution for width in sorted(set(settings.road_width)) or [DEFAULT_ROAD_WIDTH])
    if not 2 <= widths[0] <= widths[-1] <= 64:
        raise InputError(f"The roads would be {widths[0]:.3g} pixels wide, outside 2 to 64. Check --road-width.")
    solver: Method = tuned(METHODS[settings.method], settings.tuning, "tuning", widths=widths)
    if isinstance(solver, ImageMethod):
        raise InputError(f"The method {settings.method} reads the image as well. Use it in update or extract.")
    roads, context = (
        (NO_ROADS, Context()) if map is None else map_in_memory(open_map(map, layer, where), grid, (grid.window,))
    )
    plane = array.arrays[0][0]
    data = da.asarray(plane.data if plane.chunks else plane.chunk(1024).data)
    if (nodata := array.layout.nodata[0]) is not None:
        data = da.where(data == nodata, np.nan, data)
    shared = _once(solver)

    def layers(window: Window) -> list[Delayed]:
        # The halo with which a run repairs its seams.
        outer = window.grown(HALO_GROWTH * solver.halo) & grid.window
        around = outer.grown(math.ceil(widths[0]))
        known = _once((roads.near(around), context.near(around), outer, window))
        return list(delayed(_solved, nout=2)(shared, data[outer.slices], known))

    rows, columns = data.chunks
    mask, phase = _in_chunks(rows, columns, layers, ["uint8", "float32"])
    coordinates = plane.drop_vars("band", errors="ignore").coords
    result: xr.Dataset = xr.Dataset({"mask": (("y", "x"), mask), "phase": (("y", "x"), phase)}, coordinates)
    return result.rio.write_crs(grid.crs).rio.write_transform(grid.transform)


@dataclass(frozen=True)
class _Piece:
    """As much of the imagery as one task reads."""

    scene: Scene
    layout: Layout | None = None
    window: Window | None = None
    values: Sequence[np.ndarray] = ()

    @contextmanager
    def opened(self) -> Iterator[Scene]:
        """An array's piece goes into a file of the whole array's size, and so is read exactly as a run reads it."""
        if not (self.layout and self.window):
            yield self.scene
            return
        with TemporaryDirectory(prefix="roadfield-") as scratch:
            self.layout.write(path := Path(scratch, "piece.tif"), [(self.window, self.values)])
            own = (
                replace(source, access=replace(source.access, path=str(path)), opening=uuid.uuid4().hex)
                for source in self.scene.sources
            )
            yield replace(self.scene, stacks=(tuple(own),))


@dataclass(frozen=True)
class _Imagery:
    scene: Scene
    array: ArrayImage | None

    def piece(self, window: Window) -> Delayed:
        """Return the `_Piece` for a window of the working grid."""
        if self.array is None:
            return _once(_Piece(self.scene))
        grid, layout = self.scene.grid, self.array.layout
        area = shapely.transform(window.grown(FILL_REACH + 4).box, grid.to_world)
        needed = layout.window_of(area, grid.crs) or Window(0, 0, 1, 1)
        parts = [each[:, *needed.slices] for each in self.array.arrays]
        values = [(part if part.chunks else part.chunk()).data for part in parts]
        return delayed(_Piece)(_once(self.scene), _once(layout), _once(needed), values)


def _once(value: object) -> Delayed:
    """Return it as one node of the graph, which Dask neither takes apart nor hashes."""
    return value if isinstance(value, Delayed) else delayed(value, traverse=False)


def _starter(imagery: _Imagery, road_width: float, passes: int) -> Delayed:
    scene = imagery.scene
    blocks = spread_choice(dict.fromkeys(Tiling(scene.grid.window, _SAMPLE, scene.windows).tiles(), 1.0), _SAMPLES)
    thumbnails = [delayed(_thumbnail)(imagery.piece(block), _once(block)) for block in blocks]
    return delayed(_scaled_starter)(thumbnails, _once(scene), road_width, passes)


def _thumbnail(piece: _Piece, window: Window) -> Floats:
    with piece.opened() as scene:
        return scene.read(window)[::4, ::4].copy()


def _scaled_starter(thumbnails: list[Floats], scene: Scene, road_width: float, passes: int) -> Model:
    if not any(imaged(each).any() for each in thumbnails):
        raise InputError("The image is all nodata or blank fill where it was sampled. Cut it to its imagery.")
    network = NeuralLikelihood.starter(Scaling.of_images(thumbnails), scene.roles)
    described = scene.band_names, scene.sources[0].dtype, scene.grid.resolution, (road_width,)
    return Model("network", (network,), *described, HeldOut()).with_passes(passes)


def _log_odds(piece: _Piece, finder: Model | OwnModel, tile: Window) -> Floats:
    with piece.opened() as scene:
        if isinstance(finder, OwnModel):
            image = scene.read(tile)
            log_odds = replace(finder, scene=replace(finder.scene, stacks=scene.stacks)).log_odds(tile)
        else:
            window = tile.grown(finder.halo).aligned(finder.stride)
            image = scene.read(window)
            image, log_odds = image[tile.within(window)], finder.log_odds(image)[tile.within(window)]
    return np.where(imaged(image), at_levels(log_odds), np.float32(np.nan))


def _solved(method: Method, log_odds: Floats, known: tuple[np.ndarray, Context, Window, Window]) -> tuple[Any, Any]:
    lines, context, window, tile = known
    layers = solved(method, at_levels(np.asarray(log_odds, np.float32)), window, lines, context)
    return layers["mask"][tile.within(window)].astype(np.uint8), layers["phase"][tile.within(window)]


def _in_chunks(
    rows: Sequence[int], columns: Sequence[int], task: Callable[[Window], list[Delayed]], dtypes: Sequence[str]
) -> list[da.Array]:
    """Return an array of each of the `dtypes`, in chunks of these sizes. `task` gives a chunk of each."""
    down, across = (list(pairwise(accumulate(sizes, initial=0))) for sizes in (rows, columns))
    windows = [[Window(top, left, bottom, right) for left, right in across] for top, bottom in down]
    chunks = {window: task(window) for row in windows for window in row}
    return [
        da.block([[da.from_delayed(chunks[each][number], each.shape, dtype) for each in row] for row in windows])
        for number, dtype in enumerate(dtypes)
    ]


def _grid_of(array: ArrayImage) -> Grid:
    layout = array.layout
    a, b, west, d, e, north = layout.transform[:6]
    if len(layout.scales) != 1 or np.dtype(layout.dtype).kind != "f":
        raise InputError("`log_odds` must be one band of floats. Take the logit of a probability, or use likelihood.")
    is_square = b == d == 0 and a > 0 and math.isclose(a, -e, rel_tol=1e-6)
    if not (layout.crs and is_square and metric_crs(layout.crs, np.array([west, north])) == layout.crs):
        raise InputError(
            "`log_odds` must have north-up square pixels, in a CRS whose unit is a true metre. Reproject it to UTM "
            "with rio.reproject, or take it from likelihood."
        )
    return Grid(layout.crs, west, north, a, layout.height, layout.width)
