"""A job: the inputs and settings of one run, read as far as their metadata and checked against each other."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from cluster.inputs.imagery import open_scene
from cluster.inputs.knowledge import read_knowledge
from cluster.inputs.model import Model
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
    probability: ProbabilityRaster | None
    truth: RoadMap | None
    """Only for the evaluation of the finished result."""
    labels: Examples | None
    restrictions: Restrictions
    verdicts: Verdicts
    context: tuple[ContextSource, ...]

    @classmethod
    def of(cls, scenes: Sequence[str], old_map: MapLike | None, settings: Settings) -> "Job":
        require_known([settings.method], METHODS, "method")
        require_known([settings.likelihood or "network"], LIKELIHOODS, "likelihood")
        model = Model.load(absolute(settings.model)) if settings.model else None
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
        probability = ProbabilityRaster.of(absolute(settings.probability), scene) if settings.probability else None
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
            probability,
            truth,
            labels,
            restrictions,
            verdicts,
            tuple(ContextSource.open(source) for source in settings.context),
        )

    def context_batches(self) -> Iterator[tuple[Context, str]]:
        """Yield what is known of the ground besides the map's own rows, each batch with its CRS."""
        if self.road_map:
            yield from of_extract(self.road_map)
        for source in self.context:
            yield from source.batches()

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
    def imaged_pixels(self) -> int:
        return min(self.scene.grid.window.area, sum(window.area for window in self.scene.windows))

    @property
    def passes(self) -> int:
        """How many mirror images of the scene a network looks at."""
        return self.settings.passes or (4 if self.imaged_pixels <= _TOWN_PIXELS else 1)

    @property
    def offset_reach(self) -> int:
        """The largest offset that is looked for, in pixels."""
        return min(64, round(self.settings.max_offset / self.scene.grid.resolution))


def _rules(given: Mapping[str, float]) -> Rules:
    if retired := [name for name in given if name in RETIRED]:
        logger.warning("These keys of [rules] have no effect, as models weigh the evidence: %s", ", ".join(retired))
    return tuned(Rules, {name: value for name, value in given.items() if name not in RETIRED}, "rules")
