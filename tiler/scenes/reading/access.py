"""Opening a raster with GDAL, and reading it again when a network fails."""

import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.util import find_spec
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
from tiler.locations import is_remote, is_web, redacted, service_of, without_paths
from tiler.remote import limits, s3
from tiler.remote.failures import explained, refusal, silence, with_causes

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
_MOST_KEPT = 16
_FAILED_TILE = re.compile(
    r"Unable to download block (?P<block>\d+, \d+).*?HTTP status code: (?P<status>\d+)", re.DOTALL
)
_XML = re.compile(r"(<(GDAL_WMT?S|VRTDataset)\b.*)?(GDAL_WMT?S|VRTDataset)>|<(GDAL_WMT?S|VRTDataset)\b.*", re.DOTALL)

Result = TypeVar("Result")


class Description(Protocol):
    def xml(self) -> str:
        """Return the XML that GDAL opens as a dataset on this machine."""


@dataclass(frozen=True)
class Access:
    """How to open one raster."""

    path: str = field(repr=False)
    """Out of the repr, which a worker logs when a task fails: a URL may be signed."""
    description: Description | None = field(default=None, repr=False)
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
        failures: Counter[str] = Counter()
        while True:
            try:
                self._dataset = self._dataset or self._open()
                return action(self._dataset)
            except GDAL_ERRORS as error:
                messages = [str(each) for each in with_causes(error)]
            was_open = self._dataset is not None
            self.close()
            if not self._may_pass(" ".join(messages), failures):
                raise self._unreadable(messages[1] if len(messages) > 1 else messages[0], was_open, place)

    def _open(self) -> DatasetReader:
        access = self._access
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

    def _may_pass(self, message: str, failures: Counter[str]) -> bool:
        """Wait, and return whether to try again. Raise the server's own failure, which GDAL does not tell well."""
        path = self._access.path
        if tile := _FAILED_TILE.search(message):
            # Each tile has its own count, so a service that limits the rate is followed for as long as tiles arrive.
            failures[tile["block"]] += 1
            _wait_for_tile(path, int(tile["status"]), failures[tile["block"]], message)
            return True
        failures[path] += 1
        if not is_remote(path) or failures[path] >= limits.ATTEMPTS:
            return False
        time.sleep(limits.pause(failures[path]))
        if can_ask(path):
            Files(path).require_reachable()
        return True

    def _unreadable(self, message: str, was_open: bool, place: object) -> InputError:
        name = self._access.name
        is_service = service_of(self._access.path)
        cause = " ".join((without_paths if is_service else redacted)(_XML.sub("…", message)).split()).rstrip(".")
        if is_service:
            return InputError(f"{name} gives no imagery: {cause}. Check its address, layer and format.")
        if was_open:
            return InputError(
                f"{name} cannot be read{f' at {place}' if place else ''}: {cause}. "
                "The file is truncated, damaged or out of reach. Restore it and run the same command again."
            )
        return InputError(
            f"{name} cannot be opened as a raster: {cause}. "
            "Give a whole, readable GeoTIFF or another raster that GDAL opens."
        )


def can_ask(path: str) -> bool:
    """Return whether `Files` can fetch this URL. GDAL reads S3 without the s3 extra, and other schemes besides."""
    return (is_web(path) and not service_of(path)) or (path.startswith("s3://") and find_spec("s3fs") is not None)


def _wait_for_tile(service: str, status: int, failures: int, message: str) -> None:
    """Pause before a tile is asked for again, or raise if that is of no use."""
    if status >= 400 and (status not in limits.BUSY_STATUSES or failures >= limits.BUSY_ATTEMPTS):
        raise refusal(service, status)
    if status < 400 and failures >= limits.ATTEMPTS:
        raise silence(service, timed_out=bool(re.search("timed out|too slow", message)))
    time.sleep(limits.pause(failures))


def _is_of_aws(error: BaseException) -> bool:
    return type(error).__module__.startswith("botocore")
