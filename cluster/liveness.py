"""Noticing that a cluster has lost its scheduler or its last worker. Left to Dask, a run would wait for ever."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextvars import copy_context
from threading import Thread
from typing import TypeVar

import dask.config
from dask.utils import format_time, parse_timedelta
from distributed import Client
from distributed.comm.core import CommClosedError

from energies.errors import InputError

_log = logging.getLogger(__name__)

_TIMEOUT_KEY = "roadfield.worker-timeout"
_TIMEOUT_VARIABLE = "DASK_ROADFIELD__WORKER_TIMEOUT"
_DEFAULT_TIMEOUT = "10 minutes"
_COUNT_SECONDS = 1.0
# An adaptive cluster or a restarted worker takes this long, and needs no remark.
_QUIET_SECONDS = 15.0
# A healthy scheduler may take this long, with a worker that is starting.
_LEAST_PATIENCE = 15.0

Answer = TypeVar("Answer")


class NoWorkerError(ConnectionError):
    """The cluster has had no worker for too long."""


class FrozenSchedulerError(ConnectionError):
    """The scheduler has not answered for too long."""


def lost_scheduler() -> ConnectionError:
    return ConnectionError(
        "The connection to the scheduler was lost. Finished tiles are kept: when the cluster is back, run the same "
        "command to resume."
    )


def answered(client: Client, question: Callable[[], Answer]) -> Answer:
    """Return what a call to the scheduler does, or raise one plain error for the many ways in which that fails.

    The call runs on a thread that can be left behind, as a frozen scheduler keeps its connections and never answers.
    """
    if client.status != "running":
        raise lost_scheduler()
    timeout = max(_worker_timeout(), _LEAST_PATIENCE)
    answer: Future[Answer] = Future()

    def ask() -> None:
        try:
            answer.set_result(question())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=copy_context().run, args=(ask,), daemon=True).start()
    if not wait([answer], timeout).done:
        raise FrozenSchedulerError(
            f"The scheduler has not answered for {format_time(timeout)}, so it is frozen or cut "
            f"off. Finished tiles are kept: when the cluster is back, run the same command. To wait longer, set "
            f"{_TIMEOUT_VARIABLE}."
        )
    try:
        return answer.result()
    except Exception as error:
        if client.status != "running" or isinstance(error, CommClosedError | CancelledError):
            raise lost_scheduler() from None
        raise


class WorkerWatch:
    """Counts a cluster's threads, and gives up when it has had none for too long."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._timeout = _worker_timeout()
        self._threads = 0
        self._counted_at = -float("inf")
        self._last_seen_at = time.monotonic()
        self._has_warned = False

    def threads(self) -> int:
        """Return the threads of all workers, as counted within the last second."""
        now = time.monotonic()
        if now - self._counted_at >= _COUNT_SECONDS or self._client.status != "running":
            self._threads = sum(answered(self._client, self._client.nthreads).values())
            self._counted_at = now
        if self._threads:
            self._last_seen_at = now
            self._has_warned = False
        elif now - self._last_seen_at > self._timeout:
            raise NoWorkerError(
                f"The cluster has had no worker for {format_time(self._timeout)}. Start some, and run the same "
                f"command: finished tiles are kept. To wait longer, set {_TIMEOUT_VARIABLE}, such as to 2h."
            )
        elif now - self._last_seen_at > _QUIET_SECONDS and not self._has_warned:
            _log.warning("The cluster has no worker. Waiting up to %s for one.", format_time(self._timeout))
            self._has_warned = True
        return self._threads


def _worker_timeout() -> float:
    given = dask.config.get(_TIMEOUT_KEY, _DEFAULT_TIMEOUT)
    try:
        return float(parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError):
        raise InputError(f"{_TIMEOUT_VARIABLE} is {given!r}, which is not a time. Give one such as 2h.") from None
