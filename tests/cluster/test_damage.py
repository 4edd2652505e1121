"""Lost files, damaged files and full disks give the same result or a clear error, and never a wrong result."""

import errno
import os
import resource
import shutil
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest

import roadfield
from cluster.stages.writing import geopackage
from roadfield import InputError
from tests.cluster.sameness import assert_same
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, road_frame

OPTIONS = {"method": "threshold", "tile": 256}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("damage"), RING + NEW_STREETS)
    road_frame(RING_WITH_LANE).to_file(site.folder / "old.gpkg")
    return site


def update(site, out, **options):
    return site.update(site.folder / "old.gpkg", out, **OPTIONS | options)


def stop_before_writing(call):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(geopackage, "write", stop)
        with pytest.raises(KeyboardInterrupt):
            call()


@pytest.fixture(scope="module")
def plain(site):
    return update(site, "plain")


@pytest.fixture(scope="module")
def stopped(site):
    stop_before_writing(lambda: update(site, "stopped"))
    return site.folder / "stopped"


def damage(file, rng):
    if rng.random() < 0.5:
        file.unlink()
    else:
        os.truncate(file, int(file.stat().st_size * rng.random()))


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("seed", range(4))
def test_a_resumed_run_makes_again_whatever_is_lost_or_damaged(site, plain, stopped, seed):
    rng = np.random.default_rng(seed)
    files = files_in(shutil.copytree(stopped, site.folder / f"resumed-{seed}"))
    # Without these, all would be made again, and nothing shown.
    tables_and_chunks = [each for each in files if not each.name.startswith((".z", "begun"))]
    for file in rng.choice(files if seed == 0 else tables_and_chunks, len(files) // 4, replace=False):
        damage(file, rng)
    resumed = update(site, f"resumed-{seed}")
    assert_same(resumed, plain)
    assert resumed.changes.equals(plain.changes)


def test_a_changed_byte_in_a_chunk_is_noticed_and_only_its_tile_is_made_again(site, plain, stopped):
    chunk = shutil.copytree(stopped, site.folder / "flipped") / "mosaic.zarr/probability/0.0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 4
    chunk.write_bytes(content)
    resumed = update(site, "flipped")
    assert resumed.run["resumed_tiles"] == 3
    assert_same(resumed, plain)


@pytest.mark.parametrize("seed", range(2))
def test_a_disk_that_fills_at_any_write_is_named_and_the_run_resumes(site, plain, seed, monkeypatch):
    rename = os.replace
    room = iter(range(np.random.default_rng(seed).integers(5, 90)))

    def filling(source, target):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", filling)
        with pytest.raises(OSError, match="No space left"):
            update(site, f"full-{seed}")
    assert_same(update(site, f"full-{seed}"), plain)


def test_a_damaged_file_of_a_finished_run_changes_nothing_or_is_named(site, plain):
    def uses(folder):
        yield lambda: roadfield.open(folder).apply().to_json()
        yield lambda: (len(roadfield.open(folder).summary()), len(roadfield.open(folder).unusable))
        yield lambda: roadfield.open(folder).mosaic["mask"].values.tobytes()
        yield lambda: roadfield.open(folder).export(site.folder / "mask.tif", overwrite=True)

    expected = [use() for use in uses(plain.path)]
    rng = np.random.default_rng(0)
    folder = shutil.copytree(plain.path, site.folder / "finished")
    files = [each for each in files_in(folder) if not {"phase", "probability", "candidates"} & set(each.parts)]
    for file in files:
        whole = file.read_bytes()
        damage(file, rng)
        for use, right in zip(uses(folder), expected, strict=True):
            with suppress(InputError):
                assert use() == right, file
        file.write_bytes(whole)


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("suffix", [".fgb", ".shp", ".gpkg", ".geojson", ".parquet", ".tif"])
def test_a_full_disk_leaves_the_file_that_was_there(plain, tmp_path, suffix):
    out = tmp_path / f"new{suffix}"
    write = plain.export if suffix == ".tif" else plain.write
    write(out)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for share in (0.3, 0.9):
        with (
            pytest.raises((OSError, InputError), match="cannot be written"),
            files_limited_to(int(share * len(before[out]))),
        ):
            write(out, overwrite=True)
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_map_that_changes_behind_two_vrts_is_not_resumed(site, tmp_path):
    road_frame(RING).to_file(tmp_path / "roads.shp")
    for name, source in (("inner", "roads.shp"), ("outer", "inner.vrt")):
        layer = f'<OGRVRTLayer name="roads"><SrcDataSource relativeToVRT="1">{source}</SrcDataSource></OGRVRTLayer>'
        (tmp_path / f"{name}.vrt").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    stop_before_writing(lambda: site.update(tmp_path / "outer.vrt", "stale", **OPTIONS))
    road_frame(RING_WITH_LANE).to_file(tmp_path / "roads.shp")
    with pytest.raises(InputError, match="different map"):
        site.update(tmp_path / "outer.vrt", "stale", **OPTIONS)


def test_no_file_is_deleted_while_it_is_open(site, monkeypatch):
    """NFS would keep it under another name, and Windows would refuse."""
    rmtree = shutil.rmtree

    def as_on_nfs(folder, **options):
        held = [link.resolve() for link in Path("/proc/self/fd").iterdir()]
        assert not [file for file in held if file.is_relative_to(Path(folder).resolve())]
        rmtree(folder, **options)

    monkeypatch.setattr(shutil, "rmtree", as_on_nfs)
    assert not Path(update(site, "nfs").path, ".roadfield").exists()


def test_paths_may_hold_what_pyogrio_takes_for_an_archive(site, plain):
    for part in (site.folder / "old.gpkg", site.scene):
        shutil.copy(part, site.folder / f"it!s;{part.name}")
    scene, old = site.folder / "it!s;scene.tif", site.folder / "it!s;old.gpkg"
    result = roadfield.update(scene, old, site.folder / "new!roads", **site._options(OPTIONS))
    assert result.unusable.empty
    result.write(site.folder / "new!roads/at!last.shp")
    written = [part.rename(site.folder / f"plain{part.suffix}") for part in Path(result.path).glob("at!last.*")]
    assert len(gpd.read_file(written[0].with_suffix(".shp"))) == len(plain.roads)
