import asyncio
import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import s3fs
from aiohttp import web

import roadfield
from cluster.runs import lock
from cluster.runs.folder import RunFolder
from tests.cluster.sameness import assert_same
from tests.cluster.servers import free_port, started

SECRET = "very-secret-value"


@pytest.fixture(scope="module")
def bucket():
    port = free_port()
    environment = {
        "AWS_ACCESS_KEY_ID": "tests",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        # A request that missed the endpoint ends at this server too, and never leaves the machine.
        **dict.fromkeys(["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"], f"http://127.0.0.1:{port}"),
        **dict.fromkeys(["no_proxy", "NO_PROXY"], "127.0.0.1"),
    }
    with (
        started([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port),
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in environment.items():
            patch.setenv(name, value)
        store = s3fs.S3FileSystem(skip_instance_cache=True)
        store.mkdir("town")
        yield store
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def website(tmp_path):
    """Serves `tmp_path` with range requests, to those who know the signature. Its first range fails."""
    failures = [web.Response(status=503)]

    async def serve(request):
        if request.query.get("signature") != SECRET:
            return web.Response(status=403)
        if "Range" in request.headers and failures:
            return failures.pop()
        return web.FileResponse(tmp_path / request.match_info["name"])

    application = web.Application()
    loop = asyncio.new_event_loop()
    port = free_port()
    application.router.add_get("/{name}", serve)
    runner = web.AppRunner(application, shutdown_timeout=0.1)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", port).start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield f"http://127.0.0.1:{port}"
    asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def command(*arguments):
    """In its own process: GDAL would hold the interpreter while it waits for a server in this one."""
    return subprocess.run(
        [sys.executable, "-m", "roadfield", *map(str, arguments)], capture_output=True, text=True, env=os.environ
    )


@pytest.mark.xdist_group("s3")
def test_s3_in_and_out(site, old_map, bucket):
    for path in (site.scene, site.probability, old_map):
        bucket.put(str(path), f"town/{path.name}")
    result = roadfield.update(
        "s3://town/scene.tif",
        "s3://town/old.gpkg",
        "s3://town/out",
        probability="s3://town/probability.tif",
        tile=200,
        workers=1,
    )
    assert_same(result, site.update(old_map, tile=200))
    assert len(result.apply("s3://town/applied.fgb")) == len(result.roads)
    assert bucket.cat("town/applied.fgb").startswith(b"fgb")
    assert not any(SECRET.encode() in bucket.cat(f"town/out/{name}") for name in ("run.json", "report.html"))
    with pytest.MonkeyPatch.context() as patch:
        # As GDAL names the server.
        patch.setenv("AWS_S3_ENDPOINT", os.environ["AWS_ENDPOINT_URL"])
        patch.delenv("AWS_ENDPOINT_URL")
        patch.setattr(s3fs.S3FileSystem, "cachable", False)
        assert roadfield.open("s3://town/out").mosaic["mask"].values.any()


@pytest.mark.xdist_group("s3")
@pytest.mark.parametrize("has_conditions", [True, False])
def test_on_s3_a_live_run_holds_its_folder_and_a_dead_one_does_not(bucket, monkeypatch, has_conditions):
    pipe_file = s3fs.S3FileSystem._pipe_file

    async def as_backblaze(self, path, data, mode="overwrite", **options):
        if mode == "create":
            raise OSError(errno.ENOSYS, "A header you provided is not implemented")
        await pipe_file(self, path, data, **options)

    if not has_conditions:
        s3fs.S3FileSystem.clear_instance_cache()
        monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", as_backblaze)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 2.0)
    folder = RunFolder("s3://town/contended")
    with folder.locked():
        assert folder.status().state == "running"
        with pytest.raises(roadfield.InputError, match="Another run"), folder.locked():
            pass
    bucket.pipe("town/contended/.roadfield/lock", b"0.0")
    assert folder.status().state == "interrupted"
    with folder.locked():
        assert folder.status().state == "running"


def test_signed_urls_are_read_with_retries_and_never_shown(site, old_map, website):
    scene, roads, lost = (f"{website}/{name}?signature={SECRET}" for name in ("scene.tif", "old.gpkg", "lost.tif"))
    options = "--map", roads, "--probability", site.probability, "--workers", 0, "--out", site.folder / "remote"
    refused = command("update", lost, *options)
    done = command("update", scene, *options)
    assert (refused.returncode, done.returncode) == (2, 0), done.stderr
    assert_same(roadfield.open(site.folder / "remote"), site.update(old_map))
    stored = [path.read_bytes() for path in Path(site.folder, "remote").rglob("*") if path.is_file()]
    assert not any(SECRET.encode() in content for content in stored)
    assert SECRET not in refused.stderr + done.stderr + done.stdout
    assert "lost.tif" in refused.stderr
