"""The scene that the files and the settings of a job describe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cluster.inputs.model import Model
from cluster.settings import Settings
from energies.methods import METHODS
from roadgraph.maps.aoi import area_of_interest
from tiler.scenes.bands import renamed
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import Scene, detailed_resolution, stacked, working_crs, working_grid


def open_scene(scenes: Sequence[str], settings: Settings, road_width: float, model: Model | None) -> Scene:
    sources = find_sources(scenes, settings.crs)
    aoi = area_of_interest(settings.aoi, sources[0].crs, working_crs(sources)) if settings.aoi else None
    detail = METHODS[settings.method].detail
    resolution = settings.resolution or (detailed_resolution(sources, road_width, detail) if detail else None)
    grid = working_grid(sources, road_width, resolution, aoi)
    if model and not settings.resolution and not np.isclose(grid.resolution, model.resolution, rtol=0.1):
        grid = working_grid(sources, road_width, model.resolution, aoi)
    scene = Scene(stacked(sources), grid, aoi)
    return (
        replace(scene, given_names=renamed(scene.band_names, settings.bands, scene.name)) if settings.bands else scene
    )
