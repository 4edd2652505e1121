"""Finding the scale of a user's model, so that one that is timid or overconfident decides like any other."""

from dataclasses import replace

import numpy as np

from cluster.inputs.own_model import Levelling, OwnModel
from cluster.stages.vectors.partitions import Partitions
from energies.arrays import Arrays, imaged
from roadgraph.labels import spread_choice
from roadgraph.lines import Roads, painted
from tiler.grid import Window
from tiler.scenes.scene import Scene

_BLOCKS = 8
_THINNING = 3
# The clearest quarter of as many pixels as the map's roads cover is typical road, even for a model that misses some.
_TYPICAL = 0.25
_FEWEST_PIXELS = 100


def levelled(partitions: Partitions, model: OwnModel, scene: Scene, roads: Roads, road_width: float) -> OwnModel:
    """Return the model with its `levelling`. It goes by how much road the map has, so the map may lie off the image."""
    lengths = roads.length_by_block(scene.grid.window)
    lengths = {block: length for block, length in lengths.items() if any(block & each for each in scene.windows)}
    found = partitions.each("level", _sample, (model, scene, roads, road_width), spread_choice(lengths, _BLOCKS))
    log_odds = np.concatenate([np.empty(0), *(each["log_odds"] for each in found.values())])
    paved = sum(int(each["paved"]) for each in found.values())
    if paved < _FEWEST_PIXELS:
        return model
    road, ground = np.quantile(log_odds, [1 - _TYPICAL * paved / len(log_odds), 0.5 - 0.5 * paved / len(log_odds)])
    return replace(model, levelling=Levelling.of(float(road), float(ground)))


def _sample(shared: tuple[OwnModel, Scene, Roads, float], block: Window) -> Arrays:
    model, scene, roads, road_width = shared
    thinned = np.s_[::_THINNING, ::_THINNING]
    log_odds = model.log_odds(block)[thinned]
    seen = imaged(scene.read(block))[thinned] & np.isfinite(log_odds)
    return {"log_odds": log_odds[seen], "paved": painted(roads.near(block), block, road_width / 2)[thinned][seen].sum()}
