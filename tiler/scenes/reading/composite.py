"""Overlapping files laid into one image: the first that has usable imagery wins."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from energies.arrays import Bools, Floats
from tiler.grid import Grid, Window
from tiler.scenes.reading.warp import read_onto
from tiler.scenes.source import Source

Stack = tuple[Source, ...]
"""Files of one place whose bands, in order, make one image."""

# A pixel that is partly masked is masked.
_LEAST_MASKED = 0.25


def composite(
    pieces: Iterable[tuple[Stack, Window]],
    grid: Grid,
    window: Window,
    bands: int,
    find_fill: bool,
    depth: int = 0,
    keep: bool = True,
) -> tuple[Floats, Bools]:
    """Return (row, column, band) with NaN where there is no imagery, and where all the imagery is masked.

    `pieces` are the stacks, each with its place on the grid. At each pixel the first `depth` of those that are usable
    are passed over, which shows what lies beneath them.
    """
    image = np.full((*window.shape, bands), np.nan, np.float32)
    masked = np.zeros(window.shape, bool)
    usable_count = np.zeros(window.shape, np.uint8)
    for stack, covered in pieces:
        inside = (part := window & covered).within(window)
        if not part or not (wanted := usable_count[inside] <= depth).any():
            continue
        files = [read_onto(source, grid, part, find_fill, keep) for source in stack]
        for bands_of_file in files:
            # A file's bands lack data in the same pixels.
            wanted &= ~np.isnan(bands_of_file[0])
        flagged = wanted & flagged_by(stack[0].masks, grid, part)
        wanted &= ~flagged
        usable_count[inside] += wanted
        wanted &= usable_count[inside] > depth
        # The first masked imagery is shown until something usable turns up.
        shown = wanted | (flagged & ~masked[inside])
        masked[inside] = (masked[inside] | flagged) & ~wanted
        where = True if shown.all() else shown
        for band, plane in enumerate(chain.from_iterable(files)):
            np.copyto(image[inside][..., band], plane, where=where)
    return image, masked


def flagged_by(masks: Iterable[Source], grid: Grid, window: Window) -> Bools:
    """Return where any of the masks is set. Beyond its edge a mask is not."""
    flagged = np.zeros(window.shape, bool)
    for mask in masks:
        flagged |= read_onto(mask, grid, window, find_fill=False)[0] > _LEAST_MASKED
    return flagged
