"""The paved width of a road, measured in the image.

One cross-section says little: a tree, a driveway, a car or a shadow may lie in it. But the kerbs are at the same
distance from the centreline in all of them, so the median over many cross-sections shows the kerbs alone.
"""

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Floats

# Lengths are in pixels.
_STEP = 0.25
_MOST_SECTIONS = 48
_FEWEST_SECTIONS = 3
_HEADING_SPAN = 4.0
# Half the width of the strip whose colour stands for the paving.
_CROWN = 2.5
_NEAREST_KERB = 1.5
# A painted line is narrower than this, and a verge is wider.
_MARKING = 2.0
_REACH_IN_GUESSES = 2.5
# The cross-sections whose middle looks least like the rest are probably under trees or in shadow.
_CLEAR_SHARE = 0.7
# A kerb is the first edge with this share of the strongest edge's contrast, which may be a roof beyond it.
_KERB_SHARE = 0.45
# Over this span, a kerb multiplies the unlikeness by the least step, and adds some standard errors besides.
_KERB_SPAN = 4.0
_LEAST_STEP = 1.25
_SIGNIFICANCE = 3.5
# The standard error of a median of n normal values, in units of their median absolute deviation over √n.
_MEDIAN_ERROR = 1.86
_FEWEST_STRETCHES = 6
# Wide roads are this many times as wide as the lower quartile. A tenth of any town measures so, by its car parks.
_WIDE_RATIO = 2.5
_WIDE_SHARE = 0.15


def paved_width(image: Floats, polyline: Floats, guess: float) -> float:
    """Return the width in pixels of the paving along `polyline`, or `guess` where the image shows no kerb.

    `image` is (row, column, band), with NaN where there is no imagery. `polyline` is (n, 2): x and y in that image's
    pixels, where the first pixel's centre is (½, ½). Kerbs are sought up to 2.5 `guess` from the line.
    """
    steps = round(_REACH_IN_GUESSES * guess / _STEP)
    offsets = np.arange(-steps, steps + 1) * _STEP
    sections = cross_sections(image, polyline, offsets)
    crowns = np.median(sections[:, np.abs(offsets) <= _CROWN], axis=1)
    is_seen = ~np.isnan(crowns).any(axis=1)
    if is_seen.sum() < _FEWEST_SECTIONS:
        return guess
    sections = sections[is_seen]
    crowns = crowns[is_seen]

    oddness = np.linalg.norm(crowns - np.median(crowns, axis=0), axis=1)
    is_clear = oddness <= np.quantile(oddness, _CLEAR_SHARE)
    sections = sections[is_clear]
    crowns = crowns[is_clear]
    # A section's own crown follows its light and shade, but is also like its own grain. So it only places a kerb.
    from_crown = _colour_distances(sections - crowns[:, None])
    from_paving = _colour_distances(sections - np.median(crowns, axis=0))
    found = []
    for side in (slice(steps, None, -1), slice(steps, None)):
        kerb = _kerb(from_crown[:, side])
        if kerb is not None and _is_clear(from_paving[:, side], kerb):
            found.append(kerb * _STEP)
    # A road along the edge of the imagery shows one kerb only.
    return 2 * float(np.mean(found)) if found else guess


def width_classes(widths: Floats) -> tuple[float, ...]:
    """Return the typical width of the narrow roads and of the wide ones, or one width if they are all of a kind.

    `widths` are of equally long stretches. With too few of them, the result is empty.
    """
    if len(widths) < _FEWEST_STRETCHES:
        return ()
    is_wide = widths > _WIDE_RATIO * np.quantile(widths, 0.25)
    if is_wide.sum() < max(_FEWEST_STRETCHES / 2, _WIDE_SHARE * len(widths)):
        return (float(np.median(widths)),)
    return float(np.median(widths[~is_wide])), float(np.median(widths[is_wide]))


