"""Bringing the pieces of a scene to one radiometry, when they differ in depth, scale or brightness.

Two pieces are compared where they show the same ground: in their overlap, or on the two sides of their shared edge.
"""

import warnings
from dataclasses import replace

import numpy as np
import shapely

from energies.arrays import Floats
from energies.errors import InputError
from tiler.grid import Window
from tiler.scenes.reading.composite import Stack, flagged_by
from tiler.scenes.reading.warp import read_onto
from tiler.scenes.scene import Scene

_SIDE = 128
_ENOUGH_PAIRS = 300
_FEWEST_PAIRS = 40
_MOST_PAIRS = 5000
# Resampling leaves a pixel or two without data between files that touch.
_WIDEST_GAP = 3
_LEAST_CORRELATION = 0.4
# A correction that would move the values by less than this share of their range is not made.
_NEGLIGIBLE = 0.12
# Where pieces cannot be compared: how many times as bright one may be, if its type differs and if it does not.
_MOST_RATIO = {True: 2.0, False: 12.0}


def with_one_radiometry(scene: Scene) -> Scene:
    """Return the scene with each piece scaled to the values of the first, or refuse pieces that cannot be."""
    stacks = list(scene.stacks)
    unplaced = {number for number, window in enumerate(scene.windows) if window}
    if len(unplaced) < 2:
        return scene
    first = min(unplaced)
    corrections: dict[int, tuple[Floats, Floats]] = {}
    tree = shapely.STRtree([window.grown(_WIDEST_GAP).box for window in scene.windows])
    while unplaced:
        queue = [min(unplaced)]
        unplaced.remove(queue[0])
        if queue[0] != first:
            _require_like_range(scene, first, queue[0])
        for placed in queue:
            for other in sorted(unplaced.intersection(tree.query(scene.windows[placed].box).tolist())):
                contact = scene.windows[placed].grown(_WIDEST_GAP) & scene.windows[other].grown(_WIDEST_GAP)
                # Compared as they are stored, so that pieces of one campaign get exactly one correction.
                if lines := _lines(*_pairs(scene, scene.stacks[other], scene.stacks[placed], contact)):
                    gains, offsets = corrections.get(placed, (1, 0))
                    corrections[other] = (gains * lines[0], gains * lines[1] + offsets)
                    stacks[other] = _rescaled(stacks[other], *corrections[other])
                    unplaced.remove(other)
                    queue.append(other)
    if changed := [new[0].name for new, old in zip(stacks, scene.stacks, strict=True) if new is not old]:
        warnings.warn(
            f"{changed[0]}{f' (and {len(changed) - 1} more)' * (len(changed) > 1)} differs from "
            f"{stacks[first][0].name} in depth, scale or brightness, and is scaled to match it.",
            stacklevel=2,
        )
    return replace(scene, stacks=tuple(stacks))


