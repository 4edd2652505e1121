"""From the address of an XYZ, WMS or WMTS service to its levels of tiles, and the one of those that suits a run."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import morecantile
import numpy as np
import shapely
from affine import Affine
from morecantile.utils import meters_per_unit
from owslib.wms import WebMapService
from owslib.wmts import WebMapTileService
from PIL import Image
from pyproj import CRS
from pyproj.exceptions import CRSError

from energies.errors import InputError
from tiler.crs import LONGITUDE_LATITUDE, WEB_MERCATOR, ground_length, reprojected
from tiler.grid import Window
from tiler.locations import redacted
from tiler.remote import web
from tiler.remote.failures import UnreachableError
from tiler.scenes.archives.tiles import Level, NoImageError, Service
from tiler.scenes.bands import COLOURS
from tiler.scenes.reading.access import Access
from tiler.scenes.reading.decoding import Decoding
from tiler.scenes.source import COARSEST, Source

# In pixels, so that resampling has some to draw on at the area's edge.
_MARGIN = 4
_PROBES = ((0.5, 0.5), (0.2, 0.2), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2), (0.5, 0.1), (0.5, 0.9), (0.1, 0.5), (0.9, 0.5))
# From the level that suits the working grid: those to try next, if the service lacks it. Coarser ones count up.
_OTHER_LEVELS = (0, -1, 1, -2, 2)
# In pixels of the working grid: a level that is coarser than this fills no gap, as it would hide the lanes.
_COARSEST_FILLING = 2.5
_RGBA = Decoding((1, 2, 3), (None,) * 3, (1.0,) * 3, (0.0,) * 3, alphas=(4,))
_PREFIX = re.compile(r"^(xyz\+|wmt?s[+:])", re.IGNORECASE)
_WMS_TILE = 512
_WMS_PARAMETERS = ("layers", "styles", "format", "version", "crs", "srs")
_SET_FOR_EACH_TILE = ("service", "request", "bbox", "width", "height", "transparent")
# In metres, by the OGC's standard.
_SCREEN_PIXEL = 0.00028


def xyz_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return tiles in Web Mercator at a URL with {z}, {x} and {y}."""
    template = _xyz_template(url)

    def levels(side: int) -> list[Level]:
        return [
            Level(
                template.replace("{z}", matrix.id),
                _transform(matrix.pointOfOrigin, matrix.cellSize * matrix.tileWidth / side),
                (side, side),
                Window(0, 0, matrix.matrixHeight, matrix.matrixWidth),
            )
            for matrix in morecantile.tms.get("WebMercatorQuad").tileMatrices
        ]

    source = _best_level(url, levels(256), WEB_MERCATOR, area, resolution)
    # Only a tile tells how large they are.
    service = source.access.description
    assert isinstance(service, Service)
    side = Image.open(io.BytesIO(service.fetched(str(service.witness)))).width
    return source if side == 256 else _best_level(url, levels(side), WEB_MERCATOR, area, resolution)


def _xyz_template(url: str) -> str:
    template = re.sub(
        r"\$?(?:\{|%7B)([\w-]+)(?:\}|%7D)", lambda name: f"{{{name[1].lower()}}}", _PREFIX.sub("", url), flags=re.I
    )
    template = re.sub(r"\{switch:(\w+)[\w,]*\}", r"\1", template)
    template = template.replace("{zoom}", "{z}").replace("{s}", "a").replace("{r}", "")
    if set(re.findall(r"\{.*?\}", template)) not in ({"{z}", "{x}", "{y}"}, {"{z}", "{x}", "{-y}"}):
        raise InputError(
            f"{redacted(url)} is not a whole XYZ template. It needs {{z}}, {{x}}, and {{y}} or {{-y}}, "
            "and every other {name} filled in."
        )
    return template


