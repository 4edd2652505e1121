"""One run at a time in a folder. A killed run leaves no lock that anyone has to remove."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from filelock import FileLock, Timeout

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import is_remote

# An object store has no locks, so there the holder renews a lease.
LEASE_SECONDS = 20.0


@contextmanager
def locked(lock: Files, folder: Files) -> Iterator[None]:
    busy = InputError(f"Another run is writing {folder}. Wait for it, stop it, or choose another --out.")
    if is_remote(lock.url):
        with _leased(lock, busy):
            yield
        return
    held = FileLock(lock.url, timeout=1)
    try:
        Path(lock.url).parent.mkdir(parents=True, exist_ok=True)
        held.acquire()
    except Timeout:
        raise busy from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
    try:
        yield
    finally:
        held.release()


def is_locked(lock: Files) -> bool:
    if is_remote(lock.url):
        renewed = _renewed(lock)
        return renewed is not None and time.time() - renewed < LEASE_SECONDS
    try:
        with FileLock(lock.url, timeout=0):
            return False
    except Timeout:
        return True


@contextmanager
def _leased(lock: Files, busy: InputError) -> Iterator[None]:
    if (renewed := _renewed(lock)) is not None:
        # Watch it for a whole lease: a dead holder stops renewing, whatever its clock said.
        for _ in range(20):
            time.sleep(LEASE_SECONDS / 20)
            if _renewed(lock) not in (renewed, None):
                raise busy
        lock.remove()
    try:
        lock.system.pipe_file(lock.url, repr(time.time()).encode(), mode="create")
    except FileExistsError:
        raise busy from None
    released = Event()
    renewing = Thread(target=_renew, args=(lock, released), daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        lock.remove()


def _renew(lock: Files, released: Event) -> None:
    while not released.wait(LEASE_SECONDS / 8):
        with suppress(OSError):
            lock.write(repr(time.time()).encode())


def _renewed(lock: Files) -> float | None:
    try:
        return float(lock.read())
    except FileNotFoundError:
        return None
