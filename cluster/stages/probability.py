"""Writing the road probability of every tile."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import expit

from cluster.inputs.model import Model
from cluster.runner import Runner
from cluster.runs.folder import MOSAIC, RunFolder
from cluster.runs.journal import Journal
from energies.arrays import Floats, imaged
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.pictures import thumbnail
from tiler.scenes.probability import ProbabilityRaster
from tiler.scenes.scene import Scene
from tiler.scenes.view import View

STAGE = "likelihood"
# Without imagery there is no road, but too little against one to push back a road that runs up to the edge.
UNSEEN_LOG_ODDS = -2.0
# Few distinct values compress several times faster and smaller, and hide a last-bit difference between machines.
_LEVELS_PER_UNIT = 16
_MOST_LOG_ODDS = 12
_LEVELS = np.linspace(-_MOST_LOG_ODDS, _MOST_LOG_ODDS, 2 * _MOST_LOG_ODDS * _LEVELS_PER_UNIT + 1, dtype=np.float32)
_PROBABILITIES = expit(np.append(_LEVELS, np.float32(np.nan)))


@dataclass(frozen=True)
class _Prediction:
    scene: Scene
    source: Model | ProbabilityRaster
    mosaic: Mosaic
    journal: Journal


def predict(runner: Runner, folder: RunFolder, scene: Scene, source: Model | ProbabilityRaster, mosaic: Mosaic) -> int:
    """Write the layer `probability`, and return the number of tiles that an earlier attempt had finished."""
    journal = folder.journal(STAGE)
    done = intact(folder, journal, mosaic, ["probability"])
    todo = [tile for tile in mosaic.tiling.tiles() if tile not in done]
    list(runner.map(STAGE, _predict_tile, _Prediction(scene, source, mosaic, journal), todo, already_done=len(done)))
    return len(done)


def intact(folder: RunFolder, journal: Journal, mosaic: Mosaic, layers: list[str]) -> set[Window]:
    """Return the finished tiles that have not lost a chunk since."""
    if not (finished := journal.finished()):
        return finished
    present = {f"{layer}/{chunk}" for layer in layers for chunk in (folder / MOSAIC / layer).names()}
    return {tile for tile in finished if all(present.issuperset(mosaic.chunk_keys(layer, tile)) for layer in layers)}


def read_log_odds(mosaic: Mosaic, window: Window) -> Floats:
    """Return the log-odds of road in `window`, as float32. They are NaN where there is no imagery."""
    # In place, and several times faster than SciPy's logit.
    values = mosaic.read("probability", window)
    values /= 1 - values
    np.log(values, out=values)
    # Back onto the levels that were stored, so that the logarithm's last bit cannot differ between machines.
    values *= _LEVELS_PER_UNIT
    np.rint(values, out=values)
    values /= _LEVELS_PER_UNIT
    return values


def _predict_tile(shared: _Prediction, tile: Window) -> None:
    source = shared.source
    window = tile
    if isinstance(source, Model):
        # Not cut at the scene's edge, so that a pixel sees the same surroundings from every tile.
        window = tile.grown(source.members[0].halo).aligned(source.members[0].stride)
    view = shared.scene.view(window)
    image = view.usable
    own = tile.within(window)
    if (seen := imaged(image[own])).any():
        probability = _stored(source.log_odds(image)[own] if isinstance(source, Model) else source.log_odds(tile))
        probability[~seen] = np.nan
    else:
        probability = np.full(tile.shape, np.nan, np.float32)
    shared.mosaic.write("probability", tile, probability)
    entry = {"thumbnail": thumbnail(view.image[own], tile, shared.scene)}
    if areas := View(view.image[own], view.obscured[own], shared.scene.grid.transform_of(tile)).areas:
        entry["obscured"] = np.frombuffer(shapely.to_wkb(shapely.multipolygons(areas)), np.uint8)
    shared.journal.record(tile, entry)


def _stored(log_odds: Floats) -> Floats:
    """Return the probability at the nearest level of log-odds, as float32."""
    values = np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    values *= _LEVELS_PER_UNIT
    np.rint(values, out=values)
    values += _MOST_LOG_ODDS * _LEVELS_PER_UNIT
    values[np.isnan(values)] = len(_PROBABILITIES) - 1
    return _PROBABILITIES[values.astype(np.int16)]
