"""Paths and URLs: one meaning on every worker, and no secret in anything that is shown or stored."""

import os
import re
from pathlib import Path

Location = str | os.PathLike[str]

_URL = re.compile(r"(WMT?S:)?[a-z][a-z0-9+]+://|/vsi|PG:", re.IGNORECASE)
_DATABASE = re.compile(r"postgres(ql)?://|PG:", re.IGNORECASE)
# A password that nobody has escaped may hold any character.
_DATABASE_USER = re.compile(
    r"^(postgres(?:ql)?://)(?![^@?]*\?\w+=).*@|(postgres(?:ql)?://)[^\s?]*@", re.IGNORECASE | re.DOTALL
)
_PASSWORD = re.compile(r"""\s*\b(ssl)?password\s*=\s*('(?:[^'\\]|\\.)*'?|"[^"]*"?|(?:[^\s\\]|\\.)*)""", re.IGNORECASE)
_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"((?:://|/vsi)[^\s?]*)\?[^\s'\"]*")
# GDAL also names a remote file by its last part alone.
_BARE_QUERY = re.compile(r"\?[\w.%-]+=[^\s'\"]*")
_WHOLE_URL = re.compile(r"(?:WMT?S:|xyz\+|wmt?s\+)?(https?://[^/?#\s'\"<]+)[^\s'\"<]*", re.IGNORECASE)
_REQUEST_LINE = re.compile(r'"(GET|HEAD|POST) \S+')
_SERVICE_SIGNS = {
    "xyz": re.compile(r"^xyz\+|^https?://.*(\{|%7B)(z|zoom)(\}|%7D)", re.IGNORECASE),
    "wmts": re.compile(r"^wmts[+:]|^https?://.*([?&]service=wmts\b|wmtscapabilities\.xml)", re.IGNORECASE),
    "wms": re.compile(r"^wms[+:]|^https?://.*[?&](service=wms\b|request=getmap\b|layers=)", re.IGNORECASE),
}


def is_remote(location: str) -> bool:
    return bool(_URL.match(location))


def is_database(location: str) -> bool:
    """Whether it is the address of PostgreSQL, as libpq or as GDAL writes it."""
    return bool(_DATABASE.match(location))


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def service_of(location: str) -> str | None:
    """Return "xyz", "wmts" or "wms" for the URL of such a service, or else None."""
    return next((kind for kind, sign in _SERVICE_SIGNS.items() if sign.search(location)), None)


def absolute(location: Location) -> str:
    """Return a URL as it is, and a path in full: a relative one would mean another folder on a worker."""
    text = os.fspath(location).removeprefix("file://")
    return text if is_remote(text) else str(Path(text).expanduser().absolute())


def is_within(location: str, folder: str) -> bool:
    """Return whether a path or URL is `folder` or lies in it, by whatever links or spelling."""
    if is_remote(location) or is_remote(folder):
        return f"{location}/".startswith(f"{folder.rstrip('/')}/")
    inner, outer = (os.path.join(os.path.normcase(os.path.realpath(each)), "") for each in (location, folder))
    return inner.startswith(outer)


def redacted(text: str) -> str:
    """Return `text` without the credentials and query strings of its URLs, or the paths of its services."""
    text = _DATABASE_USER.sub(lambda address: address[1] or address[2], text)
    # Many services take their key as a part of the path.
    text = _WHOLE_URL.sub(lambda url: f"{url[1]}/…" if service_of(url[0]) else url[0], text)
    return _PASSWORD.sub("", _BARE_QUERY.sub("", _QUERY.sub(r"\1", _USER.sub("", text))))


def without_paths(text: str) -> str:
    """Return `text` with no more than the host of each URL, for a message in which any of them may be a service's."""
    return redacted(_REQUEST_LINE.sub(r'"\1 …', _WHOLE_URL.sub(r"\1/…", text)))


def suffix_of(location: str) -> str:
    return Path(redacted(location)).suffix.lower()
