"""A job: the inputs and settings of one run, read as far as their metadata and checked against each other."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from cluster.inputs.imagery import open_earlier, open_scene, sources_beside
from cluster.inputs.knowledge import read_knowledge
from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.inputs.segmenters import is_own_model
from cluster.inputs.suitability import require_bands, require_suitable
from cluster.settings import DEFAULT_ROAD_WIDTH, Settings, require_known, tuned
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.methods import METHODS
from energies.methods.base import Method
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.rules import RETIRED, Rules
from roadgraph.context import Context
from roadgraph.graph.placing import MARGIN
from roadgraph.labels import Verdicts
from roadgraph.maps.context import ContextSource, of_extract
from roadgraph.maps.examples import Examples
from roadgraph.maps.fields import FieldRoles
from roadgraph.maps.overlap import near_the_scene, require_overlap
from roadgraph.maps.read import MapLike, RoadMap, read_map
from roadgraph.maps.source import MapSource, open_map
from roadgraph.maps.tags import road_tags
from tiler.locations import absolute
from tiler.scenes.probability import ProbabilityRaster
from tiler.scenes.scene import Scene
from tiler.scenes.source import Source

logger = logging.getLogger(__name__)

_ROAD_PIXELS = (2, 64)
# Up to this many pixels, looking at all four mirror images costs a few seconds.
_TOWN_PIXELS = 16_000_000


@dataclass(frozen=True)
class Job:
    settings: Settings
    named_scenes: tuple[str, ...]
    """As the user gave them, made absolute."""
    scene: Scene
    road_map: MapSource | None
    road_widths: tuple[float, ...]
    """In metres, narrowest first."""
    method: Method
    rules: Rules
    model: Model | None
    stand_in: ProbabilityRaster | OwnModel | None
    """What the user gives in place of a likelihood."""
    truth: RoadMap | None
    """Only for the evaluation of the finished result."""
    labels: Examples | None
    restrictions: Restrictions
    verdicts: Verdicts
    context: tuple[ContextSource, ...]
    before: Scene | None
    """The earlier imagery, on the grid of `scene`."""

    @classmethod
    def of(cls, scenes: Sequence[str], old_map: MapLike | None, settings: Settings) -> "Job":
        require_known([settings.method], METHODS, "method")
        require_known([settings.likelihood or "network"], LIKELIHOODS, "likelihood")
        is_saved = settings.model and not is_own_model(settings.model)
        model = Model.load(absolute(settings.model)) if is_saved else None
        # Beside a map, --layer and --where choose from that.
        selection = (settings.layer, settings.where) if old_map is None else (None, None)
        labels = None if settings.labels is None else Examples.read(settings.labels, *selection)
        earlier = Model.load(absolute(settings.start_from)) if settings.start_from else model
        implied = (
            earlier.road_widths if earlier else ((labels and old_map is None and labels.width) or DEFAULT_ROAD_WIDTH,)
        )
        widths = tuple(sorted(set(settings.road_width))) or implied
        scene = open_scene(scenes, settings, widths[0], model)
        pixels = tuple(width / scene.grid.resolution for width in widths)
        if pixels[0] < _ROAD_PIXELS[0] or pixels[-1] > _ROAD_PIXELS[1]:
            shown = " and ".join(f"{each:.3g}" for each in pixels)
            raise InputError(
                f"At a resolution of {scene.grid.resolution:g} m the roads would be {shown} pixels wide, outside "
                f"{_ROAD_PIXELS[0]} to {_ROAD_PIXELS[1]}. Change --resolution or --road-width."
            )
        if model:
            require_suitable(model, scene, settings)
        else:
            require_bands(settings.likelihood or "network", scene)
        road_map = open_map(old_map, settings.layer, settings.where) if old_map is not None else None
        if road_map:
            road_map = near_the_scene(road_map, scene, MARGIN)
            # These two refuse a field that is not there.
            road_tags(road_map.schema.fields.empty_table(), settings.class_field)
            FieldRoles.of(road_map.schema, settings.owners_rules)
            require_overlap(road_map, scene)
        method: Method = tuned(METHODS[settings.method], settings.tuning, "tuning", widths=pixels)
        rules = _rules(settings.rules)
        truth = read_map(settings.truth) if settings.truth else None
        restrictions, verdicts = read_knowledge(settings, scene.grid)
        return cls(
            settings,
            tuple(map(absolute, scenes)),
            scene,
            road_map,
            widths,
            method,
            rules,
            model,
            _stand_in(settings, scene),
            truth,
            labels,
            restrictions,
            verdicts,
            tuple(ContextSource.open(source) for source in settings.context),
            open_earlier(settings.before, settings, scene.grid) if settings.before else None,
        )

    def context_batches(self) -> Iterator[tuple[Context, str]]:
        """Yield what is known of the ground besides the map's own rows, each batch with its CRS."""
        if self.road_map:
            yield from of_extract(self.road_map)
        for source in self.context:
            yield from source.batches()

    @property
    def sources(self) -> list[Source]:
        """Every raster that the run reads."""
        given = self.stand_in.raster if isinstance(self.stand_in, ProbabilityRaster) else None
        return [
            *(each for scene in (self.scene, self.before, given) if scene for each in scene.sources),
            *self.scene.masks,
        ]

    @property
    def likelihood(self) -> str | None:
        """None when something stands in for it."""
        if self.stand_in:
            return None
        return self.model.likelihood if self.model else self.settings.likelihood or "network"

    @property
    def road_pixels(self) -> float:
        return self.road_widths[0] / self.scene.grid.resolution

    @property
    def imaged_pixels(self) -> int:
        return _imaged_pixels(self.scene)

    @property
    def passes(self) -> int:
        """How many mirror images of the scene a network looks at."""
        if isinstance(self.stand_in, OwnModel):
            return self.stand_in.passes
        return self.settings.passes or passes_for(self.scene)

    @property
    def offset_reach(self) -> int:
        """The largest offset that is looked for, in pixels."""
        return min(64, round(self.settings.max_offset / self.scene.grid.resolution))


def passes_for(scene: Scene) -> int:
    """Return how many mirror images of it Roadfield's network looks at by default."""
    return 4 if _imaged_pixels(scene) <= _TOWN_PIXELS else 1


def _imaged_pixels(scene: Scene) -> int:
    return min(scene.grid.window.area, sum(window.area for window in scene.windows))


def _stand_in(settings: Settings, scene: Scene) -> ProbabilityRaster | OwnModel | None:
    if is_own_model(settings.model):
        if settings.likelihood or settings.start_from:
            raise InputError(
                "Your own --model takes the place of a likelihood. Leave out --likelihood and --start-from."
            )
        return OwnModel.of(settings.model, settings.segmenter, scene, settings.passes or 1)
    if settings.segmenter:
        warnings.warn("[segmenter] is not used, as --model is no ONNX file.", stacklevel=2)
    return (
        ProbabilityRaster.of(sources_beside(settings.probability, scene.grid), scene) if settings.probability else None
    )


def _rules(given: Mapping[str, float]) -> Rules:
    if retired := [name for name in given if name in RETIRED]:
        logger.warning("These keys of [rules] have no effect, as models weigh the evidence: %s", ", ".join(retired))
    return tuned(Rules, {name: value for name, value in given.items() if name not in RETIRED}, "rules")
