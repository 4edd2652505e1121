"""The report of a finished run, written again from what its folder holds now."""

import geopandas as gpd
import numpy as np
import shapely

from cluster.runs.folder import MOSAIC, REPORT, RunFolder
from cluster.stages import previews
from roadfield.report.page import render
from roadfield.review.lines import Placement
from roadfield.review.rasters import Imagery, overview_of
from roadfield.updated import OldMap
from roadgraph.graph.placing import MapFrame
from roadgraph.lines import line_parts
from tiler.mosaic import Mosaic


def write_reviewed(
    folder: RunFolder,
    changes: gpd.GeoDataFrame,
    unusable: gpd.GeoDataFrame,
    imagery: Imagery | None,
    earlier: Imagery | None,
) -> None:
    """Replace the report. With no `imagery`, its cards show the overview."""
    record = folder.record()
    grid = Mosaic.open((folder / MOSAIC).url).grid
    placement = Placement.of(record, changes.crs.to_wkt(), grid)

    def in_the_image(geometry: np.ndarray) -> np.ndarray:
        return placement.registration.onto_image(placement.in_pixels(geometry))

    batches = (placement.in_pixels(line_parts(batch.geometry)[0]) for batch in OldMap(folder).features or ())
    old = previews.longest_lines(batches, grid.window, 0.5)
    drawn = changes[~changes.geometry.isna() & ~changes.geometry.is_empty]
    shown = previews.Pictures.of(
        overview_of(folder, grid),
        placement.registration.onto_image(old),
        shapely.get_parts(placement.in_pixels(unusable.geometry.to_numpy())),
        drawn.assign(pixels=in_the_image(drawn.geometry.to_numpy())),
    )
    shown = shown.with_chips(*(each.chips(shown.chip_windows()) if each else [] for each in (imagery, earlier)))
    frame = MapFrame(grid, placement.map_crs, placement.registration)
    (folder / REPORT).write(
        render(record, shown, frame, imagery.scene.windows if imagery else (), folder.files.url).encode()
    )
