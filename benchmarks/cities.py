"""Scenes and maps of any size, made by repeating one real case."""

from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import rasterize
from scipy import ndimage

from tiler.scenes.source import Source

_WILD_PATCH = 128


def repeated_scene(case: Path, km: float, path: Path, town_one_in: int = 1) -> Path:
    """Write a VRT of `km` a side. Of every `town_one_in` copies one is the case, and the rest are `wilderness`."""
    add = ElementTree.SubElement
    town = (case / "scene.tif").resolve()
    wild = wilderness(case, path.with_name("wild.tif")) if town_one_in > 1 else town
    height, width = _shape(case, km)
    with rasterio.open(town) as scene:
        root = ElementTree.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
        add(root, "SRS").text = scene.crs.to_wkt()
        add(root, "GeoTransform").text = ",".join(map(repr, scene.transform.to_gdal()))
        size = {"xSize": str(scene.width), "ySize": str(scene.height)}
        for band in scene.indexes:
            stripe = add(root, "VRTRasterBand", dataType="Byte", band=str(band))
            add(stripe, "ColorInterp").text = scene.colorinterp[band - 1].name
            for top, left, is_town in _copies(scene.shape, (height, width), town_one_in):
                source = add(stripe, "SimpleSource")
                add(source, "SourceFilename").text = str(town if is_town else wild.resolve())
                add(source, "SourceBand").text = str(band)
                add(source, "SrcRect", size, xOff="0", yOff="0")
                add(source, "DstRect", size, xOff=str(left), yOff=str(top))
    ElementTree.ElementTree(root).write(path)
    return path


def repeated_map(case: Path, name: str, km: float, town_one_in: int = 1) -> gpd.GeoDataFrame:
    """Return the case's map `name` over each town of `repeated_scene`."""
    shape = _shape(case, km)
    with rasterio.open(case / "scene.tif") as scene:
        # Or what lies beyond one copy's imagery would lie on the next one's.
        roads = gpd.read_file(case / name).to_crs(scene.crs).clip(scene.bounds, keep_geom_type=True, sort=True)
        across, down = scene.transform.a, scene.transform.e
        west, _, _, north = scene.bounds
        corners = [(top, left) for top, left, is_town in _copies(scene.shape, shape, town_one_in) if is_town]
    city = pd.concat([roads.set_geometry(roads.translate(left * across, top * down)) for top, left in corners])
    return city.cx[west : west + shape[1] * across, north + shape[0] * down : north].reset_index(drop=True)


def wilderness(case: Path, path: Path) -> Path:
    """Write a scene like the case's, of its forest or water: its darkest patch with no road, mirrored to fill it."""
    with rasterio.open(case / "scene.tif") as scene:
        image = scene.read()
        roads = rasterize(gpd.read_file(case / "truth.gpkg").geometry, scene.shape, transform=scene.transform)
        brightness = np.where(roads, 1e6, image.mean(axis=0))
        by_patch = ndimage.uniform_filter(brightness, _WILD_PATCH, mode="constant", cval=1e6)
        top, left = np.array(np.unravel_index(by_patch.argmin(), scene.shape)) - _WILD_PATCH // 2
        patch = image[:, top : top + _WILD_PATCH, left : left + _WILD_PATCH]
        margins = [(0, 0), (0, scene.height - patch.shape[1]), (0, scene.width - patch.shape[2])]
        with rasterio.open(path, "w", **scene.profile) as wild:
            wild.write(np.pad(patch, margins, mode="symmetric"))
    return path


def street_grid(case: Path, km: float, folder: Path) -> tuple[Path, Path]:
    """Write a scene of `km` a side, and its probability of road. All its streets are one network, 250 pixels apart."""
    with rasterio.open(case / "scene.tif") as scene:
        rows, columns = np.indices((1000, 1000)) % 250
        streets = np.where((abs(rows - 125) <= 3) | (abs(columns - 125) <= 3), 250, 5).astype(np.uint8)
        layers = {"image": np.maximum(scene.read()[:, :1000, :1000], streets // 2), "probability": streets[None]}
        for name, bands in layers.items():
            (folder / name).mkdir(parents=True, exist_ok=True)
            layout = 1000, 1000, len(bands), scene.crs, scene.transform, "uint8"
            with rasterio.open(folder / name / "scene.tif", "w", "GTiff", *layout) as file:
                file.write(bands)
    image, probability = (repeated_scene(folder / name, km, folder / f"{name}.vrt") for name in layers)
    return image, probability


def finer_scene(case: Path, side: int, factor: int, path: Path) -> Path:
    """Write the case's first `side` pixels as a GeoTIFF with overviews, each pixel split into `factor` by `factor`."""
    with rasterio.open(case / "scene.tif") as scene:
        image = scene.read()[:, :side, :side]
        layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd", "zstd_level": 1}
        transform = scene.transform @ scene.transform.scale(1 / factor)
        shape = (side * factor, side * factor, scene.count)
        with rasterio.open(path, "w", "GTiff", *shape, scene.crs, transform, "uint8", **layout) as fine:
            for top in range(0, side, 128):
                strip = image[:, top : top + 128].repeat(factor, 1).repeat(factor, 2)
                fine.write(strip, window=((top * factor, top * factor + strip.shape[1]), (0, side * factor)))
            fine.build_overviews([2**level for level in range(1, factor.bit_length() + 1)])
    return path


def state_map(case: Path, roads: int) -> gpd.GeoDataFrame:
    """Return the case's old map, and a grid of streets east of it that brings the count to `roads`."""
    town = gpd.read_file(case / "old.gpkg")[["name", "geometry"]]
    _, south, east, _ = town.total_bounds
    number = np.arange(roads - len(town))
    starts = np.column_stack([east + 5000 + number // 1000 * 100, south + number % 1000 * 100])
    streets = shapely.linestrings(starts[:, None] + [[0, 0], [30, 2], [60, -2], [100, 0]])
    far = gpd.GeoDataFrame({"name": np.char.add("Street ", number.astype(str))}, geometry=streets, crs=town.crs)
    return pd.concat([town, far], ignore_index=True)


def _shape(case: Path, km: float) -> tuple[int, int]:
    """Return the rows and columns of the case's pixels that make a square of `km`."""
    across, down = Source.of(str(case / "scene.tif")).pixel_metres
    return round(1000 * km / down), round(1000 * km / across)


def _copies(shape: tuple[int, int], whole: tuple[int, int], town_one_in: int) -> list[tuple[int, int, bool]]:
    """Return each copy's top and left, and whether it is a town. Towns are spread evenly."""
    rows, columns = (enumerate(range(0, length, size)) for length, size in zip(whole, shape, strict=True))
    return [(top, left, (2 * row + column) % town_one_in == 0) for (row, top), (column, left) in product(rows, columns)]
