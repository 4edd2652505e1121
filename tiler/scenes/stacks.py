"""Which files are the bands of one image, and which are pieces of the scene."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from energies.errors import InputError
from tiler.scenes.bands import COLOURS, roles_of
from tiler.scenes.reading.composite import Stack
from tiler.scenes.source import Source

# Of a footprint's perimeter.
_SAME_PLACE = 1 / 4000


def stacked(sources: Sequence[Source]) -> tuple[Stack, ...]:
    """Return the pieces of a scene, each with its bands in the order of the first.

    Files of one footprint are the bands of one piece if each has a single band, or if they are one item's assets.
    """
    stacks: list[list[Source]] = []
    joinable: dict[str | None, list[list[Source]]] = defaultdict(list)
    boxes: dict[str | None, np.ndarray] = defaultdict(lambda: np.empty((0, 4)))
    for source in sources:
        item = source.acquisition
        if item is None and len(source.band_names) > 1:
            stacks.append([source])
            continue
        outline = source.footprint(sources[0].crs)
        same = np.flatnonzero(np.abs(boxes[item] - outline.bounds).max(axis=1) < _SAME_PLACE * outline.length)
        if len(same):
            joinable[item][same[0]].append(source)
        else:
            stacks.append([source])
            joinable[item].append(stacks[-1])
            boxes[item] = np.vstack([boxes[item], outline.bounds])
    return tuple(_ordered_like(tuple(stack), tuple(stacks[0])) for stack in stacks)


def band_names(stack: Stack) -> tuple[str, ...]:
    return tuple(name for source in stack for name in source.band_names)


def with_bands(stack: Stack, chosen: Sequence[int]) -> Stack:
    """Return the stack of some bands, counted from 0, in that order."""
    if len(stack) == 1:
        return (stack[0].with_bands(chosen),)
    bands = [source.with_bands([band]) for source in stack for band in range(len(source.band_names))]
    return tuple(replace(bands[band], masks=stack[0].masks) for band in chosen)


def _ordered_like(stack: Stack, first: Stack) -> Stack:
    ours = roles_of(band_names(stack))
    theirs = roles_of(band_names(first))
    if ours == theirs:
        return stack
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return with_bands(stack, [ours.index(role) for role in theirs])
    if len(ours) != len(theirs) or {*ours, *theirs} <= set(COLOURS):
        raise InputError(
            f"{stack[0].name} has {len(ours)} band(s) ({', '.join(ours)}) but {first[0].name} has {len(theirs)} "
            f"({', '.join(theirs)}). Give files with the same bands, or run them separately."
        )
    return stack