def wms_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return a layer drawn in pixels of `resolution` metres: in the URL's CRS, or Web Mercator, or one that it has."""
    server, given = _split_query(_PREFIX.sub("", url), *_WMS_PARAMETERS, *_SET_FOR_EACH_TILE)
    version = given.get("version") or ("1.3.0" if "crs" in given else "1.1.1")
    is_new = version.startswith("1.3")

    def offered() -> dict[str, Any]:
        asked = _with_query(server, [("SERVICE", "WMS"), ("REQUEST", "GetCapabilities"), ("VERSION", version)])
        return dict(_capabilities(asked, url, _parsed_wms).contents)

    layers = given.get("layers") or _chosen_layer(url, None, list(offered()), "LAYERS")

    def drawn_in(code: str) -> Source:
        crs = _crs_named(code, url)
        asked = {"SERVICE": "WMS", "REQUEST": "GetMap", "VERSION": version, "LAYERS": layers}
        asked |= {"STYLES": given.get("styles", ""), "FORMAT": given.get("format") or "image/png"}
        asked |= {"TRANSPARENT": "TRUE", "WIDTH": str(_WMS_TILE), "HEIGHT": str(_WMS_TILE)}
        # From version 1.3 on, a box follows the CRS's own order of axes.
        box = "{bbox_yx}" if is_new and _is_north_first(crs) else "{bbox}"
        template = _with_query(server, [*asked.items(), ("CRS" if is_new else "SRS", code)]) + f"&BBOX={box}"
        return _best_level(url, [_wms_level(template, crs.to_wkt(), area, resolution)], crs.to_wkt(), area, resolution)

    if code := given.get("crs") or given.get("srs"):
        return drawn_in(code)
    try:
        return drawn_in(WEB_MERCATOR)
    except (NoImageError, UnreachableError) as error:
        if getattr(error, "status", 400) != 400:
            raise
        try:
            codes = offered()[layers.partition(",")[0]].crsOptions
        except (InputError, KeyError):
            raise error from None
        if WEB_MERCATOR in codes or not (code := _best_crs(codes, area)):
            raise
    return drawn_in(code)


def _parsed_wms(address: str, content: bytes) -> Any:
    """A server may answer in another version than it was asked for."""
    return WebMapService(address, "1.3.0" if re.search(rb"<(\w+:)?WMS_Capabilities", content) else "1.1.1", content)


def _best_crs(codes: Sequence[str], area: shapely.Geometry) -> str | None:
    """Return a CRS that is meant for the area, projected if any is."""
    suitable = []
    for code in sorted(codes):
        try:
            crs = _crs_named(code, "")
        except InputError:
            continue
        if crs.area_of_use and shapely.box(*crs.area_of_use.bounds).intersects(area):
            suitable.append((not crs.is_projected, code))
    return min(suitable)[1] if suitable else None


def _wms_level(template: str, crs: str, area: shapely.Geometry, resolution: float) -> Level:
    """Return tiles from the area's corner, with pixels on a lattice that starts at the CRS's origin."""
    own = _in_crs(area, crs)
    metres_per_unit = _metres_per_unit(own, crs)
    # In a metric CRS the pixels can be the working grid's own, and need no second resampling.
    is_metric = math.isclose(metres_per_unit, 1, abs_tol=0.01)
    size = resolution if is_metric else float(f"{resolution / metres_per_unit:.3g}")
    west, south, east, north = np.round(np.array(own.bounds) / size) + np.multiply([-1, -1, 1, 1], _MARGIN)
    tiles = Window(0, 0, math.ceil((north - south) / _WMS_TILE), math.ceil((east - west) / _WMS_TILE))
    return Level(template, _transform((west * size, north * size), size), (_WMS_TILE, _WMS_TILE), tiles)


