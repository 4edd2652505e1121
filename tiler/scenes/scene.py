"""Many raster files as one image on the working grid."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from rasterio.features import geometry_mask

from energies.arrays import Bools, Floats
from energies.errors import InputError
from tiler.crs import metric_crs
from tiler.grid import Grid, Window
from tiler.remote.parallel import in_parallel
from tiler.scenes.bands import roles_of
from tiler.scenes.clouds.finder import CloudFinder
from tiler.scenes.reading.composite import Stack, composite, flagged_by
from tiler.scenes.reading.warp import shares_pixels, warp_bytes
from tiler.scenes.source import Source
from tiler.scenes.stacks import band_names, stacked
from tiler.scenes.view import View

__all__ = ["ROAD_PIXELS", "Scene", "Stack", "detailed_resolution", "stacked", "working_crs", "working_grid"]

ROAD_PIXELS = 7
_NATIVE_ROAD_PIXELS = (6, 9)
_FEWEST_SOURCE_PIXELS = 2
_LONGEST_PIXELS = 2_000_000
_LONGEST_METRES = 2_000_000
# Under a cloud that no mask names, so many overlapping files are tried.
_MOST_LAYERS = 3


@dataclass(frozen=True)
class Scene:
    stacks: tuple[Stack, ...]
    grid: Grid
    aoi: shapely.Geometry | None = None
    find_fill: bool = True
    given_names: tuple[str, ...] = ()
    """Of the bands, in place of the files' own."""
    masks: tuple[Source, ...] = ()
    """The user's rasters of where the imagery is unusable."""
    clouds: CloudFinder | None = None

    @property
    def band_names(self) -> tuple[str, ...]:
        return self.given_names or band_names(self.stacks[0])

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

    @property
    def is_resampled(self) -> bool:
        return not all(shares_pixels(source, self.grid) for source in self.sources)

    @cached_property
    def windows(self) -> tuple[Window, ...]:
        """Where each stack lies on the grid."""
        return tuple(self.grid.window_of(stack[0].footprint(self.grid.crs)) & self.grid.window for stack in self.stacks)

    def read(self, window: Window) -> Floats:
        """Return (row, column, band), with NaN where there is no imagery or the ground is obscured."""
        return self.view(window).usable

    def read_unscreened(self, window: Window, keep: bool = True) -> Floats:
        """Return the imagery as it is, which is quick, for a caller who knows already where it is unusable.

        Where files overlap, the search for clouds and fill also decides which file shows, so it is made all the same.
        """
        if len(pieces := self._pieces(window)) != 1:
            return self.view(window).image
        return composite(pieces, self.grid, window, len(self.band_names), find_fill=False, keep=keep)[0]

    def read_in_detail(self, window: Window, times: int) -> Floats:
        """Return what `read_unscreened` does, for a window of the grid that is `times` as fine.

        Where the files have no more detail than the working grid, it is interpolated.
        """
        fine = replace(self, grid=self.grid.finer(times), clouds=None, masks=(), aoi=None)
        image = fine.read_unscreened(window, keep=False)
        outer = window.aligned(times)
        coarse = Window(*(edge // times for edge in astuple(outer)))
        if self.clouds and len(self._pieces(coarse)) > 1:
            # Clouds are found on the working grid, so what shows from beneath one has no more detail than that.
            clear = self.view(coarse).image
            is_beneath = (clear != self._layer(coarse, 0, True)[0]) & ~np.isnan(clear)
            clear, is_beneath = (each.repeat(times, 0).repeat(times, 1) for each in (clear, is_beneath))
            np.copyto(image, clear[window.within(outer)], where=is_beneath[window.within(outer)])
        return image

    def view(self, window: Window) -> View:
        """Return the imagery with its clouds, and where they are. Where files overlap, the first that is clear wins."""
        pieces = self._pieces(window) if self.is_of_interest(window) else []
        image, obscured = self._layer(window, 0, bool(pieces))
        for depth in range(1, min(len(pieces), _MOST_LAYERS) if self.clouds else 0):
            if obscured.any():
                beneath, hidden = self._layer(window, depth, True)
                clear = obscured & ~hidden & ~np.isnan(beneath[..., 0])
                image[clear] = beneath[clear]
                obscured &= ~clear
        if self.masks and pieces:
            obscured |= flagged_by(self.masks, self.grid, window)
        transform = self.grid.transform_of(window)
        if self.aoi is not None and pieces:
            image[geometry_mask([self.aoi], window.shape, transform)] = np.nan
        return View(image, obscured & ~np.isnan(image[..., 0]), transform)

    def is_of_interest(self, window: Window) -> bool:
        return self.aoi is None or bool(self.aoi.intersects(shapely.transform(window.box, self.grid.to_world)))

    def stamp(self) -> list[object]:
        """Return what identifies the imagery, as JSON, so that a run is not resumed with another."""
        files = [*self.sources, *self.masks]
        return [*in_parallel(Source.stamp, files), {"find_clouds": self.clouds is not None}]

    def read_bytes(self, window: Window) -> int:
        """Return the most memory that reading `window` takes, with its result but without GDAL's cache."""
        outer = self.clouds.context(window) if self.clouds else window
        kinds = {(stack[0].dtype, stack[0].transform.a, stack[0].overviews): stack for stack in self.stacks}
        reading = max(sum(warp_bytes(source, self.grid, outer) for source in stack) for stack in kinds.values())
        return outer.area * (4 * len(self.band_names) + 4) + reading

    def _pieces(self, window: Window) -> list[tuple[Stack, Window]]:
        return [(stack, place) for stack, place in zip(self.stacks, self.windows, strict=True) if place & window]

    def _layer(self, window: Window, depth: int, is_imaged: bool) -> tuple[Floats, Bools]:
        """Return the imagery that lies under `depth` usable files, and where it is obscured."""
        clouds = self.clouds if is_imaged else None
        outer = clouds.context(window) if clouds else window
        pieces = self._pieces(outer) if is_imaged else []
        image, masked = composite(pieces, self.grid, outer, len(self.band_names), self.find_fill, depth)
        if not clouds:
            return image, masked
        inside = window.within(outer)
        return image[inside].copy(), masked[inside] | clouds.obscured(image, window)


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
