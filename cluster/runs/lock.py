"""One run at a time in a folder. A killed run leaves no lock that anyone has to remove."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from filelock import FileLock, Timeout

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import is_remote
from tiler.remote.failures import explained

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
    if not _created(lock):
        raise busy
    released = Event()
    renewing = Thread(target=_renew, args=(lock, released), daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        lock.remove()


def _created(lock: Files) -> bool:
    """Write the lock, and return whether no other run did so first."""
    now = time.time()
    with explained(lock.url):
        try:
            lock.system.pipe_file(lock.url, repr(now).encode(), mode="create")
            return True
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.EINVAL):
                raise
    # The service has no conditional writes. Of two runs that start together, the one that wrote last goes on.
    lock.write(repr(now).encode())
    time.sleep(LEASE_SECONDS / 10)
    return _renewed(lock) == now


def _renew(lock: Files, released: Event) -> None:
    while not released.wait(LEASE_SECONDS / 8):
        with suppress(OSError):
            lock.write(repr(time.time()).encode())


def _renewed(lock: Files) -> float | None:
    try:
        content = lock.read()
    except FileNotFoundError:
        return None
    try:
        return float(content)
    except ValueError:
        return 0.0
