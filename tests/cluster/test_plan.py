import json

import pytest
from distributed import Client

import roadfield
from cluster.stages import preflight
from tests.drawing import CRS, NORTH, RING, WEST
from tiler.files import Files


def huge_scene(folder, side=200_000, count=3):
    """Metadata with no pixels behind them."""
    bands = "".join(f'<VRTRasterBand dataType="Byte" band="{band}"/>' for band in range(1, count + 1))
    placement = f"<SRS>{CRS}</SRS><GeoTransform>{WEST - side / 2},1,0,{NORTH},0,-1</GeoTransform>"
    (folder / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{placement}{bands}</VRTDataset>'
    )
    return folder / "a.vrt"


@pytest.fixture(scope="module")
def client():
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, set_as_default=False
    ) as client:
        yield client


def test_a_plan_of_a_country_processes_no_tile(tmp_path, cli):
    plan = json.loads(cli("plan", huge_scene(tmp_path), "--tile", 2048, "--workers", 1, "--json").stdout)
    assert (plan["crs"], plan["width"], plan["area_km2"], plan["tiles"]) == (CRS, 200_000, 40_000, 98**2)
    assert plan["halo_overhead"] == pytest.approx(4 * plan["halo"] / 2048, rel=0.05)
    assert "9,604 of 2048 pixels" in cli("plan", tmp_path / "a.vrt", "--tile", 2048, "--workers", 1).stdout


def test_the_tile_follows_the_workers_memory(tmp_path):
    scene = huge_scene(tmp_path, 20_000, count=1)
    roomy, tight = (
        roadfield.plan(scene, probability=scene, workers=2, worker_memory=each) for each in ("8GB", "800MB")
    )
    assert roomy.tile > tight.tile
    assert tight.memory_per_worker < 0.64e9


@pytest.mark.parametrize(
    ("options", "fix"), [({"tile": 16384}, "`tile`"), ({"worker_memory": "300MB"}, "`worker_memory`")]
)
def test_a_plan_that_cannot_fit_is_refused_with_its_fix(tmp_path, options, fix):
    with pytest.raises(roadfield.InputError, match=fix):
        roadfield.plan(huge_scene(tmp_path), **{"workers": 2, "worker_memory": "4GB"} | options)


def test_the_active_client_is_used_and_left_open(site, client):
    with client.as_current():
        assert site.update(RING, workers=None).run["plan"]["workers"] == 1
    assert client.status == "running"
    assert any(
        "solve" in str(event)
        for event in client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    )


def test_a_worker_with_another_version_is_found_first(site, client, tmp_path):
    (tmp_path / "roadfield-0.0.0.dist-info").mkdir()
    (tmp_path / "roadfield-0.0.0.dist-info/METADATA").write_text("Name: roadfield\nVersion: 0.0.0\n")
    client.run(lambda: __import__("sys").path.insert(0, str(tmp_path)))
    try:
        with client.as_current(), pytest.raises(roadfield.InputError, match=r"has Roadfield 0\.0\.0"):
            site.update(RING, workers=None)
    finally:
        client.run(lambda: __import__("sys").path.pop(0))
    assert not (site.folder / "out").exists()


def test_a_scheduler_without_roadfield_is_found_first(client, monkeypatch):
    # The scheduler lives in this process, so it is asked for a package that it really lacks.
    ask = client.run_on_scheduler
    monkeypatch.setattr(client, "run_on_scheduler", lambda function, name: ask(function, f"{name}-is-absent"))
    with pytest.raises(roadfield.InputError, match="The scheduler has no Roadfield"):
        preflight.check_workers(client, [])


def test_paths_that_a_worker_cannot_see_are_found_first(site, client, monkeypatch):
    # Relative paths, which mean something else on the worker, stand in for a disk that is not shared.
    monkeypatch.chdir(site.folder)
    with pytest.raises(roadfield.InputError, match=r"cannot open scene\.tif"):
        preflight.check_workers(client, ["scene.tif"])
    with pytest.raises(roadfield.InputError, match="cannot see"):
        preflight.check_output(client, Files("work"))
