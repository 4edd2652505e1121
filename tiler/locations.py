"""Paths and URLs: one meaning on every worker, and no secret in anything that is shown or stored."""

import os
import re
from pathlib import Path

Location = str | os.PathLike[str]

_URL = re.compile(r"[a-z][a-z0-9+]+://|/vsi", re.IGNORECASE)
_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"((?:://|/vsi)[^\s?]*)\?[^\s'\"]*")
# GDAL also names a remote file by its last part alone.
_BARE_QUERY = re.compile(r"\?[\w.%-]+=[^\s'\"]*")


def is_remote(location: str) -> bool:
    return bool(_URL.match(location))


def absolute(location: Location) -> str:
    """A relative path would mean another folder on a worker."""
    text = os.fspath(location).removeprefix("file://")
    return text if is_remote(text) else str(Path(text).expanduser().absolute())


def redacted(text: str) -> str:
    """`text` without the credentials and query strings of the URLs in it."""
    return _BARE_QUERY.sub("", _QUERY.sub(r"\1", _USER.sub("", text)))


def suffix_of(location: str) -> str:
    return Path(redacted(location)).suffix.lower()
