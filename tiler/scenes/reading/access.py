"""Opening a raster with GDAL, and reading it again when a network fails."""

import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any, Protocol, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from energies.errors import InputError
from tiler import gdal
from tiler.files import Files
from tiler.locations import is_remote, is_web, redacted, service_of
from tiler.remote import limits, s3
from tiler.remote.failures import explained, refusal, silence, with_causes
from tiler.scenes.archives.tiles import Service

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
_MOST_KEPT = 16
_BUSY = re.compile(rf"HTTP (?:response|error) code\b.*?\b({'|'.join(map(str, limits.BUSY_STATUSES))})\b")
_XML = re.compile(r"(<VRTDataset\b.*)?VRTDataset>|<VRTDataset\b.*", re.DOTALL)

Result = TypeVar("Result")


class Description(Protocol):
    def xml(self) -> str:
        """Return the XML that GDAL opens as a dataset on this machine."""


@dataclass(frozen=True)
class Access:
    """How to open one raster."""

    path: str = field(repr=False)
    """Out of the repr, which a worker logs when a task fails: a URL may be signed."""
    description: Description | Service | None = field(default=None, repr=False)
    """What is opened in place of the path: a service, or the file orthorectified."""
    overview: int | None = None
    has_sidecars: bool = True
    """False saves a server from being asked, at each opening, for world files and the like."""

    @property
    def name(self) -> str:
        return redacted(self.path)

    @contextmanager
    def reader(self) -> Iterator["Reader"]:
        if not is_remote(self.path) and not Path(self.path).exists():
            raise InputError(f"{self.path} does not exist. Check the path.")
        options: dict[str, Any] = gdal.CACHE | gdal.network_options()
        if is_remote(self.path) and not self.has_sidecars:
            options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        with rasterio.Env(**options):
            if (kept := _kept.get()) is None:
                with closing(Reader(self)) as reader:
                    yield reader
                return
            # Put back at the end, so that the first is the one that was used longest ago.
            reader = kept.pop(self) if self in kept else Reader(self)
            kept[self] = reader
            if len(kept) > _MOST_KEPT:
                kept.pop(next(iter(kept))).close()
            yield reader


_kept: ContextVar[dict[Access, "Reader"] | None] = ContextVar("kept", default=None)


@contextmanager
def rasters_kept_open() -> Iterator[None]:
    """Open each raster only once within this block. Opening a large VRT or a URL costs more than a small read.

    Use it for one task, and no longer: a file that is replaced later must be opened anew.
    """
    kept: dict[Access, Reader] = {}
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        for reader in kept.values():
            reader.close()


class Reader:
    """An open raster, which is opened anew after a failure that may pass."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._held = ExitStack()
        self._dataset: DatasetReader | None = None

    def close(self) -> None:
        self._dataset = None
        self._held.close()

    def do(self, action: Callable[[DatasetReader], Result], place: object = None) -> Result:
        """Return what `action` makes of the dataset, or raise an `InputError`. `place` is what it reads."""
        path = self._access.path
        for failures in count(1):
            started = time.monotonic()
            try:
                self._dataset = self._dataset or self._open()
                return action(self._dataset)
            except GDAL_ERRORS as error:
                messages = [str(each) for each in with_causes(error)]
            was_open = self._dataset is not None
            self.close()
            if not is_remote(path) or failures == limits.ATTEMPTS:
                break
            time.sleep(limits.pause(failures))
            if can_ask(path):
                # This waits as long as a busy server asks, and names its failure better than GDAL does.
                Files(path).require_reachable()
        if is_remote(path) and (busy := _BUSY.search(" ".join(messages))):
            raise refusal(path, int(busy[1]))
        # GDAL calls an answer that stalls a short read, as it does a truncated file.
        if is_remote(path) and time.monotonic() - started >= limits.timeout():
            raise silence(path, timed_out=True)
        raise self._unreadable(messages[1] if len(messages) > 1 else messages[0], was_open, place)

    def _open(self) -> DatasetReader:
        access = self._access
        if isinstance(access.description, Service):
            return access.description
        name = access.description.xml() if access.description else gdal.address(access.path)
        if name.startswith("/vsis3/") and not s3.is_unsigned():
            # For this form Rasterio asks boto3, which knows more kinds of credentials than GDAL.
            name = access.path
        options = {} if access.overview is None else {"overview_level": access.overview}
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), explained(name, _is_of_aws):
            dataset = self._held.enter_context(rasterio.open(name, **options))
        if not (dataset.transform.is_identity and dataset.gcps[0]):
            return dataset
        masked = dataset.nodata is not None or ColorInterp.alpha in dataset.colorinterp
        rectified = WarpedVRT(dataset, src_crs=dataset.gcps[1], add_alpha=not masked, tolerance=1e-9)
        return self._held.enter_context(rectified)

    def _unreadable(self, message: str, was_open: bool, place: object) -> InputError:
        name = self._access.name
        cause = " ".join(redacted(_XML.sub("…", message)).split()).rstrip(".")
        if was_open:
            return InputError(
                f"{name} cannot be read{f' at {place}' if place else ''}: {cause}. "
                "The file is truncated, damaged or out of reach. Restore it and run the same command again."
            )
        return InputError(
            f"{name} cannot be opened as a raster: {cause}. "
            "Give a whole, readable GeoTIFF or another raster that GDAL opens."
        )


def as_stored(dataset: DatasetReader) -> DatasetReader:
    """Return the file itself. One with ground control points is opened warped, which hides its RPCs and its files."""
    return dataset.src_dataset if isinstance(dataset, WarpedVRT) else dataset


def stamps_behind(path: str) -> list[object]:
    """Return the name, size and time of a local raster's files, with those of the VRTs within a VRT."""
    files: dict[str, None] = {}
    waiting = [path]
    while waiting:
        with Access(waiting.pop()).reader() as reader:
            names = reader.do(lambda dataset: as_stored(dataset).files) or [path]
        fresh = [name for name in names if name not in files and Path(name).exists() and not name.endswith(".aux.xml")]
        files |= dict.fromkeys(fresh)
        waiting += [name for name in fresh if name.lower().endswith(".vrt") and name != names[0]]
    return [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in map(Path, files)]


def can_ask(path: str) -> bool:
    """Return whether `Files` can fetch this URL. GDAL reads S3 without the s3 extra, and other schemes besides."""
    return (is_web(path) and not service_of(path)) or (path.startswith("s3://") and find_spec("s3fs") is not None)


def _is_of_aws(error: BaseException) -> bool:
    return type(error).__module__.startswith("botocore")