def wmts_source(url: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return a layer of tiles in any CRS, at the time or other dimension that the URL names."""
    # GDAL's own form is WMTS:url,layer=name.
    address, *options = re.split(r",(?=(?:layer|tilematrixset|style)=)", _PREFIX.sub("", url))
    address, given = _split_query(address, "layer", "tilematrixset", "style", "format", "service", "request", "version")
    given |= dict(option.split("=", 1) for option in options)
    asked = [("SERVICE", "WMTS"), ("REQUEST", "GetCapabilities")]
    is_file = address.partition("?")[0].lower().endswith(".xml")
    service = _capabilities(_with_query(address, [] if is_file else asked), url, _parsed_wmts)
    layer = service.contents[_chosen_layer(url, given.get("layer"), list(service.contents), "LAYER")]
    matrix_set = given.get("tilematrixset") or next(iter(layer.tilematrixsetlinks), "")
    if matrix_set not in layer.tilematrixsetlinks or matrix_set not in service.tilematrixsets:
        raise InputError(f"{redacted(url)} has no tile matrix set {matrix_set!r} for {layer.id}. Check TILEMATRIXSET.")
    styles = sorted(layer.styles, key=lambda name: not layer.styles[name]["isDefault"])
    names = {"Layer": layer.id, "Style": given.get("style") or next(iter(styles), ""), "TileMatrixSet": matrix_set}
    address, named = _split_query(address, "time", *(name.lower() for name in layer.dimensions))
    template = _wmts_template(service, layer, address, names | _dimensions(url, layer, named), given.get("format"))

    matrices = service.tilematrixsets[matrix_set]
    crs = _crs_named(matrices.crs, url)
    limits = layer.tilematrixsetlinks[matrix_set].tilematrixlimits
    served = [each for each in matrices.tilematrix.values() if each.identifier in limits]
    levels = [_wmts_level(template, each, crs) for each in served or matrices.tilematrix.values()]
    return _best_level(url, levels, crs.to_wkt(), area, resolution)


def _parsed_wmts(address: str, content: bytes) -> Any:
    return WebMapTileService(address, xml=content)


def _dimensions(url: str, layer: Any, named: dict[str, str]) -> dict[str, str]:
    """Return the value of each of the layer's dimensions: the one that is `named`, or else its default."""
    if unknown := named.keys() - {name.lower() for name in layer.dimensions}:
        raise InputError(f"{redacted(url)} has no {min(unknown)} for {layer.id}. Leave {min(unknown).upper()} out.")
    chosen = {}
    for name, dimension in layer.dimensions.items():
        chosen[name] = value = named.get(name.lower(), dimension["default"] or dimension["values"][-1])
        values = dimension["values"]
        # A range is written start/end/step, and only the service can tell what lies in it.
        if value not in (*values, dimension["default"], "current", "default") and not any("/" in v for v in values):
            raise InputError(f"{redacted(url)} has no {name} {value!r} for {layer.id}. It has: {_listed(values)}.")
    return chosen


def _wmts_template(service: Any, layer: Any, address: str, names: dict[str, str], kind: str | None) -> str:
    """Return the URL of the tiles, with {z} for the matrix. It keeps any key that `address` has."""
    resources = [each for each in layer.resourceURLs if each["resourceType"] == "tile"]
    if resources := [each for each in resources if each["format"] == (kind or each["format"])]:
        parts = {name.lower(): quote(value, ":") for name, value in names.items()}
        parts |= {"tilematrix": "{z}", "tilerow": "{y}", "tilecol": "{x}"}
        template = re.sub(r"\{(\w+)\}", lambda name: parts.get(name[1].lower(), name[0]), resources[0]["template"])
    else:
        methods = (
            each for operation in service.operations if operation.name == "GetTile" for each in operation.methods
        )
        server = next((each["url"] for each in methods if each["type"].lower() == "get"), address).rstrip("?&")
        kind = kind or next(iter(layer.formats), "image/png")
        asked = {"SERVICE": "WMTS", "REQUEST": "GetTile", "VERSION": "1.0.0", "FORMAT": kind}
        asked |= {name.upper(): value for name, value in names.items()}
        server = _split_query(server, *(name.lower() for name in asked))[0]
        template = _with_query(server, list(asked.items())) + "&TILEMATRIX={z}&TILEROW={y}&TILECOL={x}"
    own = {name.lower() for name, _ in _query_of(template)}
    return _with_query(template, [pair for pair in _query_of(address) if pair[0].lower() not in own])


def _wmts_level(template: str, matrix: Any, crs: CRS) -> Level:
    corner = matrix.topleftcorner
    # The corner follows the CRS's order of axes, though some services give the longitude first all the same.
    if _is_north_first(crs) and not (crs.is_geographic and abs(corner[0]) > 90):
        corner = corner[::-1]
    return Level(
        template.replace("{z}", quote(matrix.identifier, ":")),
        _transform(corner, matrix.scaledenominator * _SCREEN_PIXEL / meters_per_unit(crs)),
        (matrix.tileheight, matrix.tilewidth),
        Window(0, 0, matrix.matrixheight, matrix.matrixwidth),
    )


def _best_level(url: str, levels: list[Level], crs: str, area: shapely.Geometry, resolution: float) -> Source:
    """Return the coarsest level that is fine enough for pixels of `resolution` metres, or the nearest one served."""
    own = _in_crs(area, crs)
    levels = sorted(levels, key=lambda level: level.transform.a)
    # In pixels of the working grid.
    sizes = np.array([level.transform.a for level in levels]) * _metres_per_unit(own, crs) / resolution
    best = max(0, int((sizes <= COARSEST).sum()) - 1)
    refusals: list[UnreachableError] = []
    for number in (best + step for step in _OTHER_LEVELS if 0 <= best + step < len(levels)):
        level = levels[number]
        pixels = shapely.affinity.affine_transform(own, (~level.transform).to_shapely())
        filling = [each for each, size in zip(levels, sizes, strict=True) if sizes[number] < size <= _COARSEST_FILLING]
        service = Service(url, (level, *filling), Window.around(*pixels.bounds).grown(_MARGIN))
        for tile in _probes(level, pixels):
            try:
                if proven := service.proven_by(*tile):
                    extent = Window(0, 0, *proven.shape)
                    wkt = CRS(crs).to_wkt()
                    return Source(Access(url, proven), wkt, proven.transform, extent, COLOURS[:3], "uint8", _RGBA)
            except UnreachableError as error:
                if error.status not in (400, 403):
                    raise
                refusals.append(error)
    if refusals:
        raise refusals[0]
    raise InputError(
        f"{redacted(url)} has no imagery in the area of interest, at any zoom that shows roads. "
        "Check the address, its key, and the coordinates given to --aoi."
    )


def _probes(level: Level, area: shapely.Geometry) -> Iterator[tuple[int, int]]:
    """Yield a few tiles spread over an area in the level's pixels, the middle first."""
    low, high = np.reshape(area.bounds, (2, 2))
    points = shapely.get_coordinates(shapely.shortest_line(area, shapely.points(low + (high - low) * _PROBES)))[::2]
    pixels = (Window(row, column, row + 1, column + 1) for column, row in np.floor(points).astype(int).tolist())
    yield from dict.fromkeys(tile for pixel in pixels for tile in level.touching(pixel))


def _transform(corner: Sequence[float], size: float) -> Affine:
    return Affine(size, 0, corner[0], 0, -size, corner[1])


def _in_crs(area: shapely.Geometry, crs: str) -> shapely.Geometry:
    return reprojected(np.array([shapely.segmentize(area, area.length / 64)]), LONGITUDE_LATITUDE, crs)[0]


def _metres_per_unit(area: shapely.Geometry, crs: str) -> float:
    """On the ground, along the axis on which a unit is longer."""
    centre = shapely.get_coordinates(area.centroid)[0]
    step = math.sqrt(area.area) / 100
    return max(ground_length(centre, centre + each, crs) for each in ([step, 0], [0, step])) / step


def _crs_named(code: str, url: str) -> CRS:
    # Services write a version into the name, and some still use Google's own code.
    number = re.fullmatch(r"(?:urn:ogc:def:crs:)?EPSG:(?:[\d.]*:)*(\d+)", code, re.IGNORECASE)
    name = f"EPSG:{number[1].replace('900913', '3857')}" if number else code
    try:
        return CRS("OGC:CRS84" if code.upper() == "CRS:84" else name)
    except CRSError:
        raise InputError(f"{redacted(url)} names the CRS {code!r}, which is not known. Give an EPSG code.") from None


def _is_north_first(crs: CRS) -> bool:
    return bool(crs.axis_info[0].direction == "north" and crs.axis_info[1].direction == "east")


def _query_of(url: str) -> list[tuple[str, str]]:
    return parse_qsl(urlsplit(url).query, keep_blank_values=True)


def _split_query(url: str, *names: str) -> tuple[str, dict[str, str]]:
    """Return the URL without the parameters of these lower-case names, and their values. Keys and the like stay."""
    pairs = _query_of(url)
    taken = {name.lower(): value for name, value in pairs if name.lower() in names}
    return _with_query(url.partition("?")[0], [pair for pair in pairs if pair[0].lower() not in names]), taken


def _with_query(url: str, pairs: list[tuple[str, str]]) -> str:
    return url + ("&" if "?" in url else "?") * bool(pairs) + urlencode(pairs, quote_via=quote)


def _capabilities(address: str, url: str, parse: Callable[[str, bytes], Any]) -> Any:
    """Return OWSLib's reading of them. It is given their text, and so asks for nothing itself."""
    content = web.fetch(address, name=url)
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse(address, content)
    # It meets a malformed document with whatever error comes first.
    except Exception:
        raise InputError(
            f"{redacted(url)} does not answer with its capabilities. Check the address and its key."
        ) from None


def _chosen_layer(url: str, wanted: str | None, layers: list[str], parameter: str) -> str:
    if wanted in layers or (not wanted and len(layers) == 1):
        return wanted or layers[0]
    raise InputError(f"{redacted(url)} has the layers: {_listed(layers)}. Name one in the URL, with {parameter}=NAME.")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
