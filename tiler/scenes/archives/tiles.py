"""A service's tiles as one raster: asking for them, telling which are missing, and keeping them on the disk."""

import hashlib
import io
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from affine import Affine
from PIL import Image

from energies.caches import cache_folder
from energies.errors import InputError
from tiler.files import Files
from tiler.grid import Window
from tiler.locations import redacted, without_paths
from tiler.remote import web
from tiler.remote.failures import UnreachableError

_CONNECTIONS = 2
_MISSING = (204, 404)
# S3 and CloudFront answer 403 for a tile that is not there, and some services 400. So does a key that has expired.
_MISSING_OR_REFUSED = (400, 403)
_KEPT_SECONDS = 24 * 3600
_FOLDER_NAME = re.compile(r"[0-9a-f]{32}")
# A tile that says "no data here" is one light grey, but for its lettering.
_PLACEHOLDER_GREYS = (128, 245)
_PLACEHOLDER_SHARE = 0.85


class NoImageError(InputError):
    """A service answered with something else, such as its own error report."""


@dataclass(frozen=True)
class Level:
    """The tiles of one zoom."""

    template: str = field(repr=False)
    """Their URL, with {x}, {y} or {-y} for the column and the row, or {bbox} or {bbox_yx} for the ground."""
    transform: Affine
    """Of the pixels, from the corner of the first tile."""
    tile_shape: tuple[int, int]
    tiles: Window
    """The rows and columns that the service may have."""

    def url(self, row: int, column: int) -> str:
        place = self.place(row, column)
        west, north = self.transform @ (place.left, place.top)
        east, south = self.transform @ (place.right, place.bottom)
        parts = {"x": column, "y": row, "-y": self.tiles.bottom - 1 - row}
        boxes = {"bbox": f"{west},{south},{east},{north}", "bbox_yx": f"{south},{west},{north},{east}"}
        return re.sub(r"\{(-?\w+)\}", lambda name: str((parts | boxes).get(name[1], name[0])), self.template)

    def place(self, row: int, column: int) -> Window:
        height, width = self.tile_shape
        return Window(row * height, column * width, (row + 1) * height, (column + 1) * width)

    def touching(self, window: Window) -> list[tuple[int, int]]:
        """Return the row and the column of each tile that has some of these pixels."""
        height, width = self.tile_shape
        found = self.tiles & Window.around(*np.divide(window.box.bounds, [width, height] * 2))
        return [(row, column) for row in range(found.top, found.bottom) for column in range(found.left, found.right)]