def cross_sections(image: Floats, polyline: Floats, offsets: Floats) -> Floats:
    """Return `image` at `offsets` pixels across the line, at even steps along it, as (section, offset, band)."""
    distances = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(polyline, axis=0), axis=1))])
    count = min(_MOST_SECTIONS, int(distances[-1]))
    along = (np.arange(count) + 0.5) * distances[-1] / max(count, 1)

    def points_at(places: Floats) -> Floats:
        return np.column_stack([np.interp(places, distances, axis) for axis in polyline.T])

    headings = points_at(along + _HEADING_SPAN) - points_at(along - _HEADING_SPAN)
    normals = headings[:, ::-1] * [1, -1] / (np.linalg.norm(headings, axis=1, keepdims=True) + 1e-9)
    points = points_at(along)[:, None] + offsets[:, None] * normals[:, None] - 0.5
    return _interpolated(np.ascontiguousarray(image, np.float32), points)


@numba.njit(cache=True, nogil=True)
def _interpolated(image: Floats, points: Floats) -> Floats:
    """Bilinear, and NaN outside the image. SciPy's `map_coordinates` would find each point's pixels once a band."""
    height, width, bands = image.shape
    values = np.full((*points.shape[:2], bands), np.nan, np.float32)
    for section, offset in np.ndindex(points.shape[:2]):
        x = points[section, offset, 0]
        y = points[section, offset, 1]
        if 0 <= x < width - 1 and 0 <= y < height - 1:
            left = int(x)
            top = int(y)
            right = x - left
            for band in range(bands):
                upper = (1 - right) * image[top, left, band] + right * image[top, left + 1, band]
                lower = (1 - right) * image[top + 1, left, band] + right * image[top + 1, left + 1, band]
                values[section, offset, band] = upper + (y - top) * (lower - upper)
    return values


def _colour_distances(differences: Floats) -> Floats:
    """Return the norm along the last axis, over which `numpy.linalg.norm` is slow as it is so short."""
    return np.asarray(np.sqrt(np.einsum("...i,...i", differences, differences)))


def _kerb(unlikeness: Floats) -> int | None:
    """Return the step at which the kerb lies on one side, from how unlike the paving each (section, step) is."""
    profile = _profile(unlikeness)
    if len(profile) * _STEP <= _MARKING:
        return None
    rise = ndimage.gaussian_filter1d(profile, 0.6 / _STEP, order=1, mode="nearest")
    nearest = round(_NEAREST_KERB / _STEP)
    rise[:nearest] = rise[nearest]
    # Not by `scipy.signal`, whose import takes longer than measuring a town.
    turns = np.flatnonzero(np.diff(rise))
    climbs = rise[turns + 1] > rise[turns]
    peaks = ((turns[:-1] + 1 + turns[1:]) // 2)[climbs[:-1] & ~climbs[1:]]
    edges = peaks[rise[peaks] >= _KERB_SHARE * rise.max()]
    return int(edges[0]) if len(edges) else None


def _is_clear(unlikeness: Floats, kerb: int) -> bool:
    """Return whether the unlikeness rises at the step `kerb` by more than the image's grain could make it."""
    profile = _profile(unlikeness)
    half_span = round(_KERB_SPAN / 2 / _STEP)
    inner = max(kerb - half_span, 0)
    outer = min(kerb + half_span, len(profile) - 1)
    paving = unlikeness[:, inner]
    chance = _median_of_seen(np.abs(paving - _median_of_seen(paving))) * _MEDIAN_ERROR / np.sqrt(len(paving))
    return bool(profile[outer] > _LEAST_STEP * profile[inner] + _SIGNIFICANCE * chance)


def _profile(unlikeness: Floats) -> Floats:
    """Return the median over the sections, as far out as most of them are imaged, without the road's markings."""
    is_seen = (~np.isnan(unlikeness)).mean(axis=0) > 0.5
    reach = len(is_seen) if is_seen.all() else int(np.argmin(is_seen))
    if not reach:
        return np.empty(0)
    profile = _median_of_seen(unlikeness[:, :reach])
    profile = ndimage.grey_opening(profile, round(_MARKING / _STEP) + 1, mode="nearest")
    # Only what is less like the paving than anything nearer can be its edge.
    return np.asarray(np.maximum.accumulate(profile))


def _median_of_seen(values: Floats) -> Floats:
    """Return `nanmedian` along the first axis, which is ten times slower than it need be where nothing is missing."""
    return np.asarray((np.nanmedian if np.isnan(values).any() else np.median)(values, axis=0))
