"""HTTP requests with time limits and retries."""

import io
import time
from collections.abc import Mapping
from typing import IO, Any

import requests

from tiler.remote import limits
from tiler.remote.failures import explanation, refusal

_CHUNK_BYTES = 2**16
_LONGEST_PAUSE_TIMEOUTS = 1.5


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
    sent = {"User-Agent": limits.user_agent(), **(headers or {})}
    if most_bytes:
        sent["Range"] = f"bytes=0-{most_bytes - 1}"
    method = "GET" if body is None else "POST"
    failures = 0
    silences = 0
    while True:
        failures += 1
        pause = limits.pause(failures)
        try:
            with requests.request(method, url, headers=sent, json=body, timeout=limits.timeout(), stream=True) as reply:
                if reply.ok:
                    _copy(reply, target, most_bytes)
                    return
                if reply.status_code not in limits.BUSY_STATUSES or failures >= limits.BUSY_ATTEMPTS:
                    raise refusal(name or url, reply.status_code)
                pause = max(pause, _requested_pause(reply))
        except requests.RequestException as error:
            silences += 1
            if silences >= limits.ATTEMPTS:
                raise explanation(name or url, error) from None
        time.sleep(pause)


def _copy(reply: requests.Response, target: IO[bytes], most_bytes: int | None) -> None:
    target.seek(0)
    target.truncate()
    for chunk in reply.iter_content(most_bytes or _CHUNK_BYTES):
        target.write(chunk)
        # A server may ignore the range.
        if most_bytes and target.tell() >= most_bytes:
            return


def _requested_pause(reply: requests.Response) -> float:
    seconds = reply.headers.get("Retry-After", "")
    return min(float(seconds), _LONGEST_PAUSE_TIMEOUTS * limits.timeout()) if seconds.isdecimal() else 0.0
