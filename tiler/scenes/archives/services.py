"""What XYZ, WMS and WMTS services have in common: each is a description that GDAL opens, cut to an area."""

import hashlib
from dataclasses import dataclass, replace
from urllib.parse import parse_qsl, quote, urlencode, urlsplit
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

import numpy as np
import shapely

from energies.arrays import Floats
from energies.errors import InputError
from tiler.crs import LONGITUDE_LATITUDE, reprojected
from tiler.files import Files
from tiler.grid import Window
from tiler.locations import redacted
from tiler.remote import web
from tiler.scenes.archives import tile_cache
from tiler.scenes.reading.access import Access
from tiler.scenes.source import Source

WEB_MERCATOR = "EPSG:3857"
# So that resampling has pixels to draw on at the area's edge.
_MARGIN = 4
_PROBES = ((0.5, 0.5), (0.2, 0.2), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2), (0.5, 0.1), (0.5, 0.9), (0.1, 0.5), (0.9, 0.5))


@dataclass(frozen=True)
class Service:
    template: str
    """GDAL's XML, without what depends on the machine."""
    cache_key: str | None = None
    """None has every tile fetched anew."""
    capabilities: bytes = b""
    """Of a WMTS, which GDAL would otherwise fetch at each opening."""

    def xml(self) -> str:
        root = fromstring(self.template)
        tile_cache.add_manners(root, self.cache_key)
        if self.capabilities:
            copy = tile_cache.folder_of(_digest(self.capabilities)) / "capabilities.xml"
            if not copy.exists():
                Files(str(copy)).write(self.capabilities)
            SubElement(root, "GetCapabilitiesUrl").text = str(copy)
        return tostring(root, "unicode")


def source_of(url: str, description: Element, area: shapely.Geometry, capabilities: bytes = b"") -> Source:
    """Return the part of a service that covers `area`, which is in longitude and latitude."""
    access = Access(url, Service(tostring(description, "unicode"), None, capabilities))
    with access.reader() as reader:
        whole = reader.do(lambda dataset: Source.of_dataset(access, dataset, None))
    pixels = shapely.transform(in_crs(area, whole.crs), whole.to_pixels)
    if not (extent := Window.around(*pixels.bounds).grown(_MARGIN) & whole.extent):
        raise InputError(f"{whole.name} does not cover the area of interest. Check the coordinates given to --aoi.")
    return replace(whole, extent=extent, overviews=())


def cached(source: Source, area: shapely.Geometry) -> Source | None:
    """Return the service with a disk cache, or None if it has no imagery at any of a few points of `area`.

    The cache is named by pixels that were just fetched, so a service whose imagery is replaced gets a new one.
    """
    service = source.access.description
    assert isinstance(service, Service)
    with source.access.reader() as reader:
        for column, row in source.to_pixels(probes(in_crs(area, source.crs))).astype(int).tolist():
            window = Window(row, column, row + 1, column + 1).aligned(64) & source.extent
            if window and np.isfinite(values := source.read(reader, window)[0]).any():
                key = _digest(service.template.encode() + service.capabilities + values.tobytes())
                return replace(source, access=replace(source.access, description=replace(service, cache_key=key)))
    return None


def no_imagery(url: str) -> InputError:
    return InputError(
        f"{redacted(url)} has no imagery in the area of interest, at any zoom that shows roads. "
        "Check the address, its key, and the coordinates given to --aoi."
    )


def probes(area: shapely.Geometry) -> Floats:
    """Return a few (x, y) points spread over `area`, the middle first."""
    low, high = np.reshape(area.bounds, (2, 2))
    points = shapely.points(low + (high - low) * _PROBES)
    return np.asarray(shapely.get_coordinates(shapely.shortest_line(area, points))[::2])


def in_crs(area: shapely.Geometry, crs: str) -> shapely.Geometry:
    return reprojected(np.array([shapely.segmentize(area, area.length / 64)]), LONGITUDE_LATITUDE, crs)[0]


def split_query(url: str, *names: str) -> tuple[str, dict[str, str]]:
    """Return the URL without the parameters of these lower-case names, and their values. Keys and the like stay."""
    pairs = parse_qsl(urlsplit(url).query, keep_blank_values=True)
    taken = {name.lower(): value for name, value in pairs if name.lower() in names}
    return with_query(url.partition("?")[0], [pair for pair in pairs if pair[0].lower() not in names]), taken


def with_query(url: str, pairs: list[tuple[str, str]]) -> str:
    return url + ("&" if "?" in url else "?") * bool(pairs) + urlencode(pairs, quote_via=quote)


def fetch_capabilities(url: str, name: str) -> tuple[bytes, Element]:
    content = web.fetch(url, name=name)
    try:
        root = fromstring(content)
    except ParseError:
        root = Element("unreadable")
    if not root.tag.endswith("Capabilities"):
        raise InputError(f"{redacted(name)} does not answer with its capabilities. Check the address and its key.")
    return content, root


def chosen_layer(url: str, wanted: str | None, layers: list[str], parameter: str) -> str:
    if wanted in layers or (not wanted and len(layers) == 1):
        return wanted or layers[0]
    shown = ", ".join(layers[:20]) + (", …" if len(layers) > 20 else "")
    raise InputError(f"{redacted(url)} has the layers: {shown}. Name one in the URL, with {parameter}=NAME.")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
