"""How GDAL is configured, in Rasterio and in Pyogrio, which each bring their own."""

import os
from urllib.parse import urlsplit

# GDAL's default is 5% of the machine's memory, in every worker.
CACHE = {"GDAL_CACHEMAX": 64 * 2**20}


def network_options() -> dict[str, str]:
    """Whatever the user has set in the environment wins."""
    options = {"GDAL_HTTP_MAX_RETRY": "4", "GDAL_HTTP_RETRY_DELAY": "1"}
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        # s3fs follows these variables, but GDAL would go to Amazon.
        parts = urlsplit(endpoint)
        secure = "YES" if parts.scheme == "https" else "NO"
        options |= {"AWS_S3_ENDPOINT": parts.netloc, "AWS_HTTPS": secure, "AWS_VIRTUAL_HOSTING": "FALSE"}
    return {name: os.environ.get(name, value) for name, value in options.items()}
