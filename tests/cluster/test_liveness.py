"""Clusters that start empty, empty out, or vanish."""

import signal
import subprocess
import sys
import time

import dask.config
import pytest
from distributed import Client, LocalCluster

import roadfield
from cluster import liveness
from cluster.runner import Runner
from cluster.runs.folder import RunFolder
from tests.cluster.clusters import IN_THREADS
from tests.cluster.sameness import assert_same
from tests.cluster.servers import free_port, started
from tests.drawing import RING


def wait_for_tiles(folder):
    deadline = time.monotonic() + 240
    while not RunFolder(folder).journal("likelihood").finished():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_an_adaptive_cluster_starts_from_no_workers(site):
    with LocalCluster(n_workers=0, **IN_THREADS) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10)
        with client.as_current(), dask.config.set({"roadfield.worker-timeout": "60s"}):
            assert_same(site.update(RING, workers=None), site.update(RING, "plain"))


def test_a_cluster_that_never_gets_a_worker_is_refused(site):
    with (
        Client(n_workers=0, set_as_default=False, **IN_THREADS) as client,
        client.as_current(),
        dask.config.set({"roadfield.worker-timeout": "1s"}),
        pytest.raises(roadfield.InputError, match=r"no worker for 1\.00 s.*DASK_ROADFIELD__WORKER_TIMEOUT"),
    ):
        site.update(RING, workers=None)
    assert not (site.folder / "out").exists()


def test_a_run_whose_last_worker_leaves_ends_and_frees_its_folder(site, old_map):
    out = site.folder / "out"
    with (
        LocalCluster(n_workers=1, **IN_THREADS) as cluster,
        Client(cluster, set_as_default=False) as client,
        dask.config.set({"roadfield.worker-timeout": "1s"}),
        roadfield.Session(client=client) as session,
    ):
        handle = session.submit(site.scene, old_map, out, probability=site.probability, tile=50)
        wait_for_tiles(out)
        cluster.scale(0)
        with pytest.raises(ConnectionError, match="no worker"):
            handle.result(timeout=120)
    assert (handle.state, RunFolder(out).status().state) == ("failed", "interrupted")
    assert site.update(old_map, tile=50).run["resumed_tiles"] > 0


def test_a_lost_scheduler_fails_a_handle_and_gives_a_shell_one_plain_line(site, old_map):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    dask_command = sys.executable, "-m", "dask"
    private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    options = "--map", old_map, "--probability", site.probability, "--tile", 16, "--scheduler", address
    update = sys.executable, "-m", "roadfield", "update", site.scene, *options, "--out", site.folder / "shell"
    with (
        started([*dask_command, "scheduler", "--port", port, *private], port) as scheduler,
        started([*dask_command, "worker", address, "--nthreads", 1, "--no-nanny", *private]),
        subprocess.Popen(list(map(str, update)), stderr=subprocess.PIPE, text=True) as shell,
        roadfield.Session(address) as session,
    ):
        wait_for_tiles(site.folder / "shell")
        handle = session.submit(site.scene, old_map, site.folder / "out", probability=site.probability, tile=16)
        wait_for_tiles(site.folder / "out")
        scheduler.kill()
        with pytest.raises(ConnectionError, match="connection to the scheduler was lost"):
            handle.result(timeout=120)
        printed = shell.communicate(timeout=120)[1]
    assert (handle.state, shell.returncode) == ("failed", 1)
    assert "Traceback" not in printed
    assert printed.splitlines()[-1].startswith("Error: The connection to the scheduler was lost.")
    assert {RunFolder(site.folder / out).status().state for out in ("out", "shell")} == {"interrupted"}


def test_a_frozen_scheduler_is_given_up(monkeypatch):
    port = free_port()
    private = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with (
        started([sys.executable, "-m", "dask", "scheduler", "--port", port, *private], port) as scheduler,
        Client(f"tcp://127.0.0.1:{port}", set_as_default=False) as client,
        dask.config.set({"roadfield.worker-timeout": "1s"}),
    ):
        monkeypatch.setattr(liveness, "_LEAST_PATIENCE", 1)
        scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(ConnectionError, match="scheduler has not answered"):
            list(Runner(client).map("any", max, 0, [1]))
        scheduler.send_signal(signal.SIGCONT)
