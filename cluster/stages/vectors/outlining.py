"""The mask as polygons, for the methods whose result is a region."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.partitions import Partitions, stored
from energies.arrays import Arrays
from roadgraph import outlines
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import GEOMETRY, PartitionedTable, Table
from tiler.files import Files
from tiler.grid import Window
from tiler.mosaic import Mosaic

_OUTLINES = Table("outlines", {"pixels": GEOMETRY})


def outline(partitions: Partitions, mosaic: Mosaic) -> PartitionedTable:
    """Return the polygons of the mask, cut at the edges of the partitions."""
    windows = replace(mosaic.tiling, size=partitions.side).tiles()
    return partitions.table(
        _OUTLINES, partitions.each("outline", _outline, (partitions.work, mosaic), windows).values()
    )


def surfaces_of(table: PartitionedTable, frame: MapFrame) -> gpd.GeoDataFrame:
    """Return the layer `surfaces`: those polygons made whole, in the map's CRS."""
    polygons = outlines.joined(list(partition["pixels"]) for partition in table.partitions())
    areas = np.round(shapely.area(polygons) * frame.grid.resolution**2, 1)
    return gpd.GeoDataFrame({"area_m2": areas}, geometry=shapely.transform(polygons, frame.from_image), crs=frame.crs)


def _outline(shared: tuple[Files, Mosaic], partition: Window) -> Arrays:
    work, mosaic = shared
    polygons = np.array(outlines.outlines_in(mosaic.read("mask", partition) > 0, partition), object)
    return stored(work, _OUTLINES, name_of(partition), pd.DataFrame({"pixels": polygons}))
