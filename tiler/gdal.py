"""How GDAL is configured, in Rasterio and in Pyogrio, which each bring their own."""

import math
import os
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element, SubElement

from tiler.files import Files
from tiler.locations import is_web, suffix_of
from tiler.remote import limits, s3
from tiler.remote.failures import explained

# GDAL's default is 5% of the machine's memory, in every worker.
CACHE = {"GDAL_CACHEMAX": 64 * 2**20}

_SIGNATURE_SECONDS = 12 * 3600


def network_options() -> dict[str, str]:
    """Return GDAL's options for remote files. Whatever the user has set in the environment wins."""
    seconds = str(math.ceil(limits.timeout()))
    options = {
        "GDAL_HTTP_CONNECTTIMEOUT": seconds,
        # A limit on silence and not on the whole request, which may be large and slow.
        "GDAL_HTTP_LOW_SPEED_TIME": seconds,
        "GDAL_HTTP_LOW_SPEED_LIMIT": str(limits.SLOWEST),
        "GDAL_HTTP_MAX_RETRY": str(limits.ATTEMPTS - 1),
        "GDAL_HTTP_RETRY_DELAY": str(limits.pause(1)),
        "GDAL_HTTP_USERAGENT": limits.user_agent(),
        # GDAL would remember a URL's bytes, or its absence, for the life of the process.
        "CPL_VSIL_CURL_NON_CACHED": "/vsicurl:/vsis3:/vsigs:/vsiaz",
        # Half a JPEG would be read with a grey remainder.
        "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    }
    return {name: os.environ.get(name, value) for name, value in options.items()} | s3.gdal_options()


def address(location: str) -> str:
    """Return the name by which GDAL opens a path or URL. It may hold a signature, so never show it."""
    if location.startswith("s3://") and urlsplit(s3.endpoint() or "").path and not s3.is_unsigned():
        # GDAL leaves an endpoint's path out of what it signs.
        with explained(location):
            name = "/vsicurl/" + Files(location).system.url(location, expires=_SIGNATURE_SECONDS)
    elif location.startswith("s3://"):
        name = "/vsis3/" + location.removeprefix("s3://")
    elif is_web(location):
        name = "/vsicurl/" + location.replace(" ", "%20")
    else:
        return location
    # Without the braces GDAL looks for the archive's end in the query string.
    return f"/vsizip/{{{name}}}" if suffix_of(location) == ".zip" else name


def add(parent: Element, **children: object) -> None:
    """Add elements that hold text to a part of one of GDAL's XML descriptions."""
    for tag, value in children.items():
        SubElement(parent, tag).text = str(value)
