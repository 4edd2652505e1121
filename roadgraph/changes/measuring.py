"""What the image and the rest of the map say about a line. Every kind of candidate is measured with it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Arrays, Floats, Ints
from energies.likelihoods.samples import COVERS
from roadgraph import context
from roadgraph.changes.ground import GroundHistory
from roadgraph.changes.second_look import SEEN, SecondLook
from roadgraph.context import Context
from roadgraph.profiles import Profiles, Rasters
from tiler.grid import Window

_LOG_ODDS = np.arange(-12, 12.01, 1 / 16)
_SLIGHTNESS_CLASSES = 5
_QUANTILES = np.linspace(0.01, 0.99, 50)
_FAINTEST_ROAD = 0.5
# Below the first of these, all ground is as surely no road.
_GROUNDS = (-8.0, -1.0)
# A road is faint from 0 down to this share of the ground's log-odds.
_FAINT = 0.6
# In road widths, across a line: its own paving, the verges, and the plots beyond them.
_ON = np.linspace(-0.5, 0.5, 5)
_VERGES = np.array([-1.4, 1.4])
_PLOTS = np.array([-2.5, -1.8, 1.8, 2.5])
_AROUND = np.concatenate([-np.arange(1.5, 4.1, 0.5), np.arange(1.5, 4.1, 0.5)])
# In road widths: beyond this, a road's verges lie farther out.
_WIDE = 1.8

_COVER_WORDS = {
    "roof": "a roof stands here",
    "railway": "it runs on ballast",
    "path": "it looks like a path",
    "paving": "it lies on a paved area",
    "hidden": "trees or shadow hide much of it",
}
_WORTH_A_WORD = 0.4

GROUNDS = {
    "on_path": (context.PATH, context.CONSTRUCTION),
    "on_railway": (context.RAILWAY,),
    "on_waterway": (context.WATERWAY,),
    "on_taxiway": (context.TAXIWAY,),
    "over_water": (context.WATER,),
    "under_building": (context.BUILDING,),
}
"""The measures that tell what else the map has where a line runs, each with the kinds of context that count."""

MEASURES = {
    **dict.fromkeys(["clarity", "low", "median", "high", "rank", "shown", "ridge", "coherence", "houses"], 1),
    **dict.fromkeys(["path", "railway", "paving", "roof", "clutter", *GROUNDS], -1),
    **dict.fromkeys(["side", "hidden"], 0),
}
"""What `measures` returns. 1 speaks for a road, −1 against one, and 0 may do either."""


@dataclass(frozen=True)
class Scale:
    """How sure one likelihood is on one scene. Log-odds are measured against it, so that models fit any scene."""

    typical: float = 3.0
    """The log-odds of a road that shows."""
    ground: float = -4.0
    """The log-odds beside the roads."""
    agreement: float | None = None
    """The share of the imaged old roads that shows in the image."""
    faint: float = 0.0
    """The share that neither shows nor looks like bare ground: how apt the likelihood is to miss a real road."""
    shown_by_slightness: tuple[float, ...] = (1.0,) * _SLIGHTNESS_CLASSES
    quantiles: tuple[float, ...] = (-4.0, 6.0)
    """Of the log-odds on the roads, evenly spaced from the least to the greatest."""

    @staticmethod
    def counts(on_roads: Floats, slightness: Floats | float = 0.0, beside: Floats | None = None) -> Arrays:
        """Return the histograms of some log-odds, which `of` adds up."""
        classes = np.broadcast_to(_class_of(slightness), on_roads.shape)
        return {
            "on_roads": np.array([_histogram(on_roads[classes == each]) for each in range(_SLIGHTNESS_CLASSES)]),
            "beside": _histogram(np.empty(0) if beside is None else beside),
        }

    @classmethod
    def of(cls, parts: Iterable[Arrays]) -> "Scale":
        """Return the scale of a whole scene, from the `counts` of its parts."""
        counted = [cls.counts(np.empty(0)), *(part for part in parts if "on_roads" in part)]
        by_class, beside = (np.sum([part[name] for part in counted], axis=0) for name in ("on_roads", "beside"))
        on_roads = by_class.sum(axis=0)
        if not on_roads.any():
            return cls()
        shows = _LOG_ODDS > 0
        ground = float(np.clip(_median(beside * ~shows, cls.ground), *_GROUNDS))
        agreement = float(on_roads @ shows / on_roads.sum())
        return cls(
            max(_median(on_roads * shows, cls.typical), _FAINTEST_ROAD),
            ground,
            agreement,
            float(on_roads @ (~shows & (_FAINT * ground < _LOG_ODDS)) / on_roads.sum()),
            tuple(((by_class @ shows + agreement) / (by_class.sum(axis=1) + 1)).tolist()),
            tuple(np.quantile(_LOG_ODDS, _QUANTILES, weights=on_roads, method="inverted_cdf").tolist()),
        )

    def clarity(self, log_odds: Floats) -> Floats:
        """Return the log-odds on a scale on which bare ground is −1, doubt is 0 and a typical road is 1."""
        return np.clip(log_odds / np.where(log_odds > 0, self.typical, -self.ground), -1.5, 1.5)

    def rank(self, log_odds: Floats) -> Floats:
        """Return the share of the roads that is fainter. Where all roads are clear, a faint line is no road."""
        fainter = np.searchsorted(self.quantiles, log_odds) + np.searchsorted(self.quantiles, log_odds, "right")
        return np.where(np.isnan(log_odds), np.nan, fainter / 2 / len(self.quantiles))

    def shown_of_class(self, slightness: Floats) -> Floats:
        """Return the share of the map's roads of this slightness that shows."""
        return np.asarray(np.array(self.shown_by_slightness)[_class_of(slightness)])


