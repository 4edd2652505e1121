"""What a method that reads the image learns once, for all tiles."""

import numpy as np

from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from cluster.stages.probability import UNSEEN_LOG_ODDS, read_log_odds
from cluster.stages.sampling import imaged_blocks
from energies.arrays import Arrays, imaged
from energies.likelihoods.base import FitSettings
from energies.likelihoods.neural.relabelling import relabelled
from energies.likelihoods.samples import Sample
from energies.methods.base import ImageMethod
from roadgraph import labels
from roadgraph.context import Context
from roadgraph.lines import Roads
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.scene import Scene


def fit_method(runner: Runner, folder: RunFolder, job: Job, roads: Roads, mosaic: Mosaic) -> Arrays:
    """From the old `roads` that stay or, with none, from the likelihood's own verdict. Kept for a resumed run."""
    if not isinstance(job.method, ImageMethod):
        return {}
    journal = folder.journal("fit-method")
    extent = job.scene.grid.window
    if not journal.is_intact(extent):
        lengths = roads.length_by_block(extent)
        blocks = imaged_blocks(runner, job.scene, job.method.sample_blocks, lengths)
        lines = {block: roads.near(block.grown(32)) for block in blocks}
        fit_settings = FitSettings(job.settings.seed, 0, 0, job.scene.roles)
        shared = (job.method, job.scene, mosaic, lines)
        [(_, fitted)] = runner.map("fit-method", _fit_method, shared, [fit_settings])
        journal.record(extent, dict(fitted))
    return journal.recall(extent)


def _fit_method(
    shared: tuple[ImageMethod, Scene, Mosaic, dict[Window, np.ndarray]], fit_settings: FitSettings
) -> Arrays:
    method, scene, mosaic, lines = shared
    samples = []
    log_odds = []
    mapped = any(len(each) for each in lines.values())
    for block, own in lines.items():
        window = (block & scene.grid.window).aligned(32)
        image = scene.read(window)
        found = np.nan_to_num(read_log_odds(mosaic, window), nan=UNSEEN_LOG_ODDS)
        if mapped:
            samples.append(relabelled(labels.labelled(image, window, own, method.widths[0], Context()), found))
        else:
            samples.append(Sample(image, found, imaged(image).astype(np.float32)))
        log_odds.append(found)
    return method.fit(samples, log_odds, fit_settings)
