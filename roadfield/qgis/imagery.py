"""A scene's files as layers of a QGIS project."""

import io
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
from affine import Affine
from PIL import Image
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.io import MemoryFile

from cluster.stages.previews import Picture
from energies.arrays import Floats
from roadfield.inputs import is_temporary
from roadfield.qgis.layers import Layer, colour_style
from tiler.crs import moved
from tiler.grid import Grid
from tiler.locations import is_remote, is_web, redacted, suffix_of
from tiler.pictures import shown_bands
from tiler.scenes.scene import Scene
from tiler.scenes.source import Source

OVERVIEW = "roadfield-overview.tif"

_Band = tuple[Source, int]
"""A file, and the number of one of its bands, from 1."""
_Piece = Sequence[_Band]
"""The red, green and blue of one place."""


def linked_imagery(
    scene: Scene, folder: str, title: str = "imagery", shift: Floats | None = None
) -> tuple[list[Layer], bool]:
    """Return layers that read the scene's own files, and whether they show all of it.

    Files that share a CRS and a data type make one layer, so a city of a thousand files opens as quickly as one.
    `shift` is how far the scene lies off, in pixels of its grid, which the layers make up for.
    """
    mosaics: dict[object, list[_Piece]] = defaultdict(list)
    linkable = [stack for stack in scene.stacks if all(map(_can_link, stack))]
    for stack in linkable:
        bands = [(source, number) for source in stack for number in source.decoding.indexes]
        first = stack[0]
        # A VRT cannot turn its sources, so a file that is not north up stands alone.
        kind = (first.crs, first.dtype) if _is_north_up(first.transform) else first.path
        mosaics[kind].append([bands[index] for index in shown_bands(scene)])
    titles = [title, *(f"{title} {number + 1}" for number in range(1, len(mosaics)))]
    layers = [
        _layer(name, pieces, folder, _correction(scene.grid, shift, pieces[0][0][0].crs))
        for name, pieces in zip(titles, mosaics.values(), strict=False)
    ]
    return layers, len(linkable) == len(scene.stacks)


def overview_file(overview: Picture, grid: Grid) -> bytes:
    """Return the report's picture of the whole scene as a GeoTIFF."""
    pixels = np.asarray(Image.open(io.BytesIO(overview.jpeg)))
    height, width, _ = pixels.shape
    rows, columns = overview.window.shape
    transform = grid.transform_of(overview.window) @ Affine.scale(columns / width, rows / height)
    layout = {"width": width, "height": height, "count": 3, "dtype": "uint8", "crs": grid.crs, "transform": transform}
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", tiled=True, compress="jpeg", photometric="ycbcr", **layout) as file:
            file.write(pixels.transpose(2, 0, 1))
        return bytes(memory.read())


def overview_layer(grid: Grid) -> Layer:
    return Layer("imagery (overview)", f"./{OVERVIEW}", "gdal", grid.crs, colour_style([1, 2, 3], is_bytes=True))


def _can_link(source: Source) -> bool:
    """Return whether QGIS would find this file later, with no key, and show it where Roadfield read it."""
    path = source.path
    # A description stands for a service, or for a file that is warped as it is read.
    if source.access.description or source.decoding.palette:
        return False
    if is_remote(path):
        return is_web(path) and redacted(path) == path and suffix_of(path) in (".tif", ".tiff", ".jp2")
    if is_temporary(path) or not Path(path).is_file():
        return False
    # A file that has only ground control points has no transform of its own for a VRT to use.
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        return bool(dataset.transform == source.transform)


def _is_north_up(transform: Affine) -> bool:
    return bool(transform.b == transform.d == 0 and transform.a > 0 > transform.e)


def _correction(grid: Grid, shift: Floats | None, crs: str) -> Affine:
    """Return the translation in `crs` that undoes a shift of so many pixels."""
    if shift is None or not shift.any():
        return Affine.identity()
    middle = np.array([grid.width, grid.height]) / 2
    wanted, found = moved(grid.to_world(np.array([middle, middle + shift])), grid.crs, crs)
    return Affine.translation(*(wanted - found))


def _layer(title: str, pieces: Sequence[_Piece], folder: str, correction: Affine) -> Layer:
    first = pieces[0][0][0]
    is_bytes = first.dtype == "uint8"
    if correction != Affine.identity() or any(source is not first for piece in pieces for source, _ in piece):
        return Layer(title, _virtual_mosaic(pieces, correction), "gdal", first.crs, colour_style([1, 2, 3], is_bytes))
    path = _gdal_path(first)
    if path.startswith(f"{folder}/"):
        path = "." + path.removeprefix(folder)
    return Layer(title, path, "gdal", first.crs, colour_style([number for _, number in pieces[0]], is_bytes))


def _gdal_path(source: Source) -> str:
    return f"/vsicurl/{source.path}" if is_remote(source.path) else source.path


def _virtual_mosaic(pieces: Sequence[_Piece], correction: Affine) -> str:
    """Return the text of a VRT of three bands, on the pixels of the finest file. The first piece lies on top."""
    sources = [source for piece in pieces for source, _ in piece]
    finest = min(sources, key=lambda source: abs(source.transform.determinant))
    boxes = np.array([_box_on(finest, source) for source in sources])
    origin = np.floor(boxes[:, :2].min(axis=0))
    width, height = np.ceil(boxes[:, 2:].max(axis=0) - origin).astype(int)
    mosaic = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    SubElement(mosaic, "SRS").text = finest.crs
    transform = correction @ finest.transform @ Affine.translation(*origin)
    SubElement(mosaic, "GeoTransform").text = ",".join(str(float(term)) for term in transform.to_gdal())
    for colour in range(3):
        band = SubElement(mosaic, "VRTRasterBand", dataType=typename_fwd[dtype_rev[finest.dtype]])
        for source, number in (piece[colour] for piece in reversed(pieces)):
            band.append(_mosaic_source(source, number, _box_on(finest, source) - np.tile(origin, 2)))
    return tostring(mosaic, "unicode")


def _box_on(reference: Source, source: Source) -> np.ndarray:
    """Return the left, top, right and bottom of `source` in the pixels of `reference`."""
    corners = np.array([[0, 0], [source.extent.right, source.extent.bottom]], float)
    return np.asarray(reference.to_pixels(source.to_world(corners)).round(4).ravel())


def _mosaic_source(source: Source, band: int, box: np.ndarray) -> Element:
    left, top, right, bottom = box.tolist()
    rows, columns = source.extent.shape
    element = Element("ComplexSource")
    SubElement(element, "SourceFilename").text = _gdal_path(source)
    SubElement(element, "SourceBand").text = str(band)
    SubElement(element, "SrcRect", xOff="0", yOff="0", xSize=str(columns), ySize=str(rows))
    SubElement(element, "DstRect", xOff=str(left), yOff=str(top), xSize=str(right - left), ySize=str(bottom - top))
    SubElement(element, "UseMaskBand").text = "true"
    return element
