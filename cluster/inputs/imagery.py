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
from roadgraph.maps.aoi import Area
from tiler.crs import LONGITUDE_LATITUDE, WEB_MERCATOR
from tiler.grid import Grid
from tiler.locations import service_of
from tiler.scenes.bands import renamed, roles_of
from tiler.scenes.clouds.masks import as_mask
from tiler.scenes.clouds.survey import with_clouds_found
from tiler.scenes.finding import Request, find_sources
from tiler.scenes.hidden import warn_of_hidden_files
from tiler.scenes.radiometry import with_one_radiometry
from tiler.scenes.reading.rpc import Orthorectified
from tiler.scenes.scene import ROAD_PIXELS, Scene, detailed_resolution, working_crs, working_grid
from tiler.scenes.source import Source
from tiler.scenes.stacks import stacked, with_bands

# In pixels of the working grid, seven of which make a road.
_COARSEST_EARLIER = 3.5


def open_scene(scenes: Sequence[str], settings: Settings, road_width: float, model: Model | None) -> Scene:
    """Open the imagery on the grid for roads of `road_width` metres. This reads a sample of its pixels."""
    detail = METHODS[settings.method].detail
    pixel = settings.resolution or (model.resolution if model else road_width / (detail or ROAD_PIXELS))
    pixel = min(pixel, settings.segmenter.get("resolution") or pixel)
    roles = roles_of(model.band_names) if model else getattr(LIKELIHOODS.get(str(settings.likelihood)), "roles", ())
    area = None if settings.aoi is None else Area.of(settings.aoi)
    request = Request(_in_degrees(area, scenes, settings), pixel, settings.dem, settings.bands, roles)
    sources = find_sources(scenes, settings.crs, request)
    if settings.dem and not any(isinstance(source.access.description, Orthorectified) for source in sources):
        warnings.warn(f"--dem is not used, as {sources[0].name} has no RPCs.", stacklevel=2)
    if raw := next((source for source in sources if source.has_unused_rpcs), None):
        warnings.warn(
            f"{raw.name} has RPCs, so it may not be orthorectified, and then lies tens of metres off on hills. If so, "
            "give --dem.",
            stacklevel=2,
        )

    aoi = area and _on_grid(area, sources, settings)
    resolution = settings.resolution or (detailed_resolution(sources, road_width, detail) if detail else None)
    grid = working_grid(sources, road_width, resolution, aoi)
    if model and not settings.resolution and not np.isclose(grid.resolution, model.resolution, rtol=0.1):
        grid = working_grid(sources, road_width, model.resolution, aoi)
    scene = with_one_radiometry(Scene(stacked(sources), grid, aoi))
    warn_of_hidden_files(scene)
    if settings.bands:
        scene = replace(scene, given_names=renamed(scene.band_names, settings.bands, scene.name))
    if model:
        scene = _with_bands_of(model, scene)
    if settings.mask:
        scene = _masked(scene, tuple(map(as_mask, sources_beside(settings.mask, scene.grid))))
    return with_clouds_found(scene) if settings.find_clouds else scene


def open_earlier(scenes: Sequence[str], settings: Settings, grid: Grid) -> Scene:
    """Open the imagery of `--before` on the working grid. Its bands and its values may be unlike today's."""
    stacks = stacked(sources_beside(scenes, grid, settings.crs, settings.dem))
    scene = Scene(stacks, grid)
    if not any(scene.windows):
        raise InputError(f"{scene.name} does not overlap the scene. Give --before earlier imagery of the same place.")
    if (size := max(scene.sources[0].pixel_metres)) > _COARSEST_EARLIER * grid.resolution:
        raise InputError(
            f"{scene.name} has pixels of {size:.3g} m, too coarse to show a road. Give --before finer ones."
        )
    scene = with_one_radiometry(scene)
    warn_of_hidden_files(scene)
    return with_clouds_found(scene) if settings.find_clouds else scene


def sources_beside(
    locations: Sequence[str], grid: Grid, crs: str | None = None, dem: str | None = None
) -> list[Source]:
    """Return the sources of rasters that go with the scene on this grid."""
    area = Area(shapely.transform(grid.window.box, grid.to_world), grid.crs).moved(LONGITUDE_LATITUDE, grid.crs)
    return find_sources(locations, crs, Request(area, grid.resolution, dem))


def covered_area(scenes: Sequence[str], settings: Settings) -> tuple[shapely.Geometry, str]:
    """Return the ground that a run on these scenes is about, and its CRS, which is in metres."""
    area = None if settings.aoi is None else Area.of(settings.aoi)
    request = Request(_in_degrees(area, scenes, settings), dem=settings.dem, bands=settings.bands)
    sources = find_sources(scenes, settings.crs, request)
    crs = working_crs(sources)
    whole = shapely.union_all([source.footprint(crs) for source in sources])
    return (_on_grid(area, sources, settings) if area else whole), crs


def _in_degrees(area: Area | None, scenes: Sequence[str], settings: Settings) -> shapely.Geometry | None:
    """Return the area of interest in longitude and latitude, if that can be told before a scene is opened."""
    if area and (area.crs or area.could_be_degrees):
        return area.moved(LONGITUDE_LATITUDE, LONGITUDE_LATITUDE)
    if area and scenes and (settings.crs or service_of(scenes[0])):
        return area.moved(LONGITUDE_LATITUDE, settings.crs or WEB_MERCATOR)
    return None


def _on_grid(area: Area, sources: Sequence[Source], settings: Settings) -> shapely.Geometry:
    """Return the area of interest in the working CRS. One with no CRS is in the first scene's, or else in degrees."""
    first = sources[0]
    assumed = WEB_MERCATOR if service_of(first.path) else first.crs
    if settings.crs and (service_of(first.path) or first.acquisition):
        assumed = settings.crs
    if not area.crs and area.could_be_degrees:
        is_in_own_units = any(source.footprint(assumed).intersects(area.shape) for source in sources)
        assumed = assumed if is_in_own_units and not service_of(first.path) else LONGITUDE_LATITUDE
    return area.moved(working_crs(sources), assumed)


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


def _masked(scene: Scene, masks: tuple[Source, ...]) -> Scene:
    grid = scene.grid
    if not (near := tuple(mask for mask in masks if grid.window_of(mask.footprint(grid.crs)) & grid.window)):
        raise InputError(f"{masks[0].name} does not overlap {scene.name}. Give --mask the mask of this scene.")
    return replace(scene, masks=near)
