"""HTTP requests with time limits and retries."""

import io
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import IO, Any

import requests
from requests.adapters import HTTPAdapter
from urllib3 import BaseHTTPResponse, Retry
from urllib3.exceptions import HTTPError, InvalidHeader

from tiler.remote import limits
from tiler.remote.failures import explanation, refusal, unreachable

_CHUNK_BYTES = 2**16


class _LongPauseError(Exception):
    """The seconds that a server asks for, which are too many to wait."""


class _Patience(Retry):
    """Pauses that double, or longer ones where the server asks for them."""

    def get_backoff_time(self) -> float:
        return limits.pause(len(self.history))

    def get_retry_after(self, response: BaseHTTPResponse) -> float:
        asked = 0.0
        with suppress(InvalidHeader):
            asked = super().get_retry_after(response) or 0.0
        if asked > limits.longest_wait():
            raise _LongPauseError(asked)
        return max(asked, self.get_backoff_time())

    def is_exhausted(self) -> bool:
        return super().is_exhausted() or sum(each.error is not None for each in self.history) >= limits.ATTEMPTS


def fetch(url: str, **options: Any) -> bytes:
    """Return what `url` holds. The options are those of `download`."""
    content = io.BytesIO()
    download(url, content, **options)
    return content.getvalue()


def download(
    url: str,
    target: IO[bytes],
    most_bytes: int | None = None,
    headers: Mapping[str, str] | None = None,
    body: Any = None,
    name: str | None = None,
) -> None:
    """Write what `url` holds to `target`, or raise `UnreachableError`.

    With `most_bytes` only the start is fetched. With `body` the request is a POST of it as JSON. Messages call the
    URL by `name`, if that is given.
    """
    name = name or url
    sent = {"User-Agent": limits.user_agent(), **(headers or {})}
    if most_bytes:
        sent["Range"] = f"bytes=0-{most_bytes - 1}"
    # urllib3 tries again until an answer begins. One that breaks off is asked for again here.
    for attempt in range(1, limits.ATTEMPTS + 1):
        with _answer(url, sent, body, name) as reply:
            try:
                _copy(reply, target, most_bytes, name)
                return
            except HTTPError as error:
                if attempt == limits.ATTEMPTS:
                    raise explanation(name, error) from None
        time.sleep(limits.pause(attempt))


@cache
def _session() -> requests.Session:
    """One for the process, so that a service's many tiles share a few connections."""
    patience = _Patience(
        total=limits.BUSY_ATTEMPTS - 1,
        allowed_methods=None,
        status_forcelist=limits.BUSY_STATUSES,
        raise_on_status=False,
    )
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=patience))
    return session


def _answer(url: str, headers: dict[str, str], body: Any, name: str) -> requests.Response:
    method = "GET" if body is None else "POST"
    try:
        reply = _session().request(method, url, headers=headers, json=body, timeout=limits.timeout(), stream=True)
    except requests.RequestException as error:
        raise explanation(name, error) from None
    except _LongPauseError as error:
        cause = f"the server is busy, and asks for a pause of {error.args[0]:.0f} s. Run the same command after that."
        raise unreachable(name, cause, 429) from None
    if not reply.ok:
        reply.close()
        raise refusal(name, reply.status_code)
    return reply


def _copy(reply: requests.Response, target: IO[bytes], most_bytes: int | None, name: str) -> None:
    target.seek(0)
    target.truncate()
    since, had = time.monotonic(), 0
    while chunk := reply.raw.read1(most_bytes or _CHUNK_BYTES, decode_content=True):
        target.write(chunk)
        # A server may ignore the range.
        if most_bytes and target.tell() >= most_bytes:
            return
        if (seconds := time.monotonic() - since) > limits.timeout():
            if target.tell() - had < limits.SLOWEST * seconds:
                raise unreachable(
                    name, f"the answer trickles in at under {limits.SLOWEST} bytes a second. Check the server."
                )
            since, had = time.monotonic(), target.tell()
