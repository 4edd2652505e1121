"""How GDAL asks a service for tiles, and the folder in which it keeps them on each machine."""

import math
import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from energies.errors import InputError
from tiler.gdal import add
from tiler.remote import limits

MISSING_STATUSES = (204, 404)
_CONNECTIONS = 2
_KEPT_SECONDS = 24 * 3600
_FOLDER_NAME = re.compile(r"[0-9a-f]{32}")


def folder_of(key: str) -> Path:
    """Return the folder of one service's tiles. `key` is 32 hexadecimal digits."""
    base = os.environ.get("ROADFIELD_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "roadfield")
    folder = Path(base).expanduser() / "tiles" / key
    if not folder.is_dir():
        try:
            # A service's capabilities may hold its key.
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder.parent} cannot be written: {error.strerror}. Set ROADFIELD_CACHE to another folder."
            ) from None
        _forget_unused(folder.parent)
    folder.touch()
    return folder


def add_manners(root: Element, key: str | None) -> None:
    """Add to the description of a service what keeps the load on it low. Without `key` nothing is cached."""
    if key:
        add(SubElement(root, "Cache"), Path=folder_of(key), Expires=_KEPT_SECONDS, Unique="false")
    add(root, MaxConnections=_CONNECTIONS, Timeout=math.ceil(limits.timeout()), UserAgent=limits.user_agent())
    add(root, ZeroBlockHttpCodes=",".join(map(str, MISSING_STATUSES)), ZeroBlockOnServerException="false")
    add(root, UnsafeSSL="false")


def _forget_unused(tiles: Path) -> None:
    for folder in tiles.iterdir():
        with suppress(OSError):
            if _FOLDER_NAME.fullmatch(folder.name) and time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)
