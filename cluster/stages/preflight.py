"""Finding, before any work starts, a worker that has another version or cannot see the files."""

import uuid
from collections.abc import Sequence
from importlib.metadata import version

from distributed import Client

from energies.errors import InputError
from tiler.files import Files
from tiler.locations import redacted
from tiler.scenes.source import opened

_MOST_FILES = 8


def check_workers(client: Client, rasters: Sequence[str]) -> None:
    # By the library's own function, which a worker without Roadfield can unpickle too.
    found = client.run(version, "roadfield", on_error="return")
    for worker, theirs in found.items():
        if theirs != version("roadfield"):
            held = f"Roadfield {theirs}" if isinstance(theirs, str) else "no Roadfield"
            raise InputError(
                f"The worker {worker} has {held}, but this is {version('roadfield')}. Install the same on all."
            )
    spread = list(rasters[:: len(rasters) // _MOST_FILES + 1])
    for worker, path in client.run(_first_unreadable, spread).items():
        if path:
            raise InputError(
                f"The worker {worker} cannot open {redacted(path)}. Put it on a shared disk under the same path, or on "
                "S3 or HTTP, and give the workers the credentials."
            )


def check_output(client: Client, work: Files) -> None:
    probe = work / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    try:
        seen = client.run(probe.exists, on_error="return")
    finally:
        probe.remove()
    for worker, exists in seen.items():
        if exists is not True:
            raise InputError(
                f"The worker {worker} cannot see {work}. Give --out a folder on a shared disk, or an S3 URL."
            )


def _first_unreadable(paths: list[str]) -> str | None:
    for path in paths:
        try:
            with opened(path):
                pass
        except InputError:
            return path
    return None
