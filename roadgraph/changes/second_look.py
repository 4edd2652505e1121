"""The second look: a stronger network judges what may be a new road again, on strips at twice the detail."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.special import logit

from energies.arrays import Floats
from energies.likelihoods.neural.strip_network import COLUMNS, DETAIL, STATION, SURFACES, surfaces_of
from energies.likelihoods.samples import Scaling
from roadgraph.strips import course_of, sideways, strip_of
from tiler.cache import BlockCache

SEEN = {
    **dict.fromkeys(["seen_road", "seen_low", "seen_high", "seen_street"], 1),
    **dict.fromkeys(["seen_path", "seen_railway", "seen_roof"], -1),
}
"""What `SecondLook.measure` returns. 1 speaks for a road, and −1 against one.

The first four are log-odds: the mean, a low and a high one of any road, and the mean of a street. The rest are shares.
"""
ZOOM = 2
"""Pixels of the detailed imagery to one of the working grid."""
LEAST_DETAIL = 1.5
"""The same for the coarsest files that get a second look. On coarser ones it loses as often as it gains."""

# In rows of a strip: the surroundings at each end, and the most that is read at once.
_MARGIN = 32
_MOST_ROWS = 384
_SUREST = 6.0
_ROADS = [SURFACES.index(name) for name in ("street", "service", "track")]


@dataclass(frozen=True)
class SecondLook:
    detail: BlockCache
    """The imagery as (row, column, band), at `ZOOM` times the working grid's detail."""
    scaling: Scaling
    roles: tuple[str, ...]
    road_width: float
    """In pixels of the working grid, which the lines are in too."""

    def measure(self, lines: np.ndarray) -> pd.DataFrame:
        """Return the `SEEN` of each line. With no imagery they are NaN."""
        left, top = shapely.bounds(lines)[:, :2].T
        # Row by row, so that each block of the imagery is read only once or twice.
        found = {line: self.surfaces(lines[line]) for line in np.lexsort((left, top // 256)).tolist()}
        along = [found[line] for line in range(len(lines))]
        chances = pd.DataFrame(np.concatenate([np.empty((0, len(SURFACES))), *along]), columns=SURFACES)
        road = _log_odds(chances.iloc[:, _ROADS].sum(axis=1, skipna=False))
        stations = chances.assign(road=road, street=_log_odds(chances["street"]))
        by_line = stations.groupby(np.repeat(np.arange(len(lines)), [len(each) for each in along]))
        seen = by_line.mean().assign(low=by_line["road"].quantile(0.15), high=by_line["road"].quantile(0.85))
        # Rounded, to hide a last-bit difference between machines.
        return seen.add_prefix("seen_")[list(SEEN)].reindex(range(len(lines))).round(2)

    def surfaces(self, line: shapely.LineString) -> Floats:
        """Return (station, surface): the chance of each of the `SURFACES` along the line, or NaN with no imagery."""
        spacing = self.road_width / DETAIL
        # Beyond its end, enough to fill the strip up to a multiple of 16 rows.
        course = course_of(line, spacing, _MARGIN + 16)[16:]
        steps = sideways(course) * spacing
        rows = len(course) - 2 * _MARGIN - 16
        found = []
        for first in range(0, rows, _MOST_ROWS):
            own = min(rows - first, _MOST_ROWS)
            part = slice(first, first + own + -own % 16 + 2 * _MARGIN)
            strip = strip_of(self.detail.read, course[part] * ZOOM, steps[part] * ZOOM, COLUMNS)
            chances = surfaces_of(self.scaling.band_by_band(strip.transpose(1, 2, 0)), self.roles)
            chances[np.isnan(strip[0, ::STATION, COLUMNS // 2])] = np.nan
            found.append(chances[_MARGIN // STATION :][: -(-own // STATION)])
        return np.concatenate(found)


def _log_odds(chances: pd.Series) -> pd.Series:
    return logit(chances.clip(0, 1)).clip(-_SUREST, _SUREST)