@dataclass(frozen=True)
class Service:
    """A part of a service. It reads like an open raster of red, green, blue and alpha."""

    address: str = field(repr=False)
    """As the user gave it."""
    levels: tuple[Level, ...]
    """The first is read. Where it lacks a tile, the next one fills in."""
    extent: Window
    """In the first level's pixels."""
    witness: str | None = field(default=None, repr=False)
    """The URL of a tile that is served. If that is refused too, a refusal is no gap in the imagery."""
    cache_key: str | None = None
    """None has every tile fetched anew."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent.shape

    @property
    def transform(self) -> Affine:
        return self.levels[0].transform @ Affine.translation(*self.extent.origin)

    def read(
        self,
        indexes: int | list[int],
        window: tuple[tuple[int, int], tuple[int, int]] | None = None,
        out_shape: tuple[int, int] | None = None,
        masked: bool = False,
    ) -> np.ndarray:
        """Return some bands, as Rasterio does. None of them is `masked`, since alpha tells what is missing."""
        (top, bottom), (left, right) = np.add(
            window or [(0, size) for size in self.shape], [[self.extent.top], [self.extent.left]]
        ).tolist()
        pixels = self._pixels(Window(top, left, bottom, right))
        if out_shape:
            pixels = np.asarray(Image.fromarray(pixels).resize(out_shape[::-1], Image.Resampling.NEAREST))
        return np.asarray(pixels.transpose(2, 0, 1)[np.subtract(indexes, 1)])

    def proven_by(self, row: int, column: int) -> "Service | None":
        """Return the service with this tile as its witness, and with a disk cache, or None if the tile shows nothing.

        The cache is named by what was just fetched, so a service whose imagery is replaced gets a new one.
        """
        url = self.levels[0].url(row, column)
        content = self.fetched(url)
        image = decoded(content, self.address)
        if image is None or not image.getbbox():
            return None
        return replace(self, witness=url, cache_key=_digest(repr(self.levels[0]).encode() + url.encode() + content))

    def fetched(self, url: str) -> bytes:
        """Return a tile's file, or nothing if the service lacks it."""
        try:
            return web.fetch(url, name=self.address)
        except UnreachableError as error:
            if error.status in _MISSING_OR_REFUSED and self.witness:
                web.fetch(self.witness, name=self.address)
            elif error.status not in _MISSING:
                raise
            return b""

    def _pixels(self, window: Window, depth: int = 0) -> np.ndarray:
        """Return (row, column, band) of the level `depth`."""
        level = self.levels[depth]
        pixels = np.zeros((*window.shape, 4), np.uint8)
        tiles = level.touching(window)
        with ThreadPoolExecutor(_CONNECTIONS) as threads:
            images = list(threads.map(lambda tile: self._image(level.url(*tile)), tiles))
        for tile, image in zip(tiles, images, strict=True):
            place = level.place(*tile)
            if image := image or self._from_coarser(place, depth):
                whole = np.asarray(image.resize(place.shape[::-1], Image.Resampling.BILINEAR))
                pixels[(place & window).within(window)] = whole[(place & window).within(place)]
        return pixels

    def _from_coarser(self, place: Window, depth: int) -> Image.Image | None:
        """A service's deepest zoom varies from place to place."""
        if depth + 1 == len(self.levels):
            return None
        to_coarser = ~self.levels[depth + 1].transform @ self.levels[depth].transform
        box = np.array([to_coarser @ (place.left, place.top), to_coarser @ (place.right, place.bottom)])
        window = Window.around(*box.ravel())
        within = np.clip(box - window.origin, 0, window.shape[::-1]).ravel()
        coarser = Image.fromarray(self._pixels(window, depth + 1))
        return coarser.resize(place.shape[::-1], Image.Resampling.BILINEAR, tuple(within))

    def _image(self, url: str) -> Image.Image | None:
        if not self.cache_key:
            return decoded(self.fetched(url), self.address)
        file = _folder_of(self.cache_key) / _digest(url.encode())
        with suppress(FileNotFoundError, NoImageError):
            if time.time() - file.stat().st_mtime < _KEPT_SECONDS:
                return decoded(file.read_bytes(), self.address)
        image = decoded(content := self.fetched(url), self.address)
        # A full cache only costs another request.
        with suppress(OSError):
            Files(str(file)).write(content)
        return image


def decoded(content: bytes, address: str) -> Image.Image | None:
    """Return a tile as RGBA, or None if it is one of the things that services send in place of a missing one."""
    if not content:
        return None
    try:
        stored = Image.open(io.BytesIO(content))
        image = stored.convert("RGBA")
    except (OSError, SyntaxError, Image.DecompressionBombError):
        report = re.search(
            rb"<(?:\w+:)?(?:ServiceException|ExceptionText)\b[^>]*>\s*(?:<!\[CDATA\[)?([^<\]]+)", content
        )
        said = without_paths(" ".join(report[1].decode(errors="replace").split()))[:200] if report else ""
        raise NoImageError(
            f"{redacted(address)} answers with no image{f': {said}' * bool(said)}. Check its address, key, layer, CRS "
            "and format."
        ) from None
    if stored.mode.startswith(("I", "F")):
        raise InputError(f"{redacted(address)} sends over 8 bits a band. Ask for PNG or JPEG, with FORMAT=image/png.")
    return None if image.size == (1, 1) or _is_placeholder(image) else image


def _is_placeholder(image: Image.Image) -> bool:
    colours = np.asarray(image)[::4, ::4, :3].reshape(-1, 3).astype(int)
    grey = np.median(colours)
    is_light = _PLACEHOLDER_GREYS[0] <= grey <= _PLACEHOLDER_GREYS[1]
    return bool(is_light and (np.abs(colours - grey) <= 1).all(axis=1).mean() > _PLACEHOLDER_SHARE)


def _folder_of(key: str) -> Path:
    folder = cache_folder("tiles") / key
    if not folder.is_dir():
        try:
            # The imagery may be licensed to this user alone.
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder.parent} cannot be written: {error.strerror}. Set ROADFIELD_CACHE to another folder."
            ) from None
        _forget_unused(folder.parent)
    folder.touch()
    return folder


def _forget_unused(tiles: Path) -> None:
    for folder in tiles.iterdir():
        with suppress(OSError):
            if _FOLDER_NAME.fullmatch(folder.name) and time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