def _pairs(scene: Scene, ours: Stack, theirs: Stack, contact: Window) -> tuple[Floats, Floats]:
    """Return two (band, pixel) arrays: what each piece shows of the same, or nearly the same, ground."""
    found = []
    for window in _windows_in(contact):
        one, other = (_usable(scene, stack, window) for stack in (ours, theirs))
        found.append(_facing(one, other))
        if sum(pair.shape[-1] for pair in found) >= _ENOUGH_PAIRS and len(found) >= 3:
            break
    pairs = np.concatenate(found, axis=-1)
    pairs = pairs[..., :: pairs.shape[-1] // _MOST_PAIRS + 1]
    return pairs[0], pairs[1]


def _windows_in(area: Window) -> list[Window]:
    shares = np.array([(0.5, 0.5), (0.15, 0.15), (0.85, 0.85), (0.32, 0.68), (0.68, 0.32)])
    centres = (shares * area.shape + [area.top, area.left]).astype(int).tolist()
    return list(dict.fromkeys(Window(row, column, row, column).grown(_SIDE // 2) & area for row, column in centres))


def _usable(scene: Scene, stack: Stack, window: Window) -> Floats:
    planes = np.concatenate([read_onto(source, scene.grid, window, scene.find_fill) for source in stack])
    planes[:, flagged_by(stack[0].masks, scene.grid, window) | np.isnan(planes).any(axis=0)] = np.nan
    return planes


def _facing(one: Floats, other: Floats) -> Floats:
    """Return (2, band, pixel): pixels that both have, or else those that face each other across the narrowest gap."""
    for gap in range(_WIDEST_GAP + 1):
        padded = np.pad(other, ((0, 0), (gap, gap), (gap, gap)), constant_values=np.nan)
        found = []
        for top, left in sorted({(0, gap), (gap, 0), (gap, 2 * gap), (2 * gap, gap)}):
            shifted = padded[:, top : top + one.shape[1], left : left + one.shape[2]]
            both = ~np.isnan(one[0] + shifted[0])
            found.append(np.array([one[:, both], shifted[:, both]]))
        if (pairs := np.concatenate(found, axis=-1)).size:
            break
    return pairs


def _lines(ours: Floats, theirs: Floats) -> tuple[Floats, Floats] | None:
    """Return each band's gain and offset from our values to theirs, or None if the two show different things."""
    if ours.shape[1] < _FEWEST_PAIRS or not (np.ptp(ours, axis=1).all() and np.ptp(theirs, axis=1).all()):
        return None
    # It takes half a second to import, in every worker.
    from scipy.stats import spearmanr

    if not spearmanr(ours.sum(axis=0), theirs.sum(axis=0)).statistic > _LEAST_CORRELATION:
        return None
    # Fitted to the half that agrees best, as a cloud or a new estate may lie in one of them.
    agreeing = np.ones(ours.shape[1], bool)
    for _ in range(6):
        gains = theirs[:, agreeing].std(axis=1) / np.maximum(ours[:, agreeing].std(axis=1), 1e-12)
        offsets = theirs[:, agreeing].mean(axis=1) - gains * ours[:, agreeing].mean(axis=1)
        errors = np.abs(ours * gains[:, None] + offsets[:, None] - theirs).sum(axis=0)
        agreeing = errors <= np.quantile(errors, 0.7)
    ends = np.percentile(ours[:, agreeing], [2, 98], axis=1)
    moved_by = np.abs(ends * gains + offsets - ends).max(axis=0)
    is_slight = (moved_by < _NEGLIGIBLE * np.abs(np.percentile(theirs, 98, axis=1))).all()
    if is_slight or np.median(np.abs(ours - theirs).sum(axis=0)) <= 1.3 * np.median(errors):
        return np.ones_like(gains), np.zeros_like(offsets)
    return gains, offsets


def _rescaled(stack: Stack, gains: Floats, offsets: Floats) -> Stack:
    if (gains == 1).all() and not offsets.any():
        return stack
    sources = []
    ends = np.cumsum([len(source.band_names) for source in stack])[:-1]
    for source, gain, offset in zip(stack, np.split(gains, ends), np.split(offsets, ends), strict=True):
        old = source.decoding
        # Rounded, so that the last bits of one machine's arithmetic do not make it another scene.
        scales, shifts = (
            tuple(float(f"{each:.5g}") for each in new) for new in (gain * old.scales, gain * old.offsets + offset)
        )
        sources.append(replace(source, decoding=replace(old, scales=scales, offsets=shifts)))
    return tuple(sources)


def _require_like_range(scene: Scene, first: int, other: int) -> None:
    theirs, ours = (scene.stacks[number][0] for number in (first, other))
    differs = (ours.dtype, ours.decoding.scales) != (theirs.dtype, theirs.decoding.scales)
    if not differs and ours.dtype == "uint8":
        return
    their_white, our_white = (_white(scene, number) for number in (first, other))
    if max(their_white, our_white) > _MOST_RATIO[differs] * min(their_white, our_white) > 0:
        raise InputError(
            f"{ours.name} ({ours.dtype}, up to about {our_white:.3g}) and {theirs.name} ({theirs.dtype}, up to about "
            f"{their_white:.3g}) differ in depth or scale, and share no ground by which to match them. Bring them to "
            "one range with gdal_translate -ot and -scale, or run them separately."
        )


def _white(scene: Scene, number: int) -> float:
    """Return the value of bright ground in one piece, or 0 if none of it was met."""
    windows = _windows_in(scene.windows[number])
    values = np.concatenate([_usable(scene, scene.stacks[number], window).ravel() for window in windows])
    return float(np.nanpercentile(values, 99)) if np.isfinite(values).any() else 0.0
