"""The class of a new road, from how the old map classes roads that look like it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Arrays, Floats
from energies.widths import paved_width
from roadgraph.lines import headings_near
from roadgraph.profiles import Profiles, Rasters
from tiler.grid import Window

_FEWEST_ROADS = 10
_MOST_EXAMPLES = 40
# Roads are measured in rows of this many pixels, so that the image's blocks are read once.
_ROW = 512
_IN_LINE = np.cos(np.radians(25))
# In road widths: the most of a road that is measured, and the room around it for the widest paving.
_MEASURED = 30
_ROOM = 5


@dataclass(frozen=True)
class Appearance:
    numbers: Floats
    """The paved width in pixels, the length, the straightness, the dead ends, then the mean of each band."""
    continues: str
    """The class of the old road that it carries straight on, or empty."""

    @classmethod
    def of(
        cls, line: shapely.LineString, guess: float, others: np.ndarray, classes: np.ndarray, rasters: Rasters
    ) -> "Appearance":
        """Measure `line`, which is about `guess` pixels wide, among the `others` that have these `classes`."""
        profiles = Profiles.of(np.array([line]), rasters.road_width)
        points = profiles.points[np.abs(profiles.along - line.length / 2) <= _MEASURED / 2 * rasters.road_width]
        points = points.round(5) if len(points) > 1 else shapely.get_coordinates(line)
        window = Window.around(*points.min(axis=0), *points.max(axis=0)).grown(int(_ROOM * rasters.road_width))
        width = paved_width(rasters.image.read(window), points - window.origin, guess)
        ends = shapely.get_coordinates(line)[[0, -1]]
        end, other = np.nonzero(shapely.dwithin(shapely.points(ends)[:, None], others, rasters.road_width))
        cosines = np.abs(
            (headings_near(others[other], ends[end]) * profiles.normals[-end][:, ::-1] * [1, -1]).sum(axis=1)
        )
        continued = [name for name in classes[other[cosines > _IN_LINE]] if isinstance(name, str)]
        shape = [width, np.log1p(line.length), np.hypot(*(ends[1] - ends[0])) / line.length, 2 - len(set(end))]
        colour = np.nan_to_num(rasters.image.at(points)).mean(axis=0)
        return cls(np.concatenate([shape, colour]).round(4), min(continued, default=""))

    @property
    def width(self) -> float:
        return float(self.numbers[0])


@dataclass(frozen=True)
class RoadClasses:
    names: tuple[str, ...]
    """The commonest first."""
    forest: Any
    """None where it did no better than guessing the commonest."""
    accuracy: float
    """On the roads that each tree did not learn from."""
    commonest_share: float

    @classmethod
    def fit(cls, numbers: Floats, continues: np.ndarray, classes: np.ndarray, seed: int) -> "RoadClasses | None":
        """Learn from the stacked fields of old roads' `Appearance`. With too few roads there is no model."""
        if len(classes) < _FEWEST_ROADS:
            return None
        from sklearn.ensemble import RandomForestClassifier  # slow to import

        found, counts = np.unique(classes, return_counts=True)
        names = tuple(found[np.argsort(-counts, kind="stable")].tolist())
        forest = RandomForestClassifier(60, min_samples_leaf=2, max_features=0.5, oob_score=True, random_state=seed)
        forest.fit(_columns(numbers, continues, names), classes)
        commonest = float(counts.max() / counts.sum())
        return cls(names, forest if forest.oob_score_ > commonest else None, float(forest.oob_score_), commonest)

    def predict(self, roads: list[Appearance]) -> list[str]:
        if self.forest is None or not roads:
            return [self.names[0]] * len(roads)
        numbers = np.array([road.numbers for road in roads])
        columns = _columns(numbers, np.array([road.continues for road in roads]), self.names)
        return [str(name) for name in self.forest.predict(columns)]


def _columns(numbers: Floats, continues: np.ndarray, names: tuple[str, ...]) -> Floats:
    return np.column_stack([numbers, continues[:, None] == np.array(names)])


def examples(sections: pd.DataFrame, around: pd.DataFrame, rasters: Rasters) -> Arrays:
    """Return what `RoadClasses.fit` learns from, of those `sections` that have a class and show."""
    sections = sections[sections["road_class"].notna() & (sections["shown"] > 0) & (sections["concealed"] == "")]
    # Their ids are hashes, so the first are a fair sample.
    sections = sections[:_MOST_EXAMPLES]
    lines, classes, ids = (around[name].to_numpy(object) for name in ("pixels", "road_class", "id"))
    tree = shapely.STRtree(lines)
    roads = []
    for section in sections.itertuples():
        near = np.sort(tree.query(section.pixels, "dwithin", distance=rasters.road_width))
        near = near[ids[near] != section.id]
        roads.append(Appearance.of(section.pixels, rasters.road_width, lines[near], classes[near], rasters))
    if not roads:
        return {}
    continues = np.array([road.continues for road in roads])
    names = sections["road_class"].to_numpy(str)
    return {"numbers": np.array([road.numbers for road in roads]), "continues": continues, "classes": names}


def appearances(lines: np.ndarray, guesses: Floats, old: pd.DataFrame, rasters: Rasters) -> list[Appearance]:
    """Measure new roads, which are about `guesses` pixels wide, among the `old` ones."""
    others, classes = old["pixels"].to_numpy(), old["road_class"].to_numpy(object)
    tree = shapely.STRtree(others)
    left, top = shapely.bounds(lines)[:, :2].T
    found = {}
    for number in np.lexsort((left, top // _ROW)).tolist():
        near = np.sort(tree.query(lines[number], "dwithin", distance=rasters.road_width))
        found[number] = Appearance.of(lines[number], guesses[number], others[near], classes[near], rasters)
    return [found[number] for number in range(len(lines))]
