"""Many runs on one cluster, each with a handle."""

import os
import re
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from threading import Event
from typing import Any, Self, Unpack

from distributed import Client

from cluster.clients import connected
from cluster.progress import Progress
from cluster.runs.folder import RunFolder
from cluster.settings import PATH_OPTIONS, Settings
from cluster.tables import html_table
from energies.errors import InputError
from roadfield import running
from roadfield.config import settings_from
from roadfield.inputs import Scenes, job_of
from roadfield.messages import names_arguments
from roadfield.options import Options, lists_options
from roadfield.result import Result
from roadgraph.maps.read import MapLike
from tiler.locations import Location, absolute


class Handle:
    """A run that was submitted to a `Session`.

    Attributes:
        out: The run's folder.
        progress: Its stage, and how many of that stage's tasks are done.
    """

    def __init__(self, out: str) -> None:
        self.out = out
        self.progress = Progress("queued", 0, 0)
        self._cancelled = Event()
        self._future: Future[Result] = Future()

    def __repr__(self) -> str:
        return f"<Handle {self.out}: {self.state}>"

    @property
    def state(self) -> str:
        """While it runs, its stage, such as "solve 3/16". Afterwards "finished", "cancelled" or "failed"."""
        if not self.done():
            progress = self.progress
            return f"{progress.stage} {progress.done}/{progress.total}" if progress.total else progress.stage
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return "cancelled"
        return "failed" if self._future.exception() else "finished"

    def done(self) -> bool:
        """Return whether the run has finished, failed or been cancelled."""
        return self._future.done()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run to finish.

        Args:
            timeout: The longest wait, in seconds. None waits as long as it takes.

        Returns:
            The finished run.

        Raises:
            InputError: An input of the run could not be used. Any other error of the run is raised here too.
            concurrent.futures.CancelledError: The run was cancelled.
            TimeoutError: The run is still going after `timeout` seconds.
        """
        return self._future.result(timeout)

    def cancel(self) -> None:
        """Stop the run. Finished tiles stay, so submitting the same run again resumes it."""
        self._cancelled.set()
        self._future.cancel()

    def _observe(self, progress: Progress) -> None:
        self.progress = progress


class Session:
    """Many runs on one Dask cluster.

    The runs are driven from this process, so it must stay alive. If it dies, submit them again to resume. Leaving a
    `with` block waits for them.

    Args:
        scheduler: The address of a running Dask scheduler, or its scheduler file. With none, the session joins the
            active Dask client, or else starts a local cluster.
        workers: The number of local worker processes. 0 works in this process. Default: one per core.
        worker_memory: The memory of each local worker, such as `"4GB"`. Default: an equal share.
        client: A Dask client to use. The session leaves it open.
        concurrent_runs: How many runs share the cluster at a time. The others wait.

    Raises:
        InputError: The scheduler cannot be reached, or an argument cannot be used.

    Example:
        ```python
        with roadfield.Session("tls://scheduler:8786") as session:
            handles = [session.submit(scene, "old.gpkg", f"out/{scene.stem}") for scene in scenes]
            results = [handle.result() for handle in handles]
        ```
    """

    @names_arguments
    def __init__(
        self,
        scheduler: Location | None = None,
        *,
        workers: int | None = None,
        worker_memory: str | None = None,
        client: Client | None = None,
        concurrent_runs: int = 2,
    ) -> None:
        settings = Settings.of({"scheduler": scheduler or None, "workers": workers, "worker_memory": worker_memory})
        if not hasattr(concurrent_runs, "__index__") or concurrent_runs < 1:
            raise InputError(f"`concurrent_runs` is {concurrent_runs!r}, but must be a whole number from 1 up.")
        self._resources = ExitStack()
        self._threads = ThreadPoolExecutor(concurrent_runs, "roadfield")
        self._handles: list[Handle] = []
        self.client = self._resources.enter_context(connected(settings, client))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.close(cancel=error_type is not None)

    def _repr_html_(self) -> str:
        cluster: dict[str, object] = {}
        if self.client is not None and self.client.status == "running":
            cluster = {"scheduler": self.client.scheduler_info()["address"], "workers": len(self.client.nthreads())}
        return html_table("Session", cluster | {handle.out: handle.state for handle in self._handles})

    @names_arguments
    @lists_options
    def submit(
        self,
        scenes: Scenes,
        map: MapLike | None,
        out: Location,
        *,
        config: Location | None = None,
        **options: Unpack[Options],
    ) -> Handle:
        """Queue a run, and return at once.

        Args:
            scenes: The imagery, as for `update`.
            map: The outdated roads, or None for an extraction.
            out: The folder or S3 URL to write to. An unfinished run there is resumed.
            config: A TOML file of options. Keyword arguments win over it.
            **options: Any of the [`Options`][roadfield.Options], but for those that choose a cluster.

        Returns:
            A handle to follow the run, wait for it or cancel it.

        Raises:
            InputError: An option is unknown or has a wrong value. Errors in the inputs come from `Handle.result`.
        """
        if options.keys() & {"workers", "scheduler", "worker_memory"}:
            raise InputError("A session has its own cluster. Give workers, scheduler and worker_memory to Session.")
        settings = settings_from(config, options if self.client else {**options, "workers": 0})
        # A queued run must not depend on the directory that is current when its turn comes.
        paths = {name: getattr(settings, name) for name in PATH_OPTIONS}
        pinned = {name: _pinned(path) for name, path in paths.items() if not _is_numbers(name, path)}
        settings = replace(settings, **pinned)
        listed = scenes if isinstance(scenes, list | tuple) else [scenes]
        scenes = [_pinned(each) for each in listed]
        old_map = _pinned(map)
        folder = RunFolder(out)
        handle = Handle(str(folder.files))

        @names_arguments
        def work() -> Result:
            with job_of(scenes, old_map, settings) as job:
                running.run(job, old_map, folder, [handle._observe], self.client, handle._cancelled)
            return Result(folder.files.url)

        handle._future = self._threads.submit(work)
        self._handles.append(handle)
        return handle

    def close(self, cancel: bool = False) -> None:
        """Wait for the runs, then close the cluster if this session started it.

        Args:
            cancel: Whether to cancel the runs in place of waiting for them.
        """
        if cancel:
            for handle in self._handles:
                handle.cancel()
        self._threads.shutdown()
        self._resources.close()


def _is_numbers(option: str, value: object) -> bool:
    """Return whether `value` is a box or a height that is written as text, and so is no path."""
    return option in ("aoi", "dem") and isinstance(value, str) and bool(re.fullmatch(r"[-+\d.,eE\s]+", value))


def _pinned(source: Any) -> Any:
    """Return `source` with each path in it made absolute."""
    if isinstance(source, tuple):
        return tuple(_pinned(each) for each in source)
    return absolute(source) if isinstance(source, str | os.PathLike) else source
