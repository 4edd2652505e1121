"""The scene that the files and the settings of a job describe."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from cluster.inputs.model import Model
from cluster.settings import Settings
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.methods import METHODS
from roadgraph.maps.aoi import area_of_interest
from tiler.crs import LONGITUDE_LATITUDE
from tiler.locations import absolute, service_of
from tiler.scenes.archives.services import WEB_MERCATOR
from tiler.scenes.bands import renamed, roles_of
from tiler.scenes.clouds.masks import open_mask
from tiler.scenes.clouds.survey import with_clouds_found
from tiler.scenes.finding import Request, find_sources
from tiler.scenes.radiometry import with_one_radiometry
from tiler.scenes.reading.rpc import Orthorectified
from tiler.scenes.scene import ROAD_PIXELS, Scene, detailed_resolution, working_crs, working_grid
from tiler.scenes.source import Source
from tiler.scenes.stacks import stacked, with_bands


def open_scene(scenes: Sequence[str], settings: Settings, road_width: float, model: Model | None) -> Scene:
    """Open the imagery on the grid for roads of `road_width` metres. This reads a sample of its pixels."""
    detail = METHODS[settings.method].detail
    pixel = settings.resolution or (model.resolution if model else road_width / (detail or ROAD_PIXELS))
    roles = roles_of(model.band_names) if model else getattr(LIKELIHOODS.get(str(settings.likelihood)), "roles", ())
    request = Request(_area_in_degrees(scenes, settings), pixel, settings.dem, settings.bands, roles)
    sources = find_sources(scenes, settings.crs, request)
    if settings.dem and not any(isinstance(source.access.description, Orthorectified) for source in sources):
        warnings.warn(f"--dem is not used, as {sources[0].name} has no RPCs.", stacklevel=2)

    aoi = _area_on_grid(sources, settings)
    resolution = settings.resolution or (detailed_resolution(sources, road_width, detail) if detail else None)
    grid = working_grid(sources, road_width, resolution, aoi)
    if model and not settings.resolution and not np.isclose(grid.resolution, model.resolution, rtol=0.1):
        grid = working_grid(sources, road_width, model.resolution, aoi)
    scene = with_one_radiometry(Scene(stacked(sources), grid, aoi))
    if settings.bands:
        scene = replace(scene, given_names=renamed(scene.band_names, settings.bands, scene.name))
    if model:
        scene = _with_bands_of(model, scene)
    if settings.mask:
        scene = _masked(scene, open_mask(absolute(settings.mask)))
    return with_clouds_found(scene) if settings.find_clouds else scene


def _area_in_degrees(scenes: Sequence[str], settings: Settings) -> shapely.Geometry | None:
    """Return the area of interest in longitude and latitude, if that can be told before a scene is opened."""
    if not settings.aoi:
        return None
    if not (box := _box(settings.aoi)) or _could_be_degrees(box):
        return area_of_interest(settings.aoi, LONGITUDE_LATITUDE, LONGITUDE_LATITUDE)
    if scenes and service_of(scenes[0]):
        return area_of_interest(settings.aoi, settings.crs or WEB_MERCATOR, LONGITUDE_LATITUDE)
    return None


def _area_on_grid(sources: Sequence[Source], settings: Settings) -> shapely.Geometry | None:
    """Return the area of interest in the working CRS. A box is in the first scene's CRS, or else in degrees."""
    if not settings.aoi:
        return None
    first = sources[0]
    box_crs = (settings.crs or WEB_MERCATOR) if service_of(first.path) else first.crs
    if (box := _box(settings.aoi)) and _could_be_degrees(box):
        is_in_own_units = any(source.footprint(box_crs).intersects(shapely.box(*box)) for source in sources)
        box_crs = box_crs if is_in_own_units and not service_of(first.path) else LONGITUDE_LATITUDE
    return area_of_interest(settings.aoi, box_crs, working_crs(sources))


def _box(aoi: str | tuple[float, ...]) -> list[float] | None:
    try:
        numbers = [float(number) for number in (aoi.split(",") if isinstance(aoi, str) else aoi)]
    except ValueError:
        return None
    return numbers if len(numbers) == 4 else None


def _could_be_degrees(box: list[float]) -> bool:
    return bool((np.abs(box) <= [180, 90, 180, 90]).all())


def _with_bands_of(model: Model, scene: Scene) -> Scene:
    """Return the scene with just the model's bands, in the model's order, if their names tell which those are."""
    wanted = roles_of(model.band_names)
    if wanted == scene.roles or any(scene.roles.count(role) != 1 or wanted.count(role) != 1 for role in wanted):
        return scene
    # These two say only where a band stands in its file.
    if {"gray", "undefined"} & set(wanted):
        return scene
    chosen = [scene.roles.index(role) for role in wanted]
    stacks = tuple(with_bands(stack, chosen) for stack in scene.stacks)
    return replace(scene, stacks=stacks, given_names=tuple(scene.band_names[band] for band in chosen))


def _masked(scene: Scene, mask: Source) -> Scene:
    if not scene.grid.window_of(mask.footprint(scene.grid.crs)) & scene.grid.window:
        raise InputError(f"{mask.name} does not overlap {scene.name}. Give --mask the mask of this scene.")
    return replace(scene, mask=mask)
