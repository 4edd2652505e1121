"""The keyword arguments that `update`, `extract`, `fit`, `plan` and `Session.submit` share."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict, TypeVar

if TYPE_CHECKING:
    import geopandas as gpd
    import shapely

    from energies.likelihoods.segmenter import Segmenter
    from roadfield.inputs import Scenes

Function = TypeVar("Function", bound=Callable[..., object])


class Options(TypedDict, total=False):
    """The options of a run, as keyword arguments.

    Each is also a flag (`road_width` is `--road-width`) and a key of the configuration file. `None` is the same as
    leaving one out. A path may also be a URL.

    Attributes:
        layer: The layer of the map, or of the labels, if the file has several.
        where: An SQL condition. Only the features of the map, or of the labels, that match it are used.
        max_offset: How far image and map may disagree, in metres. 0 trusts both. Default: 20.
        class_field: The map's field of road classes, which is predicted for new roads. Default: that of OpenStreetMap,
            Geofabrik or Overture, if the map has it.
        fields: The map's fields of house numbers, mileposts, lengths, unique ids and nodes, by role, where they do not
            have their usual names. It has no flag.
        split: Whether a road is split at each new junction. Default: only in a map with node fields or house numbers.
        drive_on: `"left"` or `"right"`, for new roundabouts and carriageways. Default: as the map's one-ways show it,
            or else right.
        context: Layers of buildings, water, paths, railways or taxiways, onto which no road is put. One file or
            GeoDataFrame, or a list. Every layer of a file is read. An OpenStreetMap extract as the map brings its own.
        labels: A few lines or polygons, as examples to learn from, beside the map or with none.
        road_width: The width of the roads in metres, or two widths for two kinds of road. Default: 7.
        resolution: The pixel size of the working grid, in metres. Default: about a seventh of the road width.
        bands: What the bands are, such as `"blue,green,red,nir"` or `{"red": 3, "nir": 4}`. Default: from the metadata.
        crs: The CRS of scene files that name none, such as `"EPSG:32631"`.
        aoi: The area of interest: a polygon file or a GeoDataFrame, or else a geometry or (west, south, east, north),
            in the scene's CRS or in degrees. A tile service needs one.
        before: Earlier imagery of the same place, in any form that `scenes` takes. A new road that was there before is
            not ticked, and a removal only if the road showed before.
        mask: Rasters that are not 0 where the imagery is unusable, in any form that `scenes` takes. Nothing changes
            there.
        find_clouds: Whether to look for clouds in the image, besides `mask` and a catalogue's masks. Default: True.
        dem: Heights for imagery with RPCs: a raster, or one height in metres.
        likelihood: What tells road from background: `"network"` (the default), `"mixture"`, `"multiscale"`,
            `"gaussian"`, `"boosted"`, `"ndvi"` or `"ndwi"`.
        model: A model saved by `fit` or by an earlier run, to use as it is. Or your own segmentation model: an
            `.onnx` file, or a [`Segmenter`][roadfield.Segmenter].
        segmenter: How your own `model` takes its images, and what it returns, by name. It has no flag.
        start_from: A saved model to go on learning from. Default: the one that Roadfield ships.
        probability: Another tool's road probability, or a run's mosaic, in place of a likelihood. In any form that
            `scenes` takes.
        steps: The most training steps of each network. Default: by the length of the mapped roads.
        passes: How many mirror images of the scene the network looks at, from 1 to 4. Default: 4 for a scene of up to
            16 million working pixels, and 1 for a larger one.
        seed: The seed of all that is random. Default: 0.
        method: What turns the probability into roads: `"phase-field"` (the default), `"contour"`, `"threshold"`,
            `"coarse-to-fine"`, `"directed"`, `"crf"` or `"snakes"`.
        tuning: Parameters of the method, by name. It has no flag.
        rules: Parameters of tracing and of judging old roads, by name. It has no flag.
        move: Whether roads that are drawn in the wrong place are realigned. Default: True.
        cautious: Whether little is changed when the self-check fails. Default: True.
        exclude: Polygons in which nothing changes.
        reviewed: The folders of earlier runs. What a person accepted or rejected there is an example for the fit, and
            a change that was rejected is not proposed again.
        truth: A trusted map to evaluate the finished result against. It has no effect on the result.
        partitioned: Whether the layers are written by all workers, as folders of GeoParquet, in place of `roads.gpkg`.
            Default: False.
        tile: The side of a tile, in pixels. Default: by the workers' memory.
        workers: The number of local worker processes. 0 works in this process. Default: one per core.
        worker_memory: The memory of each local worker, such as `"4GB"`. Default: an equal share.
        scheduler: The address of a running Dask scheduler, or its scheduler file. Default: the active Dask client, or
            else a local cluster.
        overwrite: Whether Roadfield's own earlier output is replaced. Default: False.
        exist_ok: Whether a finished run with the same inputs and options is returned as it is. Default: False.
    """

    layer: str | None
    where: str | None
    max_offset: float | None
    class_field: str | None
    fields: Mapping[str, str | Sequence[str]] | None
    split: bool | None
    drive_on: str | None
    context: "str | os.PathLike[str] | gpd.GeoDataFrame | Sequence[str | os.PathLike[str] | gpd.GeoDataFrame] | None"
    labels: "str | os.PathLike[str] | gpd.GeoDataFrame | None"
    road_width: float | Sequence[float] | None
    resolution: float | None
    bands: str | Sequence[str] | Mapping[str, int] | None
    crs: str | None
    aoi: "str | os.PathLike[str] | Sequence[float] | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | None"
    before: "Scenes | None"
    mask: "Scenes | None"
    find_clouds: bool | None
    dem: str | os.PathLike[str] | float | None
    likelihood: str | None
    model: "str | os.PathLike[str] | Segmenter | None"
    segmenter: Mapping[str, object] | None
    start_from: str | os.PathLike[str] | None
    probability: "Scenes | None"
    steps: int | None
    passes: int | None
    seed: int | None
    method: str | None
    tuning: Mapping[str, float] | None
    rules: Mapping[str, float] | None
    move: bool | None
    cautious: bool | None
    exclude: "str | os.PathLike[str] | gpd.GeoDataFrame | None"
    reviewed: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
    truth: str | os.PathLike[str] | None
    tile: int | None
    workers: int | None
    worker_memory: str | None
    scheduler: str | os.PathLike[str] | None
    overwrite: bool | None
    exist_ok: bool | None
    partitioned: bool | None


def lists_options(function: Function) -> Function:
    """Spell out `**options` in the signature of `function`, for `help` and for Jupyter's completion.

    Editors and type checkers read `Unpack[Options]` themselves.
    """
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in Options.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    return function
