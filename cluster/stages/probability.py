"""Writing the road probability of every tile, and the cover of the ground where the likelihood knows it."""

from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np
import shapely
from cachetools import LRUCache, cached
from scipy.special import expit, logit

from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.runner import Runner, verified
from cluster.runs.folder import OBSCURED, RunFolder
from cluster.runs.journal import Journal, name_of
from energies.arrays import Arrays, Floats, imaged
from energies.likelihoods.neural.likelihood import Prediction
from energies.likelihoods.samples import COVERS
from tiler.cache import BlockCache
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.pictures import thumbnail
from tiler.scenes.probability import ProbabilityRaster
from tiler.scenes.scene import Scene
from tiler.scenes.view import View

RoadOdds = Model | OwnModel | ProbabilityRaster
"""What tells road from background in a run."""

STAGE = "likelihood"
KEPT_SIDE = 512
KEPT_BYTES = 80 * 2**20
"""Of log-odds, in each process: a town, or most of a partition with its surroundings."""
# Without imagery there is no road, but too little against one to push back a road that runs up to the edge.
UNSEEN_LOG_ODDS = -2.0
# Few distinct values compress several times faster and smaller, and hide a last-bit difference between machines.
_LEVELS_PER_UNIT = 16
_MOST_LOG_ODDS = 12
_LEVELS = np.linspace(-_MOST_LOG_ODDS, _MOST_LOG_ODDS, 2 * _MOST_LOG_ODDS * _LEVELS_PER_UNIT + 1, dtype=np.float32)
# A cover is stored in per cent, to the nearest ten. These are the log-odds between the steps.
_COVER_STEPS = logit(np.arange(0.05, 1, 0.1)).astype(np.float32)
_PROBABILITIES = expit(np.append(_LEVELS, np.float32(np.nan)))


@dataclass(frozen=True)
class _Prediction:
    scene: Scene
    source: RoadOdds
    mosaic: Mosaic
    journal: Journal


def layers_of(source: RoadOdds) -> dict[str, str]:
    """Return the name and dtype of each layer that `predict` writes."""
    covers = COVERS if isinstance(source, Model) and source.knows_cover else ()
    return {"probability": "float32"} | dict.fromkeys(covers, "uint8")


def predict(runner: Runner, folder: RunFolder, scene: Scene, source: RoadOdds, mosaic: Mosaic) -> int:
    """Write the layers, and return the number of tiles that an earlier attempt had finished."""
    journal = folder.journal(STAGE)
    done = intact(runner, journal, mosaic, list(layers_of(source)))
    todo = [tile for tile in mosaic.tiling.tiles() if tile not in done]
    list(runner.map(STAGE, _predict_tile, _Prediction(scene, source, mosaic, journal), todo, already_done=len(done)))
    return len(done)


def intact(runner: Runner, journal: Journal, mosaic: Mosaic, layers: list[str]) -> set[Window]:
    """Return the finished tiles whose entries and chunks can still be read. The others are forgotten."""
    return verified(runner, _is_intact, (journal, mosaic, layers), journal.finished())


def _is_intact(shared: tuple[Journal, Mosaic, list[str]], tile: Window) -> bool:
    journal, mosaic, layers = shared
    if journal.is_intact(tile) and all(mosaic.is_intact(layer, tile) for layer in layers):
        return True
    # Or a neighbour would read the entry before it is made again.
    journal.forget(tile)
    return False


def obscured_areas(folder: RunFolder) -> list[shapely.Geometry]:
    """Return the ground of each tile that clouds or a mask hide, in the working grid's CRS."""
    files = folder.work / OBSCURED
    return [shapely.from_wkb((files / name).read()) for name in files.names() if not name.startswith(".")]


def read_log_odds(mosaic: Mosaic, window: Window) -> Floats:
    """Return the log-odds of road in `window`, as float32, once all are stored. They are NaN with no imagery."""
    return BlockCache(partial(kept_log_odds, mosaic), KEPT_SIDE, 0).read(window)


@cached(LRUCache(KEPT_BYTES, lambda values: values.nbytes), lambda mosaic, block: (mosaic.opening, block), Lock())
def kept_log_odds(mosaic: Mosaic, block: Window) -> Floats:
    """Return those of a square of `KEPT_SIDE`. A dozen stages read them, so the array is shared, and read-only."""
    # In place, and several times faster than SciPy's logit.
    values = mosaic.read("probability", block)
    values /= 1 - values
    np.log(values, out=values)
    # Back onto the levels that were stored, so that the logarithm's last bit cannot differ between machines.
    values *= _LEVELS_PER_UNIT
    np.rint(values, out=values)
    values /= _LEVELS_PER_UNIT
    values.flags.writeable = False
    return values


def _predict_tile(shared: _Prediction, tile: Window) -> None:
    source = shared.source
    window = tile
    if isinstance(source, Model):
        # Not cut at the scene's edge, so that a pixel sees the same surroundings from every tile.
        window = tile.grown(source.halo).aligned(source.stride)
    view = shared.scene.view(window)
    image = view.usable
    own = tile.within(window)
    layers = {name: np.zeros(tile.shape, dtype) for name, dtype in layers_of(source).items()}
    if (seen := imaged(image[own])).any():
        found = source.predict(image) if isinstance(source, Model) else Prediction(source.log_odds(tile))
        layers["probability"] = _stored(found.log_odds[own])
        for name, log_odds in zip(COVERS, () if found.cover is None else found.cover, strict=False):
            layers[name] = np.searchsorted(_COVER_STEPS, log_odds[own]).astype(np.uint8) * np.uint8(10) * seen
    layers["probability"][~seen] = np.nan
    for name, values in layers.items():
        shared.mosaic.write(name, tile, values)

    def entry() -> Arrays:
        if areas := View(view.image[own], view.obscured[own], shared.scene.grid.transform_of(tile)).areas:
            (shared.journal.work / OBSCURED / name_of(tile)).write(shapely.to_wkb(shapely.multipolygons(areas)))
        return {"thumbnail": thumbnail(view.image[own], tile, shared.scene)}

    shared.journal.run(tile, entry)


def at_levels(log_odds: Floats) -> Floats:
    """Return the log-odds as the mosaic gives them back: bounded, and at the nearest of its levels."""
    values = np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    values *= _LEVELS_PER_UNIT
    np.rint(values, out=values)
    values /= _LEVELS_PER_UNIT
    return values


def _stored(log_odds: Floats) -> Floats:
    """Return the probability at the nearest level of log-odds, as float32."""
    values = at_levels(log_odds)
    values += _MOST_LOG_ODDS
    values *= _LEVELS_PER_UNIT
    values[np.isnan(values)] = len(_PROBABILITIES) - 1
    return _PROBABILITIES[values.astype(np.int16)]
