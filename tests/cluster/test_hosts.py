"""deployments/hosts as it is documented, on four hosts that are network namespaces, with S3 and no shared disk."""

import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import geopandas as gpd
import pytest

from tests.cluster.servers import started

DEPLOYMENTS = Path(__file__).parents[2] / "deployments"
# The namespaces have no route to anywhere else.
HUB = "10.88.0.1"
SCHEDULER = f"tls://{HUB}:8786"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "tests",
    "AWS_SECRET_ACCESS_KEY": "tests",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": f"http://{HUB}:9000",
    **dict.fromkeys(["no_proxy", "NO_PROXY"], HUB),
    # By default a host that is cut off is missed after 30 s, and a frozen scheduler after 10 minutes.
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "15s",
}
UPLOAD = """
import s3fs, sys
from distributed import Client, Security
store = s3fs.S3FileSystem()
store.mkdir("town")
store.put(sys.argv[2:], "town/")
with Client(sys.argv[1], security=Security(), timeout=200) as client:
    client.wait_for_workers(3, timeout=200)
"""


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@contextmanager
def namespace():
    name = f"roadfield-{uuid.uuid4().hex[:8]}"
    try:
        ip("netns", "add", name)
    except subprocess.CalledProcessError:
        pytest.skip("This machine allows no network namespaces")
    try:
        ip("-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        for process in subprocess.run(["ip", "netns", "pids", name], capture_output=True, text=True).stdout.split():
            subprocess.run(["kill", "-9", process], capture_output=True)
        ip("netns", "delete", name)


@contextmanager
def network(count):
    """Yield the hub, and the hosts that have a cable to it."""
    with ExitStack() as stack:
        hub, *hosts = (stack.enter_context(namespace()) for _ in range(count + 1))
        ip("-n", hub, "link", "add", "switch", "up", "type", "bridge")
        ip("-n", hub, "address", "add", f"{HUB}/24", "dev", "switch")
        for number, host in enumerate(hosts):
            ip("-n", hub, "link", "add", f"cable{number}", "type", "veth", "peer", "name", "eth0", "netns", host)
            ip("-n", hub, "link", "set", f"cable{number}", "master", "switch", "up")
            ip("-n", host, "address", "add", f"10.88.0.{10 + number}/24", "dev", "eth0")
            ip("-n", host, "link", "set", "eth0", "up")
        yield hub, hosts


def on(host, *command):
    return ["ip", "netns", "exec", host, *map(str, command)]


def wait_for(words, log, process):
    deadline = time.monotonic() + 240
    while words not in log.read_text():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(os.name == "nt" or os.geteuid() != 0 or not shutil.which("ip"), reason="It needs root and iproute2")
def test_a_run_outlasts_a_host_that_is_cut_off_and_names_a_frozen_scheduler(
    site, old_map, tmp_path_factory, monkeypatch
):
    for name, value in (ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    keys = tmp_path_factory.mktemp("keys") / "certificates"
    subprocess.run([DEPLOYMENTS / "certificates.sh", keys], check=True, capture_output=True)
    requests = site.folder / "s3.log"
    with ExitStack() as stack:
        hub, hosts = stack.enter_context(network(3))
        client = on(hub, DEPLOYMENTS / "with-tls.sh", keys)

        def start(command, **options):
            process = stack.enter_context(subprocess.Popen(command, text=True, **options))
            stack.callback(process.kill)
            return process

        def update(out):
            inputs = "s3://town/scene.tif", "--map", old_map, "--probability", "s3://town/probability.tif"
            options = "--tile", "128", "--scheduler", SCHEDULER, "--out", f"s3://town/{out}", "--quiet"
            run = start([*client, "roadfield", "update", *inputs, *options], stderr=subprocess.PIPE)
            wait_for(f"PUT /town/{out}/mosaic.zarr/probability/0.", requests, run)
            return run

        s3 = start(on(hub, sys.executable, "-m", "moto.server", "-H", HUB, "-p", 9000), stderr=requests.open("w"))
        scheduler = stack.enter_context(started(on(hub, DEPLOYMENTS / "hosts/scheduler.sh", keys, HUB, 8786)))
        stack.callback(scheduler.kill)
        for host in hosts:
            # Each host has mounts of its own. An empty disk hides the client's files, and is its temporary folder.
            own_disk = "sh", "-c", 'mount -t tmpfs none "$0" && TMPDIR="$0" exec "$@"', site.folder
            worker = DEPLOYMENTS / "hosts/worker.sh", keys, SCHEDULER, "--no-nanny"
            start(on(host, *own_disk, *worker), stderr=subprocess.DEVNULL)
        wait_for("Running on", requests, s3)
        subprocess.run([*client, sys.executable, "-c", UPLOAD, SCHEDULER, site.scene, site.probability], check=True)

        run = update("out")
        ip("-n", hub, "link", "set", "cable0", "down")
        assert (run.communicate(timeout=400)[1], run.returncode) == ("", 0)
        subprocess.run([*client, "roadfield", "apply", "s3://town/out", "--out", site.folder / "new.gpkg"], check=True)

        # Dask's own limits must be longer than this one, or whichever runs out first would word the error.
        for name in ("TCP", "CONNECT"):
            monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}", "60s")
        monkeypatch.setenv("DASK_ROADFIELD__WORKER_TIMEOUT", "15s")
        run = update("frozen")
        scheduler.send_signal(signal.SIGSTOP)
        [line] = run.communicate(timeout=120)[1].splitlines()

    assert line.startswith("Error: The scheduler has not answered for 15")
    writers = {each.split()[0] for each in requests.read_text().splitlines() if "PUT /town/out/" in each}
    assert len(writers - {HUB}) >= 2
    expected = site.update(old_map, tile=128).roads
    assert gpd.read_file(site.folder / "new.gpkg").geometry.to_wkb().tolist() == expected.geometry.to_wkb().tolist()
