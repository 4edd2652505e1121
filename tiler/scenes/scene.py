"""Many raster files as one image on the working grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from rasterio.features import geometry_mask

from energies.arrays import Floats
from energies.errors import InputError
from tiler.crs import metric_crs
from tiler.grid import Grid, Window
from tiler.scenes.bands import roles_of
from tiler.scenes.reading.warp import read_onto, warp_bytes
from tiler.scenes.source import Source
from tiler.scenes.view import View

Stack = tuple[Source, ...]
"""Files of one place whose bands, in order, make one image."""

ROAD_PIXELS = 7
_NATIVE_ROAD_PIXELS = (6, 9)
_FEWEST_SOURCE_PIXELS = 2
_LONGEST_PIXELS = 2_000_000
_LONGEST_METRES = 2_000_000


@dataclass(frozen=True)
class Scene:
    stacks: tuple[Stack, ...]
    grid: Grid
    aoi: shapely.Geometry | None = None
    find_fill: bool = True
    given_names: tuple[str, ...] = ()
    """Of the bands, in place of the files' own."""

    @property
    def band_names(self) -> tuple[str, ...]:
        return self.given_names or _band_names(self.stacks[0])

    @property
    def roles(self) -> tuple[str, ...]:
        return roles_of(self.band_names)

    @property
    def sources(self) -> list[Source]:
        return [source for stack in self.stacks for source in stack]

    @property
    def name(self) -> str:
        first, *others = self.sources
        return first.name + (f" (and {len(others)} more)" if others else "")

    @cached_property
    def windows(self) -> tuple[Window, ...]:
        """Where each stack lies on the grid."""
        return tuple(self.grid.window_of(stack[0].footprint(self.grid.crs)) & self.grid.window for stack in self.stacks)

    def read(self, window: Window) -> Floats:
        """Return (row, column, band), with NaN where there is no imagery or the ground is obscured."""
        return self.view(window).usable

    def stamp(self) -> list[object]:
        """Return what identifies the imagery, as JSON, so that a run is not resumed with another."""
        return [source.stamp() for source in self.sources]

    def read_bytes(self, window: Window) -> int:
        """Return the most memory that reading `window` takes, its result included."""
        return window.area * 4 * len(self.band_names) + max(
            warp_bytes(source, self.grid, window) for source in self.sources
        )

    def view(self, window: Window) -> View:
        """Return the imagery with its clouds, and where they are. Where files overlap, the first with imagery wins."""
        image = np.full((*window.shape, len(self.band_names)), np.nan, np.float32)
        for stack, covered in zip(self.stacks, self.windows, strict=True):
            if part := window & covered:
                rasters = np.concatenate([read_onto(source, self.grid, part, self.find_fill) for source in stack])
                target = image[part.within(window)]
                wanted = np.isnan(target[..., 0]) & ~np.isnan(rasters).any(axis=0)
                np.copyto(target, rasters.transpose(1, 2, 0), where=wanted[..., None])
        if self.aoi is not None:
            image[geometry_mask([self.aoi], window.shape, self.grid.transform_of(window))] = np.nan
        return View(image, np.zeros(window.shape, bool), self.grid.transform_of(window))


def stacked(sources: Sequence[Source]) -> tuple[Stack, ...]:
    """Single-band files of one and the same footprint are the bands of one image. All others are its pieces."""
    stacks: list[list[Source]] = []
    outlines: list[shapely.Polygon] = []
    for source in sources:
        outline = source.footprint(sources[0].crs)
        same = np.flatnonzero(shapely.hausdorff_distance(np.array(outlines, object), outline) < outline.length / 4000)
        if len(source.band_names) == 1 and len(same) and len(stacks[same[0]][0].band_names) == 1:
            stacks[same[0]].append(source)
        else:
            stacks.append([source])
            outlines.append(outline)
    for stack in stacks:
        if len(_band_names(stack)) != len(_band_names(stacks[0])):
            raise InputError(
                f"{stack[0].name} has {len(_band_names(stack))} band(s) but {stacks[0][0].name} has "
                f"{len(_band_names(stacks[0]))}. Give files with the same bands, or run them separately."
            )
    return tuple(tuple(stack) for stack in stacks)


def working_crs(sources: Sequence[Source]) -> str:
    return metric_crs(sources[0].crs, sources[0].centre)


def working_grid(
    sources: Sequence[Source], road_width: float, resolution: float | None, aoi: shapely.Geometry | None = None
) -> Grid:
    """The grid on which a road is about seven pixels wide: the first file's own, if that is near enough."""
    _require_detail(sources, road_width)
    first = sources[0]
    crs = working_crs(sources)
    a, b, west, d, e, north = first.transform[:6]
    north_up = crs == first.crs and b == d == 0 and math.isclose(a, -e, rel_tol=1e-9) and a > 0
    suits = north_up and _NATIVE_ROAD_PIXELS[0] <= road_width / a <= _NATIVE_ROAD_PIXELS[1]
    resolution = resolution or (a if suits else road_width / ROAD_PIXELS)
    on_own_pixels = north_up and math.isclose(resolution, a, rel_tol=1e-9)
    lattice = Grid(crs, west, north, a, 0, 0) if on_own_pixels else Grid(crs, 0.0, 0.0, resolution, 0, 0)
    covered = shapely.union_all([source.footprint(crs) for source in sources])
    if aoi is not None and not (covered := covered & aoi).area:
        raise InputError(f"The area of interest does not overlap {first.name}. Check the coordinates given to --aoi.")
    longest = min(_LONGEST_PIXELS * resolution, _LONGEST_METRES)
    if not np.isfinite(covered.bounds).all() or np.ptp(np.reshape(covered.bounds, (2, 2)), axis=0).max() > longest:
        raise InputError(
            f"{first.name}, with any other scenes, spans more than {longest / 1000:,.0f} km: too much for one grid of "
            f"{resolution:g} m. Run distant places separately, or limit the run with --aoi."
        )
    window = lattice.window_of(covered)
    west, north = lattice.to_world(window.origin)
    return Grid(crs, float(west), float(north), lattice.resolution, *window.shape)


def detailed_resolution(sources: Sequence[Source], road_width: float, pixels: int) -> float | None:
    """That of `pixels` across a road, as far as the imagery goes. None if that is no finer than usual."""
    finest = max(road_width / pixels, float(f"{math.sqrt(math.prod(sources[0].pixel_metres)):.2g}"))
    return finest if road_width / finest > _NATIVE_ROAD_PIXELS[1] else None


def _require_detail(sources: Sequence[Source], road_width: float) -> None:
    for source in sources:
        if not (size := max(source.pixel_metres)) * _FEWEST_SOURCE_PIXELS <= road_width * 1.01:
            raise InputError(
                f"{source.name} has pixels of {size:.3g} m, too coarse for roads {road_width:g} m wide. Use imagery of "
                f"{road_width / _FEWEST_SOURCE_PIXELS:g} m or finer, or give a larger --road-width."
            )


def _band_names(stack: Sequence[Source]) -> tuple[str, ...]:
    return tuple(name for source in stack for name in source.band_names)
