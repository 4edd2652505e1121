"""The failures of networks and credentials, in plain words.

The libraries' own messages are never passed on, as they quote URLs, signatures and keys.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from energies.errors import InputError
from tiler.locations import redacted, without_paths
from tiler.remote import limits

_NETWORK_LIBRARIES = {"aiobotocore", "aiohttp", "botocore", "fsspec", "requests", "s3fs", "urllib3"}
_LOGGERS_OF_URLS = (
    "pyogrio._err",
    "pystac_client.stac_api_io",
    "rasterio._base",
    "rasterio._env",
    "rasterio._err",
    "rasterio._io",
    "urllib3.connectionpool",
)
_AGAIN = "then run the same command again."
NO_CREDENTIALS = (
    "no usable S3 credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE. "
    "For a public bucket set AWS_NO_SIGN_REQUEST=YES."
)


class UnreachableError(InputError, OSError):
    """A server did not give what was asked of it. `status` is its HTTP status, if it answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def unreachable(location: str, cause: str, status: int | None = None) -> UnreachableError:
    return UnreachableError(f"{redacted(location)} cannot be reached: {cause}", status)


def refusal(location: str, status: int) -> UnreachableError:
    """Return the error for an HTTP status."""
    if status in (401, 403):
        cause = f"access was denied (HTTP {status}). Check its key, signature or credentials, which may have expired."
    elif status in (404, 410):
        cause = f"it does not exist (HTTP {status}). Check the address."
        if ".blob.core.windows.net/" in location:
            cause += " Azure answers so for a file that needs a token too: sign the items first."
    elif status in limits.BUSY_STATUSES:
        cause = f"the server stayed busy or broken (HTTP {status}). Wait, or use fewer --workers, {_AGAIN}"
    else:
        cause = f"the server refused the request (HTTP {status}). Check the address."
    return unreachable(location, cause, status)


def is_network_error(error: BaseException) -> bool:
    libraries = {kind.__module__.partition(".")[0] for kind in type(error).__mro__}
    return isinstance(error, OSError) or not libraries.isdisjoint(_NETWORK_LIBRARIES)


@contextmanager
def explained(location: str, applies: Callable[[BaseException], bool] = is_network_error) -> Iterator[None]:
    """Turn the errors of network libraries into `UnreachableError`. A missing or existing file stays what it is."""
    try:
        yield
    except (InputError, FileNotFoundError, FileExistsError):
        raise
    except Exception as error:
        if "://" in location and applies(error):
            raise explanation(location, error) from None
        raise


def explanation(location: str, error: BaseException) -> UnreachableError:
    """Errors are told apart by their names, since botocore may not be installed."""
    chain = with_causes(error)
    kinds = " ".join(kind.__name__ for each in chain for kind in type(each).__mro__)
    if re.search("Credential|ProfileNotFound|Token|ConfigParse", kinds):
        return unreachable(location, NO_CREDENTIALS)
    if "PermissionError" in kinds:
        return refusal(location, 403)
    if status := next(filter(None, map(_status_of, chain)), None):
        return refusal(location, status)
    if re.search("SSLError|Certificate", kinds):
        return unreachable(location, "the server's certificate is not trusted. Check the address and your CA bundle.")
    return silence(location, timed_out="Timeout" in kinds and not re.search("NewConnection|Refused", kinds))


def silence(location: str, timed_out: bool) -> UnreachableError:
    """Return the error for a server that gave no answer."""
    if timed_out:
        return unreachable(
            location,
            f"the request timed out, with no answer in {limits.timeout():g} s. "
            f"Check the server or raise ROADFIELD_TIMEOUT, {_AGAIN}",
        )
    server = "the S3 endpoint (AWS_ENDPOINT_URL)" if location.startswith("s3://") else "the address"
    return unreachable(location, f"the connection failed. Check {server} and the network, {_AGAIN}")


def with_causes(error: BaseException) -> list[BaseException]:
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    return chain


def _status_of(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    else:
        status = getattr(error, "status", None)
    return status if isinstance(status, int) and status >= 400 else None


def _hide_secrets(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    hidden = without_paths(message)
    if hidden != message:
        record.msg = hidden
        record.args = ()
    return True


for _name in _LOGGERS_OF_URLS:
    logging.getLogger(_name).addFilter(_hide_secrets)
