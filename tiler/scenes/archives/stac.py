"""The items of a STAC item, item collection, search or catalogue, the newest and clearest first."""

import json
import os
import posixpath
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any
from urllib.parse import parse_qs, unquote, urlencode, urljoin, urlsplit

import pystac
import shapely
from pystac_client.stac_api_io import StacApiIO

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import is_remote, is_web, redacted
from tiler.remote import web

MOST_ITEMS = 5000
# A static catalogue has no search, so those of its items that lie elsewhere must be read too.
_MOST_READ = 20 * MOST_ITEMS
_MOST_EMPTY_PAGES = 100
BASE = "roadfield:base"
"""The extra field of an item that its relative hrefs are resolved against."""
# An item with more cloud than this, in percent, is used only where no clearer one has imagery. One with a mask can
# do no harm, as older items show through the mask.
_MOST_CLOUD_COVER = 20
_MALFORMED = (pystac.STACError, pystac.STACTypeError, ValueError, LookupError, TypeError, AttributeError)


class _Documents(StacApiIO):
    """The client's reader, with Roadfield's time limits and retries, S3, and links that are made absolute."""

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        if isinstance(source, pystac.Link):
            return super().read_text(source, *args, **kwargs)
        return self.request(str(source), *args, **kwargs)

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        body = (parameters or {}) if method == "POST" else None
        if parameters and body is None:
            href += ("&" if "?" in href else "?") + urlencode(parameters)
        try:
            content = web.fetch(href, headers=headers, body=body) if is_web(href) else Files(href).read()
        except FileNotFoundError:
            raise InputError(f"{redacted(href)} does not exist. Check the catalogue's links.") from None
        document = json.loads(content)
        _make_absolute(document, href)
        return json.dumps(document)


def find_items(location: str, area: shapely.Geometry | None) -> list[pystac.Item]:
    """Return the items at a path or URL. `area`, in longitude and latitude, leaves out those that miss it."""
    found: dict[tuple[str | None, str], pystac.Item] = {}
    try:
        documents = _Documents()
        assets_of = cache(partial(_collection_assets, documents))
        for count, feature in enumerate(_features(documents, location, area, set())):
            geometry = feature.get("geometry")
            if area is None or not geometry or area.intersects(shapely.geometry.shape(geometry)):
                collections = _related(feature.get("links", []), "collection")
                item = _item(feature, count, assets_of(collections[0]["href"]) if collections else {})
                found.setdefault((item.collection_id, item.id), item)
            if len(found) > MOST_ITEMS or count > _MOST_READ:
                raise InputError(
                    f"{redacted(location)} has more than {MOST_ITEMS:,} items. Narrow it by place, with --aoi, or give "
                    "a search by date, or one of its collections."
                )
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"{redacted(location)} is not a readable STAC item, search or catalogue ({type(error).__name__}). "
            "Check it with stac-validator, or give the raster files."
        ) from None
    if not found:
        where = " in the area of interest" if area else ""
        raise InputError(f"{redacted(location)} has no STAC items{where}. Widen the search, or check the address.")
    return list(found.values())


def preference(item: pystac.Item, has_mask: bool) -> tuple[bool, int, float, str]:
    """Return the key that sorts the best item first: the newest day, then the clearest, but cloudy ones last."""
    taken = item.datetime or item.common_metadata.end_datetime or datetime.min
    cover = item.properties.get("eo:cloud_cover")
    cover = float(cover) if isinstance(cover, int | float) else 0.0
    return cover > _MOST_CLOUD_COVER and not has_mask, -taken.toordinal(), cover, item.id


def _features(documents: _Documents, href: str, area: shapely.Geometry | None, seen: set[str]) -> Iterator[Any]:
    if href in seen:
        return
    seen.add(href)
    document = documents.read_json(href)
    links = document.get("links", [])
    if "assets" in document and document.get("type", "Feature") == "Feature":
        yield document
    elif "features" in document:
        # A link may ask for a POST, with the search's parameters merged into its body.
        query = {name: values[0] for name, values in parse_qs(urlsplit(href).query).items()}
        yield from _paged(documents, document, query)
    elif api := _related(links, "search") or _related(links, "items"):
        if area is None:
            raise InputError(f"{redacted(href)} is a whole STAC archive. Give --aoi, or the URL of a search.")
        query = {"bbox": ",".join(map(str, area.bounds))}
        yield from _paged(documents, documents.read_json(api[0]["href"], parameters=query), query)
    elif _may_cover(document, area):
        for link in _related(document["links"], "child") + _related(links, "item"):
            yield from _features(documents, link["href"], area, seen)


