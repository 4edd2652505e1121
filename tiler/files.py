"""Files under one path or URL. A file is either whole or absent."""

import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from energies.errors import InputError
from tiler.locations import is_remote, redacted


@dataclass(frozen=True)
class Files:
    url: str

    def __truediv__(self, name: str) -> "Files":
        return Files(f"{self.url.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return redacted(self.url)

    @property
    def system(self) -> Any:
        try:
            return (
                fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
                if is_remote(self.url)
                else fsspec.filesystem("file")
            )
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self} cannot be reached: {error}. For S3, install Roadfield with its s3 extra."
            ) from None

    def exists(self) -> bool:
        return bool(self.system.exists(self.url))

    def names(self) -> list[str]:
        try:
            return sorted(path.rstrip("/").rpartition("/")[2] for path in self.system.ls(self.url, detail=False))
        except FileNotFoundError:
            return []

    def read(self) -> bytes:
        return bytes(self.system.cat_file(self.url))

    def write(self, content: bytes | Path) -> None:
        try:
            if is_remote(self.url):
                self.system.pipe_file(self.url, content.read_bytes() if isinstance(content, Path) else content)
            else:
                _write_local(Path(self.url), content)
        except OSError as error:
            raise OSError(
                f"{self} cannot be written: {error.strerror or redacted(str(error))}. "
                "Free some space or restore access, then run the same command to resume."
            ) from None

    def remove(self) -> None:
        if is_remote(self.url):
            if self.exists():
                self.system.rm(self.url, recursive=True)
        elif (path := Path(self.url)).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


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
