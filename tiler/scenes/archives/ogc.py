"""The OGC's services: WMS, which draws any box, and WMTS, which serves tiles in any CRS."""

import math
import re
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from energies.errors import InputError
from tiler.crs import ground_length
from tiler.gdal import add
from tiler.locations import redacted
from tiler.scenes.archives import services
from tiler.scenes.source import COARSEST, Source

_WMS_BLOCK = 512
_WMS_PARAMETERS = ("layers", "styles", "format", "version", "crs", "srs")
_SET_BY_GDAL = ("service", "request", "bbox", "width", "height", "transparent")
_PREFIX = re.compile(r"^wmt?s[+:]", re.IGNORECASE)
_MOST_COARSER_LEVELS = 2


def wms_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return a layer drawn in pixels of `resolution` metres, in the URL's CRS or else in Web Mercator."""
    server, given = services.split_query(_PREFIX.sub("", url), *_WMS_PARAMETERS, *_SET_BY_GDAL)
    version = given.get("version") or ("1.3.0" if "crs" in given else "1.1.1")
    if not (layers := given.get("layers")):
        asked = [("SERVICE", "WMS"), ("REQUEST", "GetCapabilities"), ("VERSION", version)]
        _, capabilities = services.fetch_capabilities(services.with_query(server, asked), url)
        names = [name.text or "" for name in capabilities.iterfind(".//{*}Layer/{*}Name")]
        layers = services.chosen_layer(url, None, names, "LAYERS")
    code = given.get("crs") or given.get("srs") or services.WEB_MERCATOR
    try:
        crs = CRS("OGC:CRS84" if code.upper() == "CRS:84" else code)
    except CRSError:
        raise InputError(f"{redacted(url)} names the CRS {code!r}, which is not known. Give an EPSG code.") from None

    root = Element("GDAL_WMS")
    service = SubElement(root, "Service", name="WMS")
    add(service, ServerUrl=server + ("&" if "?" in server else "?"), Version=version, Layers=layers)
    add(service, Styles=given.get("styles", ""), ImageFormat=given.get("format") or "image/png", Transparent="TRUE")
    if version.startswith("1.3"):
        # From this version on, a box follows the CRS's own order of axes.
        add(service, CRS=code, BBoxOrder="yxYX" if crs.axis_info[0].direction == "north" else "xyXY")
    else:
        add(service, SRS=code)
    root.append(_data_window(services.in_crs(area, crs.to_wkt()), crs.to_wkt(), resolution))
    add(root, Projection=crs.to_wkt(), BlockSizeX=_WMS_BLOCK, BlockSizeY=_WMS_BLOCK, BandsCount=4, OverviewCount=0)
    if source := services.cached(services.source_of(url, root, area), area):
        return source
    raise services.no_imagery(url)


def _data_window(area: shapely.Geometry, crs: str, resolution: float) -> Element:
    """Return whole pixels around `area`, on a lattice that starts at the CRS's origin."""
    centre = shapely.get_coordinates(area.centroid)[0]
    step = math.sqrt(area.area) / 100
    metres_per_unit = max(ground_length(centre, centre + each, crs) for each in ([step, 0], [0, step])) / step
    # In a metric CRS the pixels can be the working grid's own, and need no second resampling.
    size = (
        resolution if math.isclose(metres_per_unit, 1, abs_tol=0.01) else float(f"{resolution / metres_per_unit:.3g}")
    )
    west, south, east, north = (np.round(np.array(area.bounds) / size) + [-4, -4, 4, 4]).astype(int).tolist()
    window = Element("DataWindow")
    add(window, UpperLeftX=west * size, UpperLeftY=north * size, LowerRightX=east * size, LowerRightY=south * size)
    add(window, SizeX=east - west, SizeY=north - south)
    return window


def wmts_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return a layer's coarsest level that is fine enough for pixels of `resolution` metres, or its finest."""
    # GDAL's own form is WMTS:url,layer=name.
    address, *options = re.split(r",(?=(?:layer|tilematrixset|style)=)", _PREFIX.sub("", url))
    address, given = services.split_query(address, "layer", "tilematrixset", "style", "service", "request")
    given |= dict(option.split("=", 1) for option in options)
    if not address.partition("?")[0].lower().endswith(".xml"):
        address = services.with_query(address, [("SERVICE", "WMTS"), ("REQUEST", "GetCapabilities")])
    content, capabilities = services.fetch_capabilities(address, url)
    layers = {each.findtext("{*}Identifier", ""): each for each in capabilities.iterfind("{*}Contents/{*}Layer")}
    layer = services.chosen_layer(url, given.get("layer"), list(layers), "LAYER")
    matrix_set = given.get("tilematrixset") or layers[layer].findtext("{*}TileMatrixSetLink/{*}TileMatrixSet", "")
    if not (scales := _scales(capabilities, layers[layer], matrix_set)):
        raise InputError(f"{redacted(url)} has no tile matrix set {matrix_set!r} for {layer}. Check TILEMATRIXSET.")

    def level(matrix: str) -> Source:
        root = Element("GDAL_WMTS")
        add(root, Layer=layer, Style=given.get("style", ""), TileMatrixSet=matrix_set, TileMatrix=matrix, BandsCount=4)
        return services.source_of(url, root, area, content)

    finest_first = sorted(scales, key=scales.__getitem__)
    middle = finest_first[min(len(scales) // 3, 4)]
    metres_per_scale = max(level(middle).pixel_metres) / scales[middle]
    best = max(0, sum(scale * metres_per_scale <= COARSEST * resolution for scale in scales.values()) - 1)
    for matrix in finest_first[best : best + 1 + _MOST_COARSER_LEVELS]:
        if source := services.cached(level(matrix), area):
            return source
    raise services.no_imagery(url)


def _scales(capabilities: Element, layer: Element, matrix_set: str) -> dict[str, float]:
    """Return the scale denominator of each level that the layer has in this set."""
    links = [each for each in layer.iterfind("{*}TileMatrixSetLink") if each.findtext("{*}TileMatrixSet") == matrix_set]
    limited = {each.text for link in links for each in link.iterfind(".//{*}TileMatrixLimits/{*}TileMatrix")}
    scales = {
        matrix.findtext("{*}Identifier", ""): float(matrix.findtext("{*}ScaleDenominator", "nan"))
        for each in capabilities.iterfind("{*}Contents/{*}TileMatrixSet")
        if each.findtext("{*}Identifier") == matrix_set
        for matrix in each.iterfind("{*}TileMatrix")
    }
    return {name: scale for name, scale in scales.items() if name in limited} or scales
