"""A city of any size: a VRT that repeats one real scene, with its map repeated too."""

from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import rasterio


def repeated_scene(case: Path, side: int, path: Path) -> Path:
    add = ElementTree.SubElement
    original = (case / "scene.tif").resolve()
    with rasterio.open(original) as scene:
        root = ElementTree.Element("VRTDataset", rasterXSize=str(side), rasterYSize=str(side))
        add(root, "SRS").text = scene.crs.to_wkt()
        add(root, "GeoTransform").text = ",".join(map(repr, scene.transform.to_gdal()))
        size = {"xSize": str(scene.width), "ySize": str(scene.height)}
        for band in scene.indexes:
            stripe = add(root, "VRTRasterBand", dataType="Byte", band=str(band))
            add(stripe, "ColorInterp").text = scene.colorinterp[band - 1].name
            for top, left in product(range(0, side, scene.height), range(0, side, scene.width)):
                source = add(stripe, "SimpleSource")
                add(source, "SourceFilename").text = str(original)
                add(source, "SourceBand").text = str(band)
                add(source, "SrcRect", size, xOff="0", yOff="0")
                add(source, "DstRect", size, xOff=str(left), yOff=str(top))
    ElementTree.ElementTree(root).write(path)
    return path


def repeated_map(case: Path, name: str, side: int) -> gpd.GeoDataFrame:
    roads = gpd.read_file(case / name)
    with rasterio.open(case / "scene.tif") as scene:
        metres = scene.res[0]
        west, north = (scene.bounds.left, scene.bounds.top)
        corners = product(range(0, side, scene.height), range(0, side, scene.width))
    city = pd.concat([roads.set_geometry(roads.translate(left * metres, -top * metres)) for top, left in corners])
    return city.cx[west : west + side * metres, north - side * metres : north].reset_index(drop=True)
