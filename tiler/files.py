"""Files under one path or URL. A file is either whole or absent."""

import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from energies.errors import InputError
from tiler.locations import is_remote, is_web, redacted
from tiler.remote import limits, s3, web
from tiler.remote.failures import explained

_BLOCK_BYTES = 2**20
_noted: ContextVar[dict[str, int] | None] = ContextVar("noted", default=None)


@contextmanager
def writes_noted() -> Iterator[dict[str, int]]:
    """Yield a dictionary that gains the URL and the checksum of each file that this thread writes."""
    noted: dict[str, int] = {}
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)


@dataclass(frozen=True)
class Files:
    url: str

    def __truediv__(self, name: str) -> "Files":
        return Files(f"{self.url.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return redacted(self.url)

    @property
    def system(self) -> Any:
        """The fsspec file system. Call it within `explained`."""
        if not is_remote(self.url):
            return fsspec.filesystem("file")
        try:
            system = fsspec.core.url_to_fs(self.url, use_listings_cache=False, **storage_options(self.url))[0]
        except InputError:
            raise
        except (ImportError, ValueError) as error:
            fix = "Install Roadfield with its s3 extra." if self.url.startswith("s3://") else "Check the address."
            raise InputError(f"{self} cannot be reached: {redacted(str(error)).rstrip('.')}. {fix}") from None
        if self.url.startswith("s3://"):
            # s3fs has two loops of its own around botocore's, and together they would wait fifty times.
            system.retries = 1
        return system

    def exists(self) -> bool:
        with explained(self.url):
            return bool(self.system.exists(self.url))

    def names(self) -> list[str]:
        """Return the names of what lies directly under this folder, which may not exist."""
        try:
            with explained(self.url):
                paths = self.system.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def read(self, most_bytes: int | None = None) -> bytes:
        """Return the file's content, or only its start."""
        if is_web(self.url):
            return web.fetch(self.url, most_bytes=most_bytes)
        with explained(self.url):
            # A server that trickles never trips the limit on silence.
            patience = {"timeout": limits.longest_wait()} if self.system.async_impl else {}
            return bytes(self.system.cat_file(self.url, start=0 if most_bytes else None, end=most_bytes, **patience))

    def checksum(self) -> int | None:
        """Return the file's CRC-32, or None if it is not there."""
        try:
            return _checksum(self.read() if is_remote(self.url) else Path(self.url))
        except FileNotFoundError:
            return None

    def download(self, target: Path) -> None:
        """Copy the file to a local path, without holding it in memory."""
        if is_web(self.url):
            with target.open("wb") as file:
                web.download(self.url, file)
            return
        try:
            with explained(self.url):
                self.system.get_file(self.url, str(target))
        except FileNotFoundError:
            raise InputError(f"{self} does not exist. Check the path.") from None

    def require_reachable(self) -> None:
        """Raise an `InputError` that names the cause, unless the file's first byte can be read."""
        try:
            self.read(most_bytes=1)
        except FileNotFoundError:
            raise InputError(f"{self} does not exist. Check the path.") from None

    def write(self, content: bytes | Path) -> None:
        try:
            if is_remote(self.url):
                whole = content.read_bytes() if isinstance(content, Path) else content
                with explained(self.url):
                    self.system.pipe_file(self.url, whole)
            else:
                _write_local(Path(self.url), content)
        except InputError:
            raise
        except OSError as error:
            raise OSError(
                f"{self} cannot be written: {error.strerror or redacted(str(error))}. "
                "Free some space or restore access, then run the same command to resume."
            ) from None
        if (noted := _noted.get()) is not None:
            noted[self.url] = _checksum(content)

    def remove(self) -> None:
        if is_remote(self.url):
            if self.exists():
                with explained(self.url):
                    self.system.rm(self.url, recursive=True)
        elif (path := Path(self.url)).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def storage_options(url: str) -> dict[str, Any]:
    """Return what fsspec needs to reach `url` within the time limits, and at the server that GDAL would ask."""
    if url.startswith("s3://"):
        return s3.s3fs_options()
    if is_web(url):
        from aiohttp import ClientTimeout

        silence = ClientTimeout(total=None, sock_connect=limits.timeout(), sock_read=limits.timeout())
        return {"client_kwargs": {"timeout": silence, "trust_env": True}}
    return {}


def _checksum(content: bytes | Path) -> int:
    if not isinstance(content, Path):
        return zlib.crc32(content)
    checksum = 0
    with content.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _write_local(path: Path, content: bytes | Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if isinstance(content, Path):
            shutil.copyfile(content, partial)
        else:
            partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
