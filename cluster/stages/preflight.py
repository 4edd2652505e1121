"""Finding, before any work starts, a scheduler or worker that has another version or cannot see the files."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import PackageNotFoundError, version

from distributed import Client

from cluster.liveness import answered
from energies.errors import InputError
from tiler.files import Files
from tiler.locations import redacted
from tiler.scenes.source import opened

_MOST_FILES = 8


def check_workers(client: Client, rasters: Sequence[str]) -> None:
    """Raise `InputError` unless the whole cluster has this Roadfield, and the workers can open `rasters`."""
    _check_versions(client)
    _check_rasters(client, rasters)


def _check_versions(client: Client) -> None:
    # By the standard library's own function, which a process without Roadfield can unpickle too.
    try:
        # The scheduler unpickles every task, so it needs the package as well.
        found = {"The scheduler": answered(client, partial(client.run_on_scheduler, version, "roadfield"))}
    except PackageNotFoundError as error:
        found = {"The scheduler": error}
    on_workers = _answers(client, version, "roadfield")
    found |= {f"The worker {address}": theirs for address, theirs in on_workers.items()}
    ours = version("roadfield")
    for process, theirs in found.items():
        if theirs != ours:
            held = f"Roadfield {theirs}" if isinstance(theirs, str) else "no Roadfield"
            raise InputError(f"{process} has {held}, but this is {ours}. Install the same on all.")


def _check_rasters(client: Client, rasters: Sequence[str]) -> None:
    spread = list(rasters[:: len(rasters) // _MOST_FILES + 1])
    for worker, path in _answers(client, _first_unreadable, spread).items():
        if isinstance(path, Exception):
            raise path
        if isinstance(path, str):
            raise InputError(
                f"The worker {worker} cannot open {redacted(path)}. Put it on a shared disk under the same path, or on "
                "S3 or HTTP, and give the workers the credentials."
            )


def check_output(client: Client, work: Files) -> None:
    """Raise `InputError` unless every worker sees a file that is written in `work`."""
    probe = work / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    try:
        seen = _answers(client, probe.exists)
    finally:
        probe.remove()
    for worker, exists in seen.items():
        if exists is not True:
            raise InputError(
                f"The worker {worker} cannot see {work}. Give --out a folder on a shared disk, or an S3 URL."
            )


def _answers(client: Client, question: Callable[..., object], *arguments: object) -> dict[str, object]:
    """Return each worker's answer or error, leaving out those that an adaptive cluster retired meanwhile."""
    answers = answered(client, partial(client.run, question, *arguments, on_error="return"))
    remaining = answered(client, client.nthreads)
    return {worker: answer for worker, answer in answers.items() if worker in remaining}


def _first_unreadable(paths: list[str]) -> str | None:
    for path in paths:
        try:
            with opened(path):
                pass
        except InputError:
            return path
    return None
