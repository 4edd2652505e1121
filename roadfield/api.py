"""The Python interface. Each function mirrors the command of the same name, and takes its options as keywords."""

import os
import warnings
from dataclasses import replace
from typing import Any, Unpack

import geopandas as gpd

from cluster import pipeline
from cluster.clients import Capacity, active_client, connected
from cluster.plan import Plan
from cluster.runs.folder import RunFolder, Status
from cluster.settings import DEFAULT_ROAD_WIDTH
from energies.errors import InputError
from roadfield import bars, running
from roadfield.config import settings_from
from roadfield.inputs import Scenes, job_of
from roadfield.messages import for_caller, names_arguments
from roadfield.options import Options, lists_options
from roadfield.outputs import Output
from roadfield.result import Result
from roadgraph.evaluation.city import BUFFER, Evaluation, evaluate_maps
from roadgraph.maps.aoi import Area
from roadgraph.maps.read import MapLike, RoadMap, read_features, read_map
from tiler.files import Files
from tiler.locations import Location, absolute, is_remote, suffix_of


@names_arguments
@lists_options
def update(
    scenes: Scenes,
    map: MapLike,
    out: Location,
    *,
    config: Location | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Update a road map from imagery.

    A failed self-check is a warning, not an error.

    Args:
        scenes: The imagery: a raster file, URL, folder, glob, STAC item or search, tile service, or xarray
            `DataArray` or `Dataset`, or a list of them.
        map: The outdated roads, in any CRS: a file, a URL, the address of PostGIS or a `GeoDataFrame`.
        out: The folder or S3 URL to write to. An unfinished run there is resumed.
        config: A TOML file of options. Keyword arguments win over it.
        progress: Whether to show progress bars.
        **options: Any of the [`Options`][roadfield.Options].

    Returns:
        The finished run, with the updated map as `roads` and what changed as `changes`.

    Raises:
        InputError: An input or an option cannot be used, or `out` already holds something else.

    Example:
        ```python
        result = roadfield.update("scene.tif", "old.gpkg", "out", road_width=[7, 22])
        result.changes.query("change == 'added'")
        ```
    """
    return _run(scenes, map, out, config, progress, options)


@names_arguments
@lists_options
def extract(
    scenes: Scenes, out: Location, *, config: Location | None = None, progress: bool = True, **options: Unpack[Options]
) -> Result:
    """Draw the roads of imagery for which there is no map.

    Roads are recognised by a saved `model`, by another tool's `probability`, or by learning from a few `labels`. With
    none of these, Roadfield uses the imagery alone.

    Args:
        scenes: The imagery, as for `update`.
        out: The folder or S3 URL to write to. An unfinished run there is resumed.
        config: A TOML file of options. Keyword arguments win over it.
        progress: Whether to show progress bars.
        **options: Any of the [`Options`][roadfield.Options].

    Returns:
        The finished run, in which every road is an added one.

    Raises:
        InputError: An input or an option cannot be used, or `out` already holds something else.

    Example:
        ```python
        roads = roadfield.extract("scene.tif", "out", model="town.safetensors").roads
        ```
    """
    return _run(scenes, None, out, config, progress, options)


@names_arguments
@lists_options
def fit(
    scenes: Scenes,
    map: MapLike,
    out: Location,
    *,
    config: Location | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> str:
    """Learn what roads look like from a map, and save that as a model for other runs.

    Args:
        scenes: The imagery, as for `update`.
        map: The roads to learn from. They may be outdated.
        out: The model file to write.
        config: A TOML file of options. Keyword arguments win over it.
        progress: Whether to show progress bars.
        **options: Any of the [`Options`][roadfield.Options].

    Returns:
        The absolute path or the URL of the model.

    Raises:
        InputError: An input or an option cannot be used, or `out` exists.

    Example:
        ```python
        model = roadfield.fit("2025.tif", "old.gpkg", "town.safetensors")
        roadfield.update("2026.tif", "old.gpkg", "out", model=model)
        ```
    """
    settings = settings_from(config, options)
    if settings.model is not None or settings.probability:
        raise InputError("fit makes a model, so it takes neither --model nor --probability. Leave them out.")
    with job_of(scenes, map, replace(settings, before=())) as job:
        named = [absolute(map)] if isinstance(map, str | os.PathLike) else []
        target = Output(out, settings.overwrite, inputs=[*named, *(source.path for source in job.scene.sources)])
        checkpoint = Files(f"{target.url}.checkpoint")
        with bars.shown(progress) as observers:
            model = running.fit_model(job, observers, checkpoint)
    target.write(lambda path: path.write_bytes(model.to_bytes()))
    checkpoint.remove()
    for warning in pipeline.self_check(model, None).warnings:
        warnings.warn(for_caller(warning), stacklevel=3)
    return target.url


@names_arguments
@lists_options
def plan(
    scenes: Scenes, map: MapLike | None = None, *, config: Location | None = None, **options: Unpack[Options]
) -> Plan:
    """Check the inputs of a run and say what it would take, without running it or writing anything.

    Args:
        scenes: The imagery, as for `update`.
        map: The outdated roads, or None to plan an extraction.
        config: A TOML file of options. Keyword arguments win over it.
        **options: Any of the [`Options`][roadfield.Options].

    Returns:
        The working grid and its tiles, with the projected memory, disk space and time.

    Raises:
        InputError: An input or an option cannot be used, or a tile would not fit a worker's memory.

    Example:
        ```python
        roadfield.plan("scene.tif", "old.gpkg", workers=8).seconds
        ```
    """
    settings = settings_from(config, options)
    with job_of(scenes, map, settings, sampled=True) as job:
        if not (settings.scheduler or active_client(settings)):
            return Plan.of(job, Capacity.local(settings))
        with connected(settings) as client:
            assert client is not None
            return Plan.of(job, Capacity.of(client))


@names_arguments
def evaluate(
    proposal: MapLike | Result,
    truth: MapLike,
    old: MapLike | None = None,
    *,
    cell: float | None = None,
    districts: MapLike | None = None,
    buffer: float = BUFFER,
    road_width: float = DEFAULT_ROAD_WIDTH,
    layer: str | None = None,
    aoi: Any = None,
) -> Evaluation:
    """Measure a road map against a trusted one.

    Args:
        proposal: The map to measure: a `Result`, its folder, or any file or `GeoDataFrame` of lines.
        truth: The trusted map.
        old: The map before the update, for the figures on what changed.
        cell: Also measure each grid cell of this size, in metres.
        districts: Also measure each of these polygons.
        buffer: Lines that lie within this many metres of each other match.
        road_width: The width of a road in metres, for the figures by area.
        layer: The proposal's layer, if its file has several.
        aoi: Cut all maps to this area first. A box is in degrees, or else in the CRS of a run's working grid or of
            the truth.

    Returns:
        The figures of the whole map, and of each cell and district.

    Raises:
        InputError: A map cannot be read, or a length is not positive.

    Example:
        ```python
        roadfield.evaluate("out", "truth.gpkg", "old.gpkg").figures["apls_gain"]
        ```
    """
    if isinstance(proposal, str | os.PathLike) and _is_run_folder(absolute(proposal)):
        proposal = Result(proposal)
    maps = {"truth": read_map(truth)}
    if isinstance(proposal, Result):
        proposal = proposal if aoi is None else Result(proposal.path, aoi=aoi)
        maps["proposal"] = RoadMap(proposal.path, proposal.roads)
        area = proposal._layers.area
    else:
        maps["proposal"] = read_map(proposal, layer, allow_empty=True)
        area = None if aoi is None else Area.of(aoi).assuming(maps["truth"].crs)
    if old is not None:
        maps["old"] = read_map(old, allow_empty=True)
    if area:
        maps = {name: area.cut(each) for name, each in maps.items()}
        if maps["truth"].frame.empty:
            raise InputError(f"{maps['truth'].name} has no road in --aoi. Check the area and its CRS.")
    return evaluate_maps(maps, buffer, road_width, cell, None if districts is None else read_features(districts))


@names_arguments
def open(folder: Location, *, aoi: Any = None) -> Result:
    """Open a finished run.

    Args:
        folder: The run's folder or S3 URL.
        aoi: An area to which its layers and the changes that it applies are limited. See [`Result`][roadfield.Result].

    Returns:
        The run. Its layers are read when they are asked for.

    Raises:
        InputError: The folder holds no finished run, or one of a newer Roadfield.

    Example:
        ```python
        roadfield.open("out").plot()
        ```
    """
    return Result(folder, aoi=aoi)


@names_arguments
def status(folder: Location) -> Status:
    """Say how far a run has come. It may be running in another process, or on another machine.

    Args:
        folder: The run's folder or S3 URL.

    Returns:
        Whether it is finished, running or interrupted, and its progress.

    Raises:
        InputError: The folder holds no run.

    Example:
        ```python
        roadfield.status("out").state
        ```
    """
    return RunFolder(folder).status()


@names_arguments
def apply(
    folder: Location,
    out: Location | None = None,
    *,
    min_confidence: float | None = None,
    reviewed_only: bool = False,
    split: bool | None = None,
    overwrite: bool = False,
    aoi: Any = None,
) -> gpd.GeoDataFrame:
    """Make the accepted changes of a run, and no others, to the old map.

    A change that would leave roads cut off is not made, and a warning names it.

    Args:
        folder: The run's folder or S3 URL.
        out: A file to write. Its extension chooses the format: `.gpkg`, `.parquet`, `.geojson`, `.fgb`, `.shp`,
            `.gdb`, or `.osc` and `.osm` for OpenStreetMap's editors.
        min_confidence: Leave out the changes whose confidence, from 0 to 1, is lower.
        reviewed_only: Leave out the changes that nobody has decided on.
        split: Whether to split a road at each new junction. Default: as the run did.
        overwrite: Whether to replace `out` if it exists.
        aoi: Make only the changes in this area, as for [`open`][roadfield.open]. The map stays whole.

    Returns:
        The reviewed map.

    Raises:
        InputError: The folder holds no finished run, or `out` exists or names no format.

    Example:
        ```python
        roadfield.apply("out", "reviewed.gpkg", min_confidence=0.8)
        ```
    """
    return Result(folder, aoi=aoi).apply(
        out, min_confidence=min_confidence, reviewed_only=reviewed_only, split=split, overwrite=overwrite
    )


def _run(
    scenes: Scenes,
    old_map: MapLike | None,
    out: Location,
    config: Location | None,
    progress: bool,
    options: Options,
) -> Result:
    settings = settings_from(config, options)
    with job_of(scenes, old_map, settings) as job, bars.shown(progress) as observers:
        running.run(job, old_map, RunFolder(out), observers)
    result = Result(out)
    for warning in result.run["self_check"]["warnings"]:
        warnings.warn(for_caller(warning), stacklevel=4)
    return result


def _is_run_folder(location: str) -> bool:
    if is_remote(location):
        return not suffix_of(location)
    return os.path.isdir(location) and suffix_of(location) != ".gdb"
