"""A drawn town as the files that a user would bring."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from pyproj import CRS

from roadfield.demo.extract import write_extract
from roadfield.demo.painting import paint
from roadfield.demo.streets import Streets
from roadgraph.maps.write import write_layer
from tiler.grid import Grid

_CRS = "EPSG:32631"
_WEST = 500_000.0
_NORTH = 5_400_000.0


@dataclass(frozen=True)
class Town:
    scene: Path
    old_map: Path
    truth: Path

    @classmethod
    def at(cls, folder: Path) -> "Town":
        return cls(folder / "town.tif", folder / "town-old.gpkg", folder / "town-truth.gpkg")

    @property
    def extract(self) -> Path:
        """The old map again, as an OpenStreetMap file."""
        return self.old_map.with_suffix(".osm")

    def draw(self, size: int = 1024, seed: int = 0) -> "Town":
        """Write the files of a town `size` metres square, and return it."""
        rng = np.random.default_rng(seed)
        streets = Streets.plan(size, rng)
        grid = Grid(CRS(_CRS).to_wkt(), _WEST, _NORTH, 1.0, size, size)
        self.scene.parent.mkdir(parents=True, exist_ok=True)
        layout = {"height": size, "width": size, "count": 3, "dtype": "uint8", "crs": _CRS, "transform": grid.transform}
        with rasterio.open(self.scene, "w", "GTiff", tiled=True, compress="deflate", **layout) as file:
            file.write(paint(streets, rng).transpose(2, 0, 1))
        for path, lines in ((self.old_map, streets.mapped), (self.truth, streets.existing)):
            numbers = np.arange(1, len(lines) + 1)
            columns = {"road_id": numbers, "name": [f"Street {number}" for number in numbers]}
            roads = gpd.GeoDataFrame(columns, geometry=shapely.transform(lines, grid.to_world), crs=_CRS)
            path.unlink(missing_ok=True)
            write_layer(roads, path, "roads")
            if path == self.old_map:
                write_extract(roads, self.extract)
        return self
