"""Many runs on one cluster, each with a handle."""

import os
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from threading import Event
from typing import Any, Self

from distributed import Client

from cluster.clients import connected
from cluster.job import Job
from cluster.progress import Progress
from cluster.runs.folder import RunFolder
from cluster.settings import PATH_OPTIONS, Settings
from cluster.tables import html_table
from energies.errors import InputError
from roadfield import running
from roadfield.config import settings_from
from roadfield.inputs import Scenes, as_files
from roadfield.result import Result
from roadgraph.maps.read import MapLike
from tiler.locations import Location, absolute


class Handle:
    """A submitted run."""

    def __init__(self, out: str) -> None:
        self.out = out
        self.progress = Progress("queued", 0, 0)
        self._cancelled = Event()
        self._future: Future[Result] = Future()

    def __repr__(self) -> str:
        return f"<Handle {self.out}: {self.state}>"

    @property
    def state(self) -> str:
        """The stage and its tiles, or finished, cancelled or failed."""
        if not self.done():
            return self.progress.stage + f" {self.progress.done}/{self.progress.total}" * bool(self.progress.total)
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return "cancelled"
        return "failed" if self._future.exception() else "finished"

    def done(self) -> bool:
        return self._future.done()

    def result(self, timeout: float | None = None) -> Result:
        """Waits. Raises the run's error, or `concurrent.futures.CancelledError`."""
        return self._future.result(timeout)

    def cancel(self) -> None:
        """Finished tiles stay, so submitting the same run again resumes it."""
        self._cancelled.set()
        self._future.cancel()

    def _observe(self, progress: Progress) -> None:
        self.progress = progress


class Session:
    """Joins `scheduler` or the active Dask client, or else starts a local cluster. `with` waits for all runs."""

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
        self._resources = ExitStack()
        self._threads = ThreadPoolExecutor(concurrent_runs, "roadfield")
        self._handles: list[Handle] = []
        self.client = self._resources.enter_context(connected(settings, client))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.close(cancel=error_type is not None)

    def _repr_html_(self) -> str:
        running = self.client is not None and self.client.status == "running"
        cluster = (
            {"scheduler": self.client.scheduler_info()["address"], "workers": len(self.client.nthreads())}
            if self.client and running
            else {}
        )
        return html_table("Session", cluster | {handle.out: handle.state for handle in self._handles})

    def submit(
        self, scenes: Scenes, map: MapLike | None, out: Location, *, config: Location | None = None, **options: Any
    ) -> Handle:
        """Queue an update, or an extraction if `map` is None, and return at once."""
        if options.keys() & {"workers", "scheduler", "worker_memory"}:
            raise InputError("A session has its own cluster. Give workers, scheduler and worker_memory to Session.")
        settings = settings_from(config, options if self.client else options | {"workers": 0})
        # A queued run must not depend on the directory that is current when its turn comes.
        paths = {name: _pinned(getattr(settings, name)) for name in PATH_OPTIONS}
        if isinstance(settings.aoi, str) and not os.path.exists(paths["aoi"]):
            paths["aoi"] = settings.aoi  # A box, written as text.
        settings = replace(settings, **paths)
        listed = scenes if isinstance(scenes, list | tuple) else [scenes]
        scenes = [_pinned(each) for each in listed]
        old_map = _pinned(map)
        folder = RunFolder(out)
        handle = Handle(str(folder.files))

        def work() -> Result:
            with as_files(scenes) as paths:
                running.run(
                    Job.of(paths, old_map, settings), old_map, folder, [handle._observe], self.client, handle._cancelled
                )
            return Result(folder.files.url)

        handle._future = self._threads.submit(work)
        self._handles.append(handle)
        return handle

    def close(self, cancel: bool = False) -> None:
        """Wait for the runs, or cancel them, then close the cluster if this session started it."""
        for handle in self._handles if cancel else ():
            handle.cancel()
        self._threads.shutdown()
        self._resources.close()


def _pinned(source: Any) -> Any:
    """Return `source` with each path in it made absolute."""
    if isinstance(source, tuple):
        return tuple(_pinned(each) for each in source)
    return absolute(source) if isinstance(source, str | os.PathLike) else source
