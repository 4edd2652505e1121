"""How long a server is waited for, and how often it is asked again. docs/imagery.md states these limits."""

import math
import os
from functools import cache
from importlib.metadata import version

from energies.errors import InputError

ATTEMPTS = 3
"""Of a request that gets no answer."""
BUSY_ATTEMPTS = 6
"""Of a request that the server answers with one of the `BUSY_STATUSES`."""
S3_ATTEMPTS = 4
"""Of a request to S3, whatever its failure."""
BUSY_STATUSES = (429, 500, 502, 503, 504)
SLOWEST = 100
"""In bytes a second. An answer that stays slower for as long as the `timeout` is given up."""

_DEFAULT_TIMEOUT = 20.0


def timeout() -> float:
    """Return the seconds for which a server may stay silent."""
    given = os.environ.get("ROADFIELD_TIMEOUT") or os.environ.get("GDAL_HTTP_TIMEOUT") or _DEFAULT_TIMEOUT
    try:
        seconds = float(given)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"ROADFIELD_TIMEOUT is {given!r}, but must be a number of seconds above 0.")
    return seconds


def longest_wait() -> float:
    """Return the most seconds for a pause that a server asks for, or for one object of S3: by default 10 minutes."""
    return 30 * timeout()


def pause(failures: int) -> float:
    """Return the seconds to wait after so many failures in a row: by default 1, 2, 4 and so on."""
    return timeout() / _DEFAULT_TIMEOUT * 2.0 ** (failures - 1)


def user_agent() -> str:
    return os.environ.get("GDAL_HTTP_USERAGENT") or _own_name()


@cache
def _own_name() -> str:
    return f"Roadfield/{version('roadfield')}"
