"""Tiles in Web Mercator at a URL with {z}, {x} and {y}."""

import io
import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import shapely
from PIL import Image

from energies.errors import InputError
from tiler.gdal import add
from tiler.locations import redacted
from tiler.remote import web
from tiler.remote.failures import UnreachableError
from tiler.scenes.archives import services
from tiler.scenes.archives.tile_cache import MISSING_STATUSES
from tiler.scenes.source import COARSEST, Source

_HALF_WORLD = 20037508.342789244
_USUAL_TILE = 256
_MOST_PIXELS = 2**30
# From the zoom that suits the working grid: those to try next, if the service lacks it.
_OTHER_ZOOMS = (0, 1, -1, 2, -2)


def xyz_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return the coarsest zoom that is fine enough for pixels of `resolution` metres, or the nearest that is served."""
    template = _template(url)
    equator = 2 * _HALF_WORLD * math.cos(math.radians(area.centroid.y))
    pixels = equator / (COARSEST * resolution)
    sides = (_tile_side(url, template, area, zoom) for zoom in _zooms(pixels, _USUAL_TILE))
    if side := next(filter(None, sides), None):
        for zoom in _zooms(pixels, side):
            if source := services.cached(services.source_of(url, _description(template, zoom, side), area), area):
                return source
    raise services.no_imagery(url)


def _template(url: str) -> str:
    template = re.sub(r"^xyz\+", "", url, flags=re.IGNORECASE)
    template = re.sub(
        r"\$?(?:\{|%7B)([\w-]+)(?:\}|%7D)", lambda name: f"{{{name[1].lower()}}}", template, flags=re.IGNORECASE
    )
    template = re.sub(r"\{switch:(\w+)[\w,]*\}", r"\1", template)
    template = template.replace("{zoom}", "{z}").replace("{s}", "a").replace("{r}", "")
    if set(re.findall(r"\{.*?\}", template)) not in ({"{z}", "{x}", "{y}"}, {"{z}", "{x}", "{-y}"}):
        raise InputError(
            f"{redacted(url)} is not a whole XYZ template. It needs {{z}}, {{x}}, and {{y}} or {{-y}}, "
            "and every other {name} filled in."
        )
    return template


def _zooms(pixels: float, side: int) -> Iterator[int]:
    """Yield zooms for tiles of `side` pixels, from the first at which the world is `pixels` wide."""
    best = math.ceil(math.log2(pixels / side))
    return (best + step for step in _OTHER_ZOOMS if 1 <= 2 ** (best + step) <= _MOST_PIXELS / side)


def _tile_side(url: str, template: str, area: shapely.Geometry, zoom: int) -> int | None:
    """Return the width in pixels of the tiles of this zoom, or None if none of a few in `area` is served."""
    points = services.probes(services.in_crs(area, services.WEB_MERCATOR))
    tiles = np.floor((points * [1, -1] + _HALF_WORLD) / (2 * _HALF_WORLD) * 2**zoom).astype(int)
    for x, y in dict.fromkeys(map(tuple, tiles.tolist())):
        try:
            content = web.fetch(template.format_map({"z": zoom, "x": x, "y": y, "-y": 2**zoom - 1 - y}), name=url)
        except UnreachableError as error:
            # Beyond their last zoom some services answer 400.
            if error.status in (*MISSING_STATUSES, 400):
                continue
            raise
        if content:
            try:
                return Image.open(io.BytesIO(content)).width
            except OSError:
                raise InputError(f"{redacted(url)} answers with no image. Check the address and its key.") from None
    return None


def _description(template: str, zoom: int, side: int) -> Element:
    root = Element("GDAL_WMS")
    add(SubElement(root, "Service", name="TMS"), ServerUrl=template.replace("{-y}", "{y}").replace("{", "${"))
    window = SubElement(root, "DataWindow")
    add(window, UpperLeftX=-_HALF_WORLD, UpperLeftY=_HALF_WORLD, LowerRightX=_HALF_WORLD, LowerRightY=-_HALF_WORLD)
    add(window, TileLevel=zoom, TileCountX=1, TileCountY=1, YOrigin="bottom" if "{-y}" in template else "top")
    # The fourth band is alpha, which is how a missing tile comes to be unseen.
    add(root, Projection=services.WEB_MERCATOR, BlockSizeX=side, BlockSizeY=side, BandsCount=4, OverviewCount=0)
    return root
