import os
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cluster.servers import free_port, started
from tests.tiler import archive as server


@pytest.fixture(scope="session")
def web_root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    port = free_port()
    with started([sys.executable, "-P", server.__file__, port], port, cwd=folder):
        yield server.Archive(folder, f"http://127.0.0.1:{port}")


@pytest.fixture
def archive(web_root, tmp_path, monkeypatch):
    """A served folder, which is also the S3 endpoint: its subfolders are the buckets. Pauses are short."""
    folder = Path(tempfile.mkdtemp(dir=web_root.folder))
    url = f"{web_root.url}/{folder.name}"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    environment = {
        "ROADFIELD_TIMEOUT": "4",
        "ROADFIELD_CACHE": str(tmp_path / "cache"),
        "AWS_ENDPOINT_URL": url,
        "AWS_NO_SIGN_REQUEST": "YES",
        "AWS_EC2_METADATA_DISABLED": "true",
        "CPL_AWS_EC2_API_ROOT_URL": web_root.url,
        **dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], str(tmp_path / "none")),
        # A request that missed the endpoint ends at this server too, and never leaves the machine.
        **dict.fromkeys(["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"], web_root.url),
        **dict.fromkeys(["no_proxy", "NO_PROXY"], "127.0.0.1"),
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return server.Archive(folder, url)
