"""A job: the inputs and settings of one run, read as far as their metadata and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cluster.model import Model
from cluster.settings import DEFAULT_ROAD_WIDTH, Settings, require_known, tuned
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.methods import METHODS
from energies.methods.base import Method
from roadgraph.maps.aoi import area_of_interest
from roadgraph.maps.examples import Examples
from roadgraph.maps.placed import PlacedMap, require_overlap
from roadgraph.maps.read import MapLike, RoadMap, read_map
from roadgraph.tracing.rules import Rules
from tiler.locations import absolute, redacted
from tiler.scenes.bands import renamed, roles_of
from tiler.scenes.finding import find_sources
from tiler.scenes.probability import ProbabilityRaster
from tiler.scenes.scene import Scene, detailed_resolution, stacked, working_crs, working_grid

_ROAD_PIXELS = (2, 64)
_COLOURS = {"red", "green", "blue", "nir"}


@dataclass(frozen=True)
class Job:
    settings: Settings
    scene: Scene
    road_map: RoadMap | None
    road_widths: tuple[float, ...]
    """In metres, narrowest first."""
    method: Method
    rules: Rules
    model: Model | None
    probability: ProbabilityRaster | None
    truth: RoadMap | None
    """Only for the evaluation of the finished result."""
    labels: Examples | None = None

    @classmethod
    def of(cls, scenes: Sequence[str], old_map: MapLike | None, settings: Settings) -> "Job":
        require_known([settings.method], METHODS, "method")
        require_known([settings.likelihood or "network"], LIKELIHOODS, "likelihood")
        model = Model.load(absolute(settings.model)) if settings.model else None
        if old_map is not None and settings.labels is not None:
            raise InputError("--labels are for a scene with no map, and a map is its own labels. Give one of them.")
        labels = None if settings.labels is None else Examples.read(settings.labels, settings.layer, settings.where)
        implied = model.road_widths if model else ((labels and labels.width) or DEFAULT_ROAD_WIDTH,)
        widths = tuple(sorted(set(settings.road_width))) or implied
        scene = _scene(scenes, settings, widths[0], model)
        pixels = tuple(width / scene.grid.resolution for width in widths)
        if pixels[0] < _ROAD_PIXELS[0] or pixels[-1] > _ROAD_PIXELS[1]:
            shown = " and ".join(f"{each:.3g}" for each in pixels)
            raise InputError(
                f"At a resolution of {scene.grid.resolution:g} m the roads would be {shown} pixels wide, outside "
                f"{_ROAD_PIXELS[0]} to {_ROAD_PIXELS[1]}. Change --resolution or --road-width."
            )
        if model:
            _require_suitable(model, scene, settings)
        else:
            _require_bands(settings.likelihood or "network", scene)
        road_map = read_map(old_map, settings.layer, settings.where) if old_map is not None else None
        if road_map:
            require_overlap(road_map, scene)
        method: Method = tuned(METHODS[settings.method], settings.tuning, "tuning", widths=pixels)
        probability = ProbabilityRaster.of(absolute(settings.probability), scene) if settings.probability else None
        rules = tuned(Rules, settings.rules, "rules")
        truth = read_map(settings.truth) if settings.truth else None
        return cls(settings, scene, road_map, widths, method, rules, model, probability, truth, labels)

    @property
    def likelihood(self) -> str | None:
        """None when a probability raster stands in for it."""
        return (
            None if self.probability else self.model.likelihood if self.model else self.settings.likelihood or "network"
        )

    @property
    def road_pixels(self) -> float:
        return self.road_widths[0] / self.scene.grid.resolution

    @property
    def offset_reach(self) -> int:
        """The largest offset that is looked for, in pixels."""
        return min(64, round(self.settings.max_offset / self.scene.grid.resolution))

    @cached_property
    def old(self) -> PlacedMap | None:
        return PlacedMap.of(self.road_map, self.scene.grid) if self.road_map else None


def _scene(scenes: Sequence[str], settings: Settings, road_width: float, model: Model | None) -> Scene:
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


def _require_bands(likelihood: str, scene: Scene) -> None:
    needed: tuple[str, ...] = getattr(LIKELIHOODS[likelihood], "roles", ())
    if not set(needed) <= set(scene.roles):
        raise InputError(
            f"{likelihood} needs the bands {' and '.join(needed)}, but those of {scene.name} are called "
            f"{', '.join(scene.band_names)}. Say which they are, as in --bands {needed[0]}=1,{needed[1]}=2."
        )


def _require_suitable(model: Model, scene: Scene, settings: Settings) -> None:
    name = redacted(str(settings.model))
    refit = "Fit a model on this imagery with roadfield fit, or leave out --model."
    theirs = roles_of(model.band_names)
    ours = scene.roles
    if len(theirs) != len(ours) or (theirs != ours and {*theirs, *ours} <= _COLOURS):
        raise InputError(
            f"{name} was fitted on {len(theirs)} band(s) ({', '.join(theirs)}) but {scene.name} has {len(ours)} "
            f"({', '.join(ours)}). {refit}"
        )
    if {model.dtype, scene.sources[0].dtype} in ({"uint8", "uint16"}, {"uint8", "int16"}):
        raise InputError(
            f"{name} was fitted on {model.dtype} imagery but {scene.name} is {scene.sources[0].dtype}. {refit}"
        )
    if not np.isclose(scene.grid.resolution, model.resolution, rtol=0.25):
        raise InputError(
            f"{name} was fitted at {model.resolution:g} m, not {scene.grid.resolution:g} m. Leave out --resolution."
        )
    if settings.likelihood not in (None, model.likelihood):
        raise InputError(f"{name} is a {model.likelihood} model, not {settings.likelihood}. Leave out --likelihood.")
