"""Small scenes, maps and probability rasters. Places are (x, y) in metres from the upper left corner."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine
from scipy import ndimage
from scipy.special import expit

import roadfield
from energies.graphs import components
from roadgraph.topology import Topology

CRS = "EPSG:32631"
WEST = 500_000.0
NORTH = 5_400_000.0
TRANSFORM = Affine(1, 0, WEST, 0, -1, NORTH)


def on_ground(polyline):
    return shapely.LineString([(WEST + x, NORTH - y, *rest) for x, y, *rest in polyline])


def road_frame(polylines, **columns):
    return gpd.GeoDataFrame({**columns, "geometry": [on_ground(polyline) for polyline in polylines]}, crs=CRS)


def write_raster(path, bands, transform=TRANSFORM, crs=CRS, driver="GTiff", **profile):
    bands = np.asarray(bands)
    bands = bands[None] if bands.ndim == 2 else bands
    count, height, width = bands.shape
    with rasterio.open(path, "w", driver, width, height, count, crs, transform, bands.dtype, **profile) as file:
        file.write(bands)
    return path


def distance_from(polylines, shape):
    rows, columns = np.indices(shape) + 0.5
    if not polylines:
        return np.full(shape, np.inf)
    nearest = np.full(shape, np.inf)
    for start, end in (pair for polyline in polylines for pair in pairwise(np.array(polyline, float)[:, :2])):
        x = columns - start[0]
        y = rows - start[1]
        step = end - start
        share = np.clip((x * step[0] + y * step[1]) / max(step @ step, 1e-12), 0, 1)
        np.minimum(nearest, (x - share * step[0]) ** 2 + (y - share * step[1]) ** 2, out=nearest)
    return np.sqrt(nearest)


def log_odds_of(polylines, shape, width=7.0, noise=0.0, seed=0):
    clean = np.clip(2.5 * (width / 2 - distance_from(polylines, shape)), -5, 5)
    blotches = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2) * 7
    return (clean + noise * blotches).astype(np.float32)


def photograph(polylines, shape, width=7.0, road=(170, 170, 170), ground=(70, 100, 60)):
    """(row, column, band), with grain and some mottling."""
    rng = np.random.default_rng(0)
    cover = np.clip(width / 2 + 0.5 - distance_from(polylines, shape), 0, 1)[..., None]
    mottling = ndimage.gaussian_filter(rng.normal(0, 40, (*shape, 1)), (3, 3, 0))
    return (cover * road + (1 - cover) * (ground + mottling) + rng.normal(0, 3, (*shape, len(road)))).astype(np.float32)


def texture(shape, bands=3, seed=0):
    return np.random.default_rng(seed).integers(40, 200, (bands, *shape), dtype=np.uint8)


def parts_of(frame):
    """How many separate networks the lines form, joined at shared vertices only."""
    topology = Topology.of(frame.to_crs(CRS).explode().geometry.dropna().to_numpy(), 1e-3)
    return len(set(components(topology.links, len(topology.points))))


@dataclass
class Site:
    """A scene whose road probability is known, so that a test of the later stages needs no training."""

    folder: Path
    shape: tuple[int, int]

    @classmethod
    def showing(cls, folder, polylines, shape=(300, 400), log_odds=None, unseen=None, image=None, **drawing):
        folder.mkdir(exist_ok=True)
        image = texture(shape) if image is None else np.clip(image, 1, 255).astype(np.uint8).transpose(2, 0, 1)
        if unseen is not None:
            image[:, *unseen] = 0
        write_raster(folder / "scene.tif", image, nodata=0)
        write_raster(
            folder / "probability.tif",
            expit(log_odds_of(polylines, shape, **drawing) if log_odds is None else log_odds),
        )
        return cls(folder, shape)

    @property
    def scene(self):
        return self.folder / "scene.tif"

    @property
    def probability(self):
        return self.folder / "probability.tif"

    def update(self, old, out="out", **options):
        old = road_frame(old) if isinstance(old, list) else old
        return roadfield.update(self.scene, old, self.folder / out, **self._options(options))

    def extract(self, out="out", **options):
        return roadfield.extract(self.scene, self.folder / out, **self._options(options))

    def _options(self, options):
        return {"probability": self.probability, "workers": 0, "progress": False} | options


def street_grid(steps):
    """Each block's side is a line of its own."""
    down = [[(at, a), (at, b)] for at in steps for a, b in pairwise(steps)]
    return down + [[(y, x) for x, y in polyline] for polyline in down]


def lengths(result):
    """The metres that are ticked of each kind, and that are unverified. The rare kinds only if there are any."""
    kilometres = result.run["kilometres"]
    return {kind: round(1000 * km) for kind, km in kilometres.items() if km or kind not in ("reclassed", "rebuilt")}


# A ring road, a lane that has gone, and a new street with a close off it.
RING = [[(40, 40), (360, 40)], [(360, 40), (360, 260)], [(360, 260), (40, 260)], [(40, 260), (40, 40)]]
RING_WITH_LANE = [[(40, 40), (100, 40), (360, 40)], *RING[1:], [(100, 40), (110, 160)]]
NEW_STREETS = [[(220, 40), (220, 260)], [(220, 150), (310, 150)]]