def _may_cover(catalogue: dict[str, Any], area: shapely.Geometry | None) -> bool:
    """A collection says where its items lie. A box whose west is east of its east crosses the antimeridian."""
    boxes = ((catalogue.get("extent") or {}).get("spatial") or {}).get("bbox") or []
    if area is None or not boxes or not isinstance(box := boxes[0], list):
        return True
    (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
    return bool(west >= east or shapely.box(west, south, east, north).intersects(area))


def _paged(documents: _Documents, page: dict[str, Any], query: dict[str, Any]) -> Iterator[Any]:
    """Yield the features of each page, until one comes round again. An empty page need not be the last."""
    seen = set()
    empty = 0
    while empty < _MOST_EMPTY_PAGES:
        following = _related(page.get("links", []), "next")[:1]
        if (content := hash(json.dumps(page["features"] or following))) in seen:
            return
        seen.add(content)
        empty = 0 if page["features"] else empty + 1
        yield from page["features"]
        if not following:
            return
        page = documents.read_json(pystac.Link.from_dict(following[0]), parameters=query)
    raise ValueError("its pages are empty, and have no end")


def _collection_assets(documents: _Documents, href: str) -> dict[str, Any]:
    """Return what a collection says of each asset of all its items. A copied item may point to one that is gone."""
    try:
        return dict(documents.read_json(href).get("item_assets") or {})
    except (InputError, *_MALFORMED):
        return {}


def _related(links: list[dict[str, Any]], relation: str) -> list[dict[str, Any]]:
    return [link for link in links if link.get("rel") == relation]


def _item(feature: dict[str, Any], number: int, shared_assets: dict[str, Any]) -> pystac.Item:
    """Items that were written by hand often lack what only a catalogue needs."""
    properties = dict(feature.get("properties") or {})
    if not (properties.get("datetime") or properties.get("end_datetime")):
        properties["datetime"] = datetime(1900, 1, 1, tzinfo=UTC).isoformat()
    defaults = {"type": "Feature", "stac_version": "1.0.0", "id": f"item {number + 1}", "geometry": None}
    assets = {key: shared_assets.get(key, {}) | asset for key, asset in feature["assets"].items()}
    filled = defaults | feature | {"properties": properties, "assets": assets, "links": []}
    return pystac.Item.from_dict(filled, migrate=False)


def _make_absolute(document: dict[str, Any], location: str) -> None:
    """Resolve the links of a document that was read at `location`, and note where its items' assets start from."""
    for link in document.get("links", []):
        if link.get("rel") in ("next", "child", "item", "items", "search", "collection"):
            link["href"] = resolved(link["href"], location)
    # A catalogue that was copied keeps the self links of its old home, so those count only for a search's features.
    document[BASE] = location
    for feature in document.get("features", []):
        own = _related(feature.get("links", []), "self")
        feature[BASE] = resolved(own[0]["href"], location) if own else location
        for link in _related(feature.get("links", []), "collection"):
            link["href"] = resolved(link["href"], feature[BASE])


def resolved(href: str, base: str) -> str:
    """Return where `href` points from the document at `base`."""
    if href.startswith(("file:", "/vsi")) and is_remote(base):
        raise InputError(f"{redacted(base)} points to {redacted(href)}, which is not on a server. Correct that href.")
    if is_web(href) or (is_web(base) and not is_remote(href)):
        return urljoin(base, href)
    path = href.removeprefix("file://")
    if not is_remote(path) and is_remote(base):
        # urljoin does not know s3://.
        scheme, bucket, key = re.split("://|/", f"{base}/", maxsplit=2)
        path = f"{scheme}://{bucket}" + posixpath.normpath(posixpath.join("/", key, "..", path))
    elif not is_remote(path):
        path = os.path.normpath(os.path.join(os.path.dirname(base), path))
    # An href is percent-encoded, but many writers store a file's name as it is.
    return path if unquote(path) == path or Files(path).exists() else unquote(path)
