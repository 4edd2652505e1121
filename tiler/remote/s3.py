"""One reading of the S3 settings for both s3fs and GDAL, each of which knows only some of the variables."""

import os
from functools import lru_cache
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from tiler.remote import limits


def is_unsigned() -> bool:
    return _is_set("AWS_NO_SIGN_REQUEST")


def endpoint() -> str | None:
    """Return the URL of the S3 server, or None for Amazon's."""
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return _with_scheme(url)
    if url := os.environ.get("AWS_S3_ENDPOINT") or _endpoint_of_profile():
        return _with_scheme(url)
    return None


def s3fs_options() -> dict[str, Any]:
    seconds = limits.timeout()
    return {
        "anon": is_unsigned(),
        "endpoint_url": endpoint(),
        "requester_pays": os.environ.get("AWS_REQUEST_PAYER") == "requester",
        "config_kwargs": {
            "connect_timeout": seconds,
            "read_timeout": seconds,
            "signature_version": "s3v4",
            "retries": {"total_max_attempts": limits.S3_ATTEMPTS, "mode": "standard"},
        },
    }


def gdal_options() -> dict[str, str]:
    options = {}
    if url := endpoint():
        parts = urlsplit(url)
        options["AWS_S3_ENDPOINT"] = parts.netloc + parts.path
        options["AWS_HTTPS"] = "YES" if parts.scheme == "https" else "NO"
        options["AWS_VIRTUAL_HOSTING"] = os.environ.get("AWS_VIRTUAL_HOSTING", "FALSE")
    if _is_set("AWS_EC2_METADATA_DISABLED") and "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI" not in os.environ:
        # GDAL has no such switch, but a request with an unknown scheme is never sent.
        options["CPL_AWS_EC2_API_ROOT_URL"] = os.environ.get("CPL_AWS_EC2_API_ROOT_URL", "disabled://metadata")
    return options


def _is_set(variable: str, default: str = "no") -> bool:
    return os.environ.get(variable, default).lower() not in ("", "0", "no", "false", "off")


def _with_scheme(url: str) -> str:
    scheme = "https" if _is_set("AWS_HTTPS", "yes") else "http"
    return (url if "://" in url else f"{scheme}://{url}").rstrip("/")


def _endpoint_of_profile() -> str | None:
    config = os.path.expanduser(os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"))
    if not os.path.isfile(config):
        return None
    profiles = (os.environ.get("AWS_PROFILE"), os.environ.get("AWS_DEFAULT_PROFILE"))
    return _configured_endpoint(config, os.path.getmtime(config), profiles)


@lru_cache(maxsize=8)
def _configured_endpoint(*depends_on: object) -> str | None:
    """botocore takes a tenth of a second to read its configuration, and every read of a raster asks."""
    if not find_spec("botocore"):
        return None
    from botocore.exceptions import BotoCoreError
    from botocore.session import Session

    try:
        return Session().get_scoped_config().get("endpoint_url") or None
    except BotoCoreError:
        # The request itself will say what is wrong with the profile.
        return None
