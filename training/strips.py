"""Strips of imagery along lines of every sort, each station labelled with what it may be, for the second look."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow as pa
import shapely
from rasterio.features import geometry_mask
from scipy import ndimage
from skimage.morphology import skeletonize

from energies.arrays import Bools, Floats, imaged
from energies.graphs import Chains, pixel_links
from energies.likelihoods.neural.lessons import LEVELS_PER_DEVIATION, Lesson, road_angles
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.neural.strip_network import COLUMNS, DETAIL, STATION, SURFACES
from energies.likelihoods.samples import COVERS, Scaling
from roadgraph.lines import LinePoints, distance_to, line_parts, painted
from roadgraph.maps.tags import SERVICE_ROAD, TRACK, road_tags
from roadgraph.strips import course_of, sideways, strip_of
from tiler.grid import Window
from tiler.scenes.finding import find_sources
from tiler.scenes.scene import ROAD_PIXELS, Scene, stacked, working_grid

ROWS = 144
HELD_OUT_TOWN = "pardubice-east"
_STREET, _SERVICE, _TRACK, _PATH, _RAILWAY, _ROOF, _GROUND = (1 << bit for bit in range(len(SURFACES)))
_NO_ROAD = _PATH | _RAILWAY | _ROOF | _GROUND
# What the strips follow. A false find is the hardest, and those beside and square to a road often follow a fence.
# Roads are traced as well, or a line's waviness would give its label away.
_SHARES = {"road": 0.22, "traced": 0.22, "found": 0.27, "other": 0.08, "beside": 0.07, "square": 0.08, "anywhere": 0.06}
# In metres: how near a line is on a road, how near it may be either, and the shortest find.
_ON, _NEAR, _SHORTEST = 3.5, 5.5, 16.0
_PARALLEL = np.cos(np.radians(35))
_BAND_METRES, _BANDS = 600, 4


def is_held_out(northings: Floats) -> Bools:
    """Return what the second look never sees of a town, so that the decisions can learn how far to trust it."""
    return np.asarray(northings // _BAND_METRES % _BANDS == 1)


@dataclass(frozen=True)
class Site:
    """Labelled ground. Its coordinates are metres from its upper left corner."""

    image: np.ndarray
    """(row, column, band), standardised, in thousandths of a deviation. Its pixels may be finer than a metre."""
    allowed: np.ndarray
    """For each square metre, a bit for each of the `SURFACES` that it may be. With none, it teaches nothing."""
    angle: np.ndarray
    """Of the nearest road, in 255ths of half a turn."""
    lines: dict[str, np.ndarray]
    """The `road`s, the `other` ways, all that a network `traced`, and what it `found` off the roads."""

    @classmethod
    def of_lesson(cls, lesson: Lesson, finder: NeuralLikelihood, is_drawn: bool) -> "Site":
        """A real scene's lesson has roads alone, and one line may stand for a whole dual carriageway."""
        is_road = lesson.targets[..., 0] > 127
        beside = ndimage.distance_transform_edt(~is_road)
        found = _found(finder, lesson.image / np.float32(LEVELS_PER_DEVIATION))
        allowed = np.full(is_road.shape, _GROUND | _TRACK if is_drawn else _NO_ROAD | _TRACK, np.uint8)
        covers = lesson.cover.repeat(2, 0).repeat(2, 1) > 127
        for name, bits in {"paving": _SERVICE | _GROUND, "roof": _ROOF, "path": _PATH, "railway": _RAILWAY}.items():
            allowed[covers[..., COVERS.index(name)] & is_drawn] = bits
        allowed[(beside < _NEAR - _ON) | (found & (beside < 14) & (not is_drawn))] = 0
        allowed[is_road] = _STREET | _SERVICE
        allowed[lesson.targets[..., 1] < 40] = 0
        lines = {
            "road": _centrelines(is_road),
            "traced": _centrelines(found),
            "found": _centrelines(found & (beside > 2)),
        }
        lines["other"] = _centrelines(np.isin(allowed, [_PATH, _RAILWAY]))
        return cls(lesson.image, allowed, lesson.targets[..., 2], lines)

    @classmethod
    def of_town(cls, case: Path, finder: NeuralLikelihood, holds_out: bool) -> "Site":
        """Read a case with a real map, at half a metre."""
        sources = find_sources([str(case / "scene.tif")], None)
        scene = Scene(stacked(sources), working_grid(sources, ROAD_PIXELS, None))
        grid, window = scene.grid, scene.grid.window
        coarse = scene.read(window)
        scaling = Scaling.of_images([coarse[::3, ::3]])
        fine = replace(scene, grid=grid.finer(2))

        def in_metres(frame: gpd.GeoDataFrame) -> np.ndarray:
            return shapely.transform(frame.to_crs(grid.crs).geometry.to_numpy(), grid.to_pixels)

        truth = gpd.read_file(case / "truth.gpkg")
        ways = in_metres(truth)
        tags = road_tags(pa.Table.from_pandas(truth.drop(columns="geometry")))
        is_rail = truth.reindex(columns=["railway"])["railway"].notna().to_numpy() & ~tags.is_road
        roads = tags.is_road & ~tags.covered
        allowed = np.full(window.shape, _GROUND if is_rail.any() else _GROUND | _RAILWAY, np.uint8)
        roofs = gpd.read_file(case / "context.gpkg", layer="buildings").to_crs(grid.crs).geometry
        allowed[geometry_mask(roofs, window.shape, grid.transform, invert=True)] = _ROOF
        for chosen, radius, bits in (
            (~tags.is_road & ~is_rail, 2.5, _PATH),
            (is_rail, 3.0, _RAILWAY),
            (tags.is_road, _NEAR, 0),
            (roads & (tags.slightness == TRACK), _ON, _TRACK),
            (roads & (tags.slightness < TRACK), _ON, _SERVICE),
            (roads & (tags.slightness < SERVICE_ROAD), _ON, _STREET),
        ):
            allowed[painted(line_parts(ways[chosen])[0], window, radius)] = bits
        northings = grid.north - np.arange(grid.height)
        allowed[~imaged(coarse) | ndimage.maximum_filter1d(is_held_out(northings) & holds_out, 41)[:, None]] = 0

        distance = distance_to(line_parts(ways[roads])[0], window, 12)
        angle = np.round(road_angles(-distance) / np.pi * 255).astype(np.uint8)
        lines = {"road": ways[roads], "other": ways[~tags.is_road & ~tags.covered]}
        lines = {name: line_parts(shapely.line_merge(shapely.union_all(each)))[0] for name, each in lines.items()}
        found = _found(finder, scaling(coarse))
        lines |= {"traced": _centrelines(found), "found": _centrelines(found & (distance > _NEAR))}
        image = np.empty((*fine.grid.window.shape, 3), np.int16)
        for block in fine.grid.window.blocks(1024):
            block &= fine.grid.window
            image[block.slices] = np.round(scaling(fine.read(block)) * LEVELS_PER_DEVIATION)
        return cls(image, allowed, angle, lines)

    def strip(self, course: Floats, steps: Floats) -> Floats:
        """Return (row, column, band), with the mean colour beyond the site."""
        scale = len(self.image) / len(self.allowed)

        def read(window: Window) -> Floats:
            values = np.zeros((*window.shape, 3), np.float32)
            if part := window & Window(0, 0, *self.image.shape[:2]):
                values[part.within(window)] = self.image[part.slices] / np.float32(LEVELS_PER_DEVIATION)
            return values

        return strip_of(read, course * scale, steps * scale, COLUMNS).transpose(1, 2, 0)

    def allowed_at(self, points: Floats, normals: Floats | None = None) -> np.ndarray:
        """Return the bits at each point. A line that only crosses a road is neither road nor ground there."""
        inside = Window(0, 0, *self.allowed.shape).holds(points)
        columns, rows = (points.astype(int) * inside[:, None]).T
        allowed = self.allowed[rows, columns] * inside
        if normals is None:
            return allowed
        angle = self.angle[rows, columns] / 255 * np.pi
        is_parallel = np.abs(normals[:, 1] * np.cos(angle) - normals[:, 0] * np.sin(angle)) > _PARALLEL
        return allowed * (is_parallel | (allowed & _NO_ROAD > 0))