@dataclass(frozen=True)
class Observer:
    rasters: Rasters
    scale: Scale
    context_near: Callable[[Window], Context]
    """Where the image shows it."""
    second_look: SecondLook | None = None
    history: GroundHistory | None = None

    def ground_changed(self, lines: np.ndarray, shows_now: bool = True) -> pd.Series:
        """Return what `GroundHistory.changed` does. With no earlier image it is NA."""
        if not (self.history and len(lines)):
            return pd.Series(pd.NA, range(len(lines)), "boolean")
        return self.history.changed(lines, shows_now)

    def look_again(self, lines: np.ndarray) -> pd.DataFrame:
        """Return the `SEEN` of each line. With no second look they are NaN."""
        return self.second_look.measure(lines) if self.second_look else pd.DataFrame(np.nan, range(len(lines)), [*SEEN])

    def observe(self, profiles: Profiles, paved: Floats | None = None) -> pd.DataFrame:
        """Return a row for each point, for `measures` to sum up. `median` is the best clarity within half a road.

        `paved` are the pixels across the road at each point, where that is known.
        """
        width = self.rasters.road_width
        widening = np.ones(len(profiles)) if paved is None else np.maximum(paved / (_WIDE * width), 1)
        widened = replace(profiles, normals=profiles.normals * widening[:, None])
        log_odds = widened.across(self.rasters.log_odds, np.concatenate([_ON, _VERGES]) * width)
        clarity = self.scale.clarity(log_odds)
        on, verges = clarity[:, : len(_ON)], clarity[:, len(_ON) :]
        # A likelihood is least sure of the middle of a wide road, where it sees no kerb.
        under = np.where(widening > 1, on.max(axis=1), on[:, len(_ON) // 2])
        verges = np.where(np.isnan(verges), under[:, None], verges)
        columns = {
            "clarity": under,
            "median": np.where(np.isnan(under), np.nan, np.fmax.reduce(on, axis=1)),
            "rank": self.scale.rank(np.fmax.reduce(log_odds[:, : len(_ON)], axis=1)),
            "left": verges[:, 0],
            "right": verges[:, 1],
            "coherence": self._coherence(profiles),
            "clutter": self._clutter(profiles),
        }
        return pd.DataFrame(columns | self.cover(profiles) | self.grounds(profiles), dtype=float)

    def measure(self, lines: np.ndarray, paved: Floats | None = None) -> pd.DataFrame:
        """Return the `MEASURES` of each line, which may be known to be `paved` so many pixels across."""
        profiles = Profiles.of(lines, self.rasters.road_width)
        return measures(
            self.observe(profiles, None if paved is None else paved[profiles.line]), profiles.line, len(lines)
        )

    def _clutter(self, profiles: Profiles) -> Floats:
        """How much of the land on either side is a little like road too, as in a yard or on an apron."""
        around = profiles.across(self.rasters.log_odds, _AROUND * self.rasters.road_width)
        return np.asarray((around > _FAINT * self.scale.ground).mean(axis=1))

    def _coherence(self, profiles: Profiles) -> Floats:
        """How alike two cross-sections of the image are, a road width apart: kerbs and ruts run on, crowns do not."""
        if not len(profiles):
            return np.empty(0)
        width = self.rasters.road_width
        ahead = profiles.normals[:, ::-1] * [-width / 2, width / 2]
        middles = profiles.points[:, None] + np.stack([-ahead, ahead], axis=1)
        across = np.linspace(-1.2, 1.2, 11)[:, None] * width * profiles.normals[:, None]
        brightness = self.rasters.image.at(middles[:, :, None] + across[:, None]).mean(axis=-1)
        edges = np.nan_to_num(np.diff(brightness, axis=-1))
        edges /= np.linalg.norm(edges, axis=-1, keepdims=True) + 1e-9
        return np.asarray((edges[:, 0] * edges[:, 1]).sum(axis=-1))

    def cover(self, profiles: Profiles) -> dict[str, Floats]:
        """Return each point's `COVERS`, and the `houses` beside it. NaN if the likelihood knows roads alone."""
        if self.rasters.cover is None or not len(profiles):
            return {name: np.full(len(profiles), np.nan) for name in (*COVERS, "houses")}
        cover = profiles.across(self.rasters.cover, np.append(0, _PLOTS) * self.rasters.road_width) / 100
        houses = cover[:, 1:, COVERS.index("roof")].max(axis=1)
        return dict(zip(COVERS, cover[:, 0].T, strict=True)) | {"houses": houses}

    def grounds(self, profiles: Profiles) -> dict[str, Floats]:
        """Return, for each of the `GROUNDS`, which points lie on it."""
        width = self.rasters.road_width
        known = Context()
        if len(profiles):
            known = self.context_near(Window.around(*shapely.multipoints(profiles.points).bounds).grown(int(2 * width)))
        return {
            name: np.any([known.under(kind, profiles.points, profiles.normals, width) for kind in kinds], axis=0)
            for name, kinds in GROUNDS.items()
        }


def measures(observed: pd.DataFrame, groups: Ints, count: int) -> pd.DataFrame:
    """Return the `MEASURES` of each of `count` groups of the points that were `observed`."""
    best = observed["median"].groupby(groups)
    means = observed.assign(shown=np.heaviside(observed["median"], 0)).groupby(groups).mean()
    found = means.assign(
        low=best.quantile(0.15),
        median=best.median(),
        high=best.quantile(0.85),
        side=means[["left", "right"]].max(axis=1),
        # Even a faint road stands out from its verges.
        ridge=means["clarity"] - means[["left", "right"]].mean(axis=1),
    )
    return found[list(MEASURES)].reindex(range(count))


def in_words(shares: Mapping[str, float]) -> str:
    """Return what a reviewer should know of the `COVERS` along a line, to follow its reason. It may be empty."""
    return "".join(f"; {words}" for name, words in _COVER_WORDS.items() if shares.get(name, 0) > _WORTH_A_WORD)


def _class_of(slightness: Floats | float) -> Ints:
    return np.asarray(np.rint(np.multiply(slightness, _SLIGHTNESS_CLASSES - 1)), int)


def _histogram(log_odds: Floats) -> Ints:
    bins = np.searchsorted(_LOG_ODDS, log_odds[np.isfinite(log_odds)])
    return np.bincount(np.minimum(bins, len(_LOG_ODDS) - 1), minlength=len(_LOG_ODDS))


def _median(counts: Ints, default: float) -> float:
    return float(np.quantile(_LOG_ODDS, 0.5, weights=counts, method="inverted_cdf")) if counts.any() else default
