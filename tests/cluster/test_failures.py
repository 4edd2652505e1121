import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import CancelledError

import psutil
import pytest

import roadfield
from cluster.clients import connected
from cluster.runs.folder import RunFolder
from cluster.settings import Settings
from cluster.stages import learning
from cluster.stages.vectors import tracing
from tests.cluster.sameness import assert_same
from tests.drawing import RING, texture, write_raster

TILE = 50


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def solved_tiles(folder):
    return len(RunFolder(folder).journal("solve-0").finished())


@pytest.fixture
def interrupted(monkeypatch):
    """Runs a call that is stopped, as by Ctrl-C, when all its tiles are finished."""

    def stop(*arguments):
        raise KeyboardInterrupt

    def run(call):
        with monkeypatch.context() as patch:
            patch.setattr(tracing, "find_candidates", stop)
            with pytest.raises(KeyboardInterrupt):
                call()

    return run


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["killed", "ctrl-c"])
def test_a_stopped_client_resumes(site, old_map, cli, stop):
    out = site.folder / "out"
    arguments = [
        "update",
        site.scene,
        "--map",
        old_map,
        "--probability",
        site.probability,
        "--tile",
        TILE,
        "--out",
        out,
    ]
    command = [sys.executable, "-m", "roadfield", *map(str, arguments), "--workers", "1"]
    # A shell's background job would otherwise hand down an ignored SIGINT.
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as client:
        wait_for(lambda: solved_tiles(out) > 2)
        assert "running" in cli("status", out).stdout
        client.send_signal(stop)
        assert b"Traceback" not in client.communicate()[1]
    assert "interrupted" in cli("status", out).stdout
    with pytest.raises(roadfield.InputError, match="not finished"):
        roadfield.open(out)
    assert cli(*arguments, "--workers", 0).exit_code == 0
    assert roadfield.open(out).run["resumed_tiles"] == 48
    assert_same(roadfield.open(out), site.update(old_map, "plain", tile=TILE))
    assert cli("status", out).stdout.split() == ["state", "finished"]


def test_a_session_survives_a_killed_worker_and_queues_and_cancels_runs(site, old_map, monkeypatch):
    monkeypatch.chdir(site.folder)
    options = {"probability": "probability.tif", "tile": TILE}
    with roadfield.Session(workers=2, concurrent_runs=1) as session:
        addresses = [session.client.scheduler.address, session.client.dashboard_link, *session.client.nthreads()]
        assert all("//127.0.0.1:" in address for address in addresses)
        session.client.run(os.chdir, "/")
        victim = min(session.client.run(os.getpid).values())
        first, second = (session.submit("scene.tif", old_map, out, **options) for out in ("first", "second"))
        assert second.progress.stage == "queued"
        wait_for(lambda: solved_tiles("first") > 2)
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda: solved_tiles("second") > 2)
        second.cancel()
        with pytest.raises(CancelledError):
            second.result()
        resumed = session.submit("scene.tif", old_map, "second", **options)
    plain = site.update(old_map, "plain", tile=TILE)
    assert_same(first.result(), plain)
    assert_same(resumed.result(), plain)


def test_a_resumed_run_keeps_its_fitted_model(town, tmp_path, interrupted, monkeypatch):
    def run():
        return roadfield.update(town.scene, town.old_map, tmp_path, likelihood="mixture", method="threshold", workers=0)

    interrupted(run)
    monkeypatch.delattr(learning, "fit")
    assert run().run["model"]["likelihood"] == "mixture"


@pytest.mark.parametrize("plane", ["probability", "mask"])
def test_a_lost_chunk_is_done_again(site, interrupted, plane):
    interrupted(lambda: site.update(RING, tile=100))
    (site.folder / "out/mosaic.zarr" / plane / "0.2").unlink()
    resumed = site.update(RING, tile=100, overwrite=True)
    assert resumed.run["resumed_tiles"] == 12 - (plane == "probability")
    assert_same(resumed, site.update(RING, "plain", tile=100))


def test_changed_inputs_are_never_mixed_with_old_tiles(site, interrupted):
    interrupted(lambda: site.update(RING))
    with pytest.raises(roadfield.InputError, match="different method"):
        site.update(RING, method="threshold")
    with pytest.raises(roadfield.InputError, match="different map"):
        site.update(RING[:3])
    write_raster(site.scene, texture(site.shape, seed=1), nodata=0)
    with pytest.raises(roadfield.InputError, match="different scene"):
        site.update(RING)
    assert site.update(RING, overwrite=True).run["resumed_tiles"] == 0


def test_two_runs_cannot_write_one_folder(site):
    with RunFolder(site.folder / "out").locked(), pytest.raises(roadfield.InputError, match="Another run"):
        site.update(RING, overwrite=True)


def test_a_full_disk_names_the_window_and_resumes(site, old_map, cli, monkeypatch):
    rename = os.replace

    def nearly_full(source, target):
        if str(target).endswith("phase/1.1"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(source, target)

    arguments = "update", site.scene, "--map", old_map, "--probability", site.probability, "--tile", 100, "--workers", 0
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", nearly_full)
        failed = cli(*arguments, "--out", site.folder / "out")
    assert failed.exit_code == 1
    assert "mosaic.zarr/phase cannot be written at rows 100-200, columns 100-200: No space left" in failed.stderr
    assert_same(site.update(old_map, tile=100), site.update(old_map, "plain", tile=100))


def test_an_unreadable_block_names_the_file_and_the_window(site):
    site.scene.write_bytes(site.scene.read_bytes()[:200_000])
    with pytest.raises(roadfield.InputError, match=r"scene\.tif cannot be read at rows \d+-\d+.*truncated"):
        site.update(RING)


def test_a_worker_that_keeps_much_memory_goes_on_working():
    def hoard():
        sys.hoard = b"x" * (870_000_000 - psutil.Process().memory_info().rss)
        time.sleep(1)

    with connected(Settings(workers=1, worker_memory="1GB")) as client:
        client.submit(hoard).result()
        assert client.submit(lambda: len(sys.hoard)).result(timeout=60) > 0