class Strips:
    """Draws strips of some sites, each sort of line by its length."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self._sites = sites
        self._places = {}
        for sort in sites[0].lines:
            rows = []
            for number, site in enumerate(sites):
                samples = LinePoints.along(site.lines[sort], 8.0)
                taught = site.allowed_at(samples.points) > 0
                rows.append(np.column_stack([np.full(len(taught), number), samples.line, samples.points])[taught])
            self._places[sort] = np.concatenate(rows)

    def draw(self, rng: np.random.Generator) -> tuple[Floats, np.ndarray, bool]:
        """Return a strip, the allowed bits at each of its stations, and whether its imagery is finer than a metre."""
        sort = rng.choice(list(_SHARES), p=list(_SHARES.values()))
        followed = sort if len(self._places.get(sort, ())) else "road"
        number, line, *point = self._places[followed][rng.integers(len(self._places[followed]))]
        site = self._sites[int(number)]
        spacing = ROAD_PIXELS / DETAIL * np.exp(rng.uniform(-0.22, 0.22))
        course = course_of(site.lines[followed][int(line)], spacing, ROWS)
        middle = np.hypot(*(course - point).T).argmin() + rng.integers(-ROWS // 4, ROWS // 4)
        middle = np.clip(middle, ROWS // 2, len(course) - ROWS // 2)
        course = course[middle - ROWS // 2 : middle + ROWS // 2][:: rng.choice([-1, 1])]
        course = _strayed(course, sort, spacing, rng)
        normals = sideways(course) * rng.choice([-1, 1])
        allowed = site.allowed_at(course[::STATION], normals[::STATION])
        if sort not in site.lines:
            # Such a line may only cross the path.
            allowed[allowed == _PATH] |= _GROUND
        return site.strip(course, normals * spacing), allowed, len(site.image) > len(site.allowed)


def _strayed(course: Floats, sort: str, spacing: float, rng: np.random.Generator) -> Floats:
    """The course of a strip of this sort. No map and no tracing keeps to the middle of its road."""
    normals = sideways(course)
    along = np.linspace(-1, 1, ROWS)[:, None]
    if sort in ("square", "anywhere"):
        angle = rng.uniform(0, 2 * np.pi)
        heading = normals[ROWS // 2] * rng.choice([-1, 1]) if sort == "square" else [np.cos(angle), np.sin(angle)]
        start = course[ROWS // 2] + (rng.normal(0, 90, 2) if sort == "anywhere" else 0)
        return np.asarray(start + np.outer(np.arange(ROWS) + rng.integers(-20, 60), heading) * spacing)
    aside = rng.uniform(6, 22) * rng.choice([-1, 1]) * (sort == "beside")
    waves = np.sin(along * rng.uniform(2, 7) + rng.uniform(0, 7))
    return np.asarray(course + normals * (aside + rng.normal(0, 1.0) + rng.normal(0, 0.8) * (along + waves)))


def _found(finder: NeuralLikelihood, standardised: Floats) -> Bools:
    rows, columns = standardised.shape[:2]
    return finder.log_odds(np.pad(standardised, ((0, -rows % 16), (0, -columns % 16), (0, 0))))[:rows, :columns] > -1.0


def _centrelines(mask: Bools) -> np.ndarray:
    centreline = skeletonize(mask)
    points = np.argwhere(centreline)[:, ::-1] + 0.5
    if not len(links := pixel_links(centreline)):
        return np.empty(0, object)
    lines = shapely.simplify(Chains.of(links, np.zeros(len(points), bool)).lines(points), 1.2)
    return lines[shapely.length(lines) > _SHORTEST]
