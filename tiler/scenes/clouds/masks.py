"""Rasters that say where the imagery is unusable: the user's, and those of a catalogue."""

from dataclasses import replace

from tiler.scenes.reading.decoding import Flags
from tiler.scenes.reading.scores import Scores
from tiler.scenes.source import Source

_LEAST_CLOUD_PROBABILITY = 0.4


def as_mask(source: Source, flags: Flags | None = None) -> Source:
    """Return a source that reads as 1 where the imagery is unusable, and 0 elsewhere.

    Without `flags` that is wherever the raster is not 0, or, if it is a probability, wherever that is high.
    """
    if not flags:
        scores = Scores.of(source, "--mask", zero_matters=False)
        source = scores.source
        lowest = _LEAST_CLOUD_PROBABILITY * (scores.full_scale or 0) if scores.is_graded else 0
        flags = Flags(above=(lowest - source.decoding.offsets[0]) / source.decoding.scales[0])
    source = source.with_bands([0])
    # An overview may have averaged the classes.
    return replace(source, decoding=replace(source.decoding, palette=(), flags=flags), overviews=())
