"""Whether the ground along a line has changed since an earlier image.

Both dates are straightened along the line and compared in two ways, which need neither a fit nor the same sensor: by
what the starter network sees in each, and by how alike their edges are.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.special import expit

from energies.arrays import Bools, Floats
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.samples import COVERS
from roadgraph.strips import course_of, sideways, strip_of
from tiler.cache import BlockCache
from tiler.registration import Registration

BUILT = "it was not in the earlier image"
STOOD = "was there in the earlier image too"
SHOWED = "it showed in the earlier image"
NEVER_SHOWED = "did not show in the earlier image either"

# In pixels of a strip, seven of which make a road's width.
_ROAD = 7
_COLUMNS = 64
_MARGIN = 24
_MOST_ROWS = 512
_ON = slice(_COLUMNS // 2 - 4, _COLUMNS // 2 + 4)
_WITH_VERGES = slice(_COLUMNS // 2 - 6, _COLUMNS // 2 + 6)
_POOLED_ROWS = 25
_SLACK = 2

# Log-odds from which a road shows, and under which it does not, unless it is as faint at the other date. The starter
# half sees a road in many a yard and field, so beside a clear road of today only a clear one is the same.
_SHOWS = -0.5
_CLEAR = 3.0
_FAINTEST = -3.0
_FAINTER = 2.5
# The correlation of edges that proves the ground the same, and that under which it may have changed. Between the two,
# only a far clearer road shows a change.
_ALIKE = 0.5
_UNLIKE = 0.3
_FAR_CLEARER = 6.0
_HIDDEN = 0.5
# Paving that is wider than this many pixels cannot lie under crowns.
_WIDEST_HIDDEN = 13
# Of a line's length: what both dates must show. Of that: what must be the same, or new, or gone.
_LEAST_SEEN = 0.4
_LEAST_SAME = 0.6
_LEAST_NEW = 0.35
_LEAST_GONE = 0.6


@dataclass(frozen=True)
class Date:
    """The imagery of one date."""

    image: BlockCache
    network: NeuralLikelihood
    """The starter, made to read it."""


@dataclass(frozen=True)
class GroundHistory:
    now: Date
    before: Date
    obscured_before: BlockCache
    """By clouds. It is slow to read."""
    registration: Registration
    """From today's image to the earlier one."""
    road_width: float

    def changed(self, lines: np.ndarray, shows_now: bool = True) -> pd.Series:
        """Return whether the ground under each line has changed, or NA where either date cannot see.

        With `shows_now` the lines are roads of today's image, and have changed if they are new. Otherwise they are
        roads that it lacks, and have changed if the earlier one has them.
        """
        left, top = shapely.bounds(lines)[:, :2].T
        verdicts = pd.Series(pd.NA, range(len(lines)), "boolean")
        # Row by row, so that each block of the imagery is read only once or twice.
        for number in np.lexsort((left, top // 256)).tolist():
            parts = [self.compared(part) for part in shapely.get_parts(lines[number])]
            verdicts[number] = self._verdict(pd.concat(parts), shows_now)
        return verdicts

    def compared(self, line: shapely.LineString) -> pd.DataFrame:
        """Return a row for each pixel along the line: its place in the earlier image, and what each date shows."""
        spacing = self.road_width / _ROAD
        # Beyond its end, enough to fill the strip up to a multiple of 16 rows.
        course = course_of(line, spacing, _MARGIN + 16)[16:]
        earlier = course + self.registration.at(course)
        steps = sideways(course) * spacing
        rows = len(course) - 2 * _MARGIN - 16
        found = []
        for first in range(0, rows, _MOST_ROWS):
            own = min(rows - first, _MOST_ROWS)
            part = slice(first, first + own + -own % 16 + 2 * _MARGIN)
            now = strip_of(self.now.image.read, course[part], steps[part], _COLUMNS).transpose(1, 2, 0)
            before = strip_of(self.before.image.read, earlier[part], steps[part], _COLUMNS).transpose(1, 2, 0)
            columns = {"x": earlier[part, 0], "y": earlier[part, 1], "likeness": _likeness(now, before)}
            for name, date, strip in (("now", self.now, now), ("before", self.before, before)):
                columns |= {f"{key}_{name}": values for key, values in _shown(date.network, strip).items()}
            found.append(pd.DataFrame(columns)[_MARGIN : _MARGIN + own])
        # Rounded, to hide a last-bit difference between machines.
        return pd.concat(found).round(2)

    def _verdict(self, along: pd.DataFrame, shows_now: bool) -> bool | None:
        is_seen = along[["road_now", "road_before"]].notna().all(axis=1).to_numpy()
        is_same, is_changed = (_of_new_road if shows_now else _of_lost_road)(along)
        is_same, is_changed = is_same & is_seen, is_changed & is_seen
        # A cloud is unlike any ground, and hides any road.
        doubted = is_changed if shows_now else is_same
        unlike = doubted & (along["likeness"].to_numpy() <= _ALIKE)
        doubted[unlike] = ~self.obscured_before.at(along[["x", "y"]].to_numpy()[unlike]).astype(bool)
        if (seen := is_seen.sum()) < _LEAST_SEEN * len(along):
            return None
        if is_changed.sum() >= (_LEAST_NEW if shows_now else _LEAST_GONE) * seen:
            return True
        return False if is_same.sum() >= _LEAST_SAME * seen else None


def _of_new_road(along: pd.DataFrame) -> tuple[Bools, Bools]:
    """Return which points of a road of today were the same before, and which were surely not."""
    stood = along["road_before"] > (along["road_now"] - _FAINTER).clip(_FAINTEST, _CLEAR)
    # Where crowns stood, the edges that are alike are those of the houses or the pavements beside them.
    was_grown_over = (along["hidden_before"] > _HIDDEN) & (along["road_now"] > _CLEAR)
    stood |= (along["likeness"] > _ALIKE) & ~was_grown_over
    is_hidden = (along["hidden_before"] > _HIDDEN) & (along["width_now"] <= _WIDEST_HIDDEN)
    differs = (along["likeness"] < _UNLIKE) | (along["road_now"] > along["road_before"] + _FAR_CLEARER)
    return stood.to_numpy(), (differs & ~stood & ~is_hidden).to_numpy()


def _of_lost_road(along: pd.DataFrame) -> tuple[Bools, Bools]:
    """Return which points of a road that does not show today did not show before either, and which did."""
    showed = along["road_before"] > (along["road_now"] + _FAINTER).clip(lower=_SHOWS)
    showed &= along["likeness"] <= _ALIKE
    is_hidden = (along["hidden_now"] > _HIDDEN) & (along["width_before"] <= _WIDEST_HIDDEN)
    return (~showed).to_numpy(), (showed & ~is_hidden).to_numpy()


def _shown(network: NeuralLikelihood, strip: Floats) -> dict[str, Floats]:
    """Return for each row the log-odds of road, the pixels of road across it, and how surely crowns hide it."""
    log_odds, cover = network.predict(strip)
    assert cover is not None
    columns = {
        "road": log_odds[:, _ON].max(axis=1),
        "width": (log_odds[:, _COLUMNS // 4 : -_COLUMNS // 4] > 0).sum(axis=1).astype(float),
        "hidden": expit(cover[COVERS.index("hidden"), :, _ON]).mean(axis=1),
    }
    unseen = np.isnan(strip[:, _ON, 0]).any(axis=1)
    return {name: np.where(unseen, np.nan, _pooled(values)) for name, values in columns.items()}


def _likeness(now: Floats, before: Floats) -> Floats:
    """Return for each row the correlation of the two strips' edges, on and beside the road, at the best small shift."""
    ours, theirs = _edges(now), _edges(before)

    def summed(values: Floats) -> Floats:
        return _pooled(values[..., _WITH_VERGES].sum(axis=(0, 2)))

    shifted = (np.roll(theirs, shift, axis=2) for shift in range(-_SLACK, _SLACK + 1))
    return np.asarray(
        np.max([summed(ours * each) / np.sqrt(summed(ours**2) * summed(each**2) + 1e-12) for each in shifted], axis=0)
    )


def _edges(strip: Floats) -> Floats:
    """Return (along or across, row, column): the slope of the brightness, at a scale that most sensors resolve."""
    brightness = strip.mean(axis=-1)
    brightness[np.isnan(brightness)] = np.nanmean(brightness) if np.isfinite(brightness).any() else 0
    return np.array([ndimage.gaussian_filter(brightness, 1.3, order) for order in ((1, 0), (0, 1))], float)


def _pooled(values: Floats) -> Floats:
    return np.asarray(ndimage.uniform_filter1d(values, _POOLED_ROWS, mode="nearest"))
