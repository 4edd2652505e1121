"""Maps that hold roads as surfaces, in polygons or in a raster mask, turned into centrelines."""

from collections.abc import Callable, Iterable

import geopandas as gpd
import numpy as np
import shapely
from rasterio.features import geometry_mask

from energies.arrays import Bools
from energies.errors import InputError
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.centrelines import centrelines
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.added.tracing import HALO, Surroundings, trace
from roadgraph.changes.rules import Rules
from tiler.crs import metric_crs, reprojected
from tiler.grid import Grid, Window
from tiler.scenes.scene import ROAD_PIXELS, Scene, working_grid
from tiler.scenes.source import Source, opened, preview

_BLOCK = 1024
_WIDEST_METRES = 40
_MOST_ROAD = 0.6


def from_polygons(frame: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """Each centreline takes the attributes of the polygon at its middle."""
    frame = frame[(shapely.get_dimensions(frame.geometry.to_numpy()) == 2) & ~frame.is_empty]
    own_crs = frame.crs.to_wkt()
    crs = metric_crs(own_crs, np.median(frame.get_coordinates(), axis=0))
    polygons = reprojected(frame.geometry.to_numpy(), own_crs, crs)
    width = 2 * shapely.area(polygons).sum() / shapely.length(polygons).sum()
    if not 1 <= width <= _WIDEST_METRES:
        raise InputError(
            f"{name} holds polygons that are {width:,.0f} m wide on average, so no roads. Give a layer of roads."
        )
    grid = Grid(crs, 0.0, 0.0, min(1.0, width / ROAD_PIXELS), 0, 0)
    tree = shapely.STRtree(polygons)

    def near(window: Window) -> np.ndarray:
        return polygons[tree.query(shapely.transform(window.box, grid.to_world), "intersects")]

    def mask_of(window: Window) -> Bools:
        return np.asarray(geometry_mask(near(window), window.shape, grid.transform_of(window), invert=True))

    blocks = {block for polygon in polygons for block in grid.window_of(polygon).blocks(_BLOCK)}
    lines = _centrelines(mask_of, [block for block in sorted(blocks) if len(near(block))], grid)
    owners = tree.nearest(shapely.line_interpolate_point(lines, 0.5, normalized=True)) if len(lines) else []
    placed = gpd.GeoSeries(reprojected(lines, crs, own_crs), crs=frame.crs, name=frame.active_geometry_name)
    return frame.iloc[owners].reset_index(drop=True).set_geometry(placed)


def from_mask(path: str) -> gpd.GeoDataFrame:
    """A raster of one band in which 0 is background and one other value is road."""
    source = Source.of(path)
    with opened(path) as dataset:
        seen = preview(dataset).filled(0)
        if dataset.count > 1 or len(np.unique(seen[seen != 0])) != 1 or not 0 < (seen > 0).mean() < _MOST_ROAD:
            raise InputError(
                f"{source.name} is a raster but no road mask. Give one band, with 0 for background and one value for "
                "road."
            )
        # A file with a palette is read as its colours, and its roads may be the darker one.
        palette = dataset.colormap(1) if len(source.band_names) > 1 else None
        background, road = (np.array(palette[each][:3] if palette else each, float) for each in (0, seen.max()))
    resolution = max(1.0, *source.pixel_metres)
    scene = Scene(((source,),), working_grid([source], ROAD_PIXELS * resolution, None), find_fill=False)

    def mask_of(window: Window) -> Bools:
        return np.asarray(((scene.read(window) - (road + background) / 2) * (road - background)).sum(axis=-1) > 0)

    return gpd.GeoDataFrame(
        geometry=_centrelines(mask_of, scene.grid.window.blocks(_BLOCK), scene.grid), crs=scene.grid.crs
    )


def _centrelines(mask_of: Callable[[Window], Bools], blocks: Iterable[Window], grid: Grid) -> np.ndarray:
    parts = []
    for block in blocks:
        window = block.grown(HALO)
        around = Surroundings(window, np.zeros(window.shape, np.float32), np.empty(0, object), ROAD_PIXELS)
        parts.append(trace(mask_of(window), around, block))
    skeleton = cleaning.without_artefacts(Skeleton.joined(parts), Rules(), ROAD_PIXELS)
    return np.array(
        [shapely.linestrings(grid.to_world(line.points)) for line in centrelines(skeleton, ROAD_PIXELS)], object
    )
