import socket
import sys

import numpy as np
import pytest
import rioxarray

from energies.errors import InputError
from tests.tiler.archive import KEY
from tests.tiler.imagery import IMAGE, pixels_of, scene_of, write_piece
from tiler.files import Files
from tiler.locations import redacted


@pytest.fixture
def url(archive):
    write_piece(archive.folder / "private/a.tif", IMAGE)
    return f"{archive.url}/private/a.tif?signature={KEY}"


def refusal(action, *arguments):
    with pytest.raises(InputError) as refused:
        action(*arguments)
    assert KEY not in str(refused.value)
    return str(refused.value)


@pytest.mark.parametrize("replies", [["stall"], [503, 503], [None, "cut"], [None, 500, 429]])
def test_a_read_outlasts_a_passing_failure(archive, url, replies, monkeypatch):
    scene = scene_of(url)
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "1")
    archive.misbehave(**{"a.tif": replies})
    assert np.array_equal(scene.read(scene.grid.window).transpose(2, 0, 1), IMAGE)


def test_a_server_that_stays_silent_is_given_up(archive, url, monkeypatch):
    scene = scene_of(url)
    before = len(archive.requests())
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "0.5")
    archive.misbehave(**{"a.tif": ["stall"] * 99})
    assert "timed out" in refusal(scene.read, scene.grid.window)
    assert len(archive.requests()) - before <= 6
    assert "timed out" in refusal(scene_of, url)


def test_an_answer_that_stalls_or_trickles_is_named_so(archive, url, monkeypatch):
    scene = scene_of(url)
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "0.5")
    archive.misbehave(**{"a.tif": ["trickle"]})
    assert "trickles" in refusal(Files(url).read)
    archive.misbehave(**{"a.tif": ["hang"] * 99})
    assert "timed out" in refusal(scene.read, scene.grid.window)


def test_s3_is_asked_again_but_only_four_times(archive, monkeypatch):
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "1")
    path = write_piece(archive.folder / "bucket/a.tif", IMAGE)
    archive.misbehave(**{"a.tif": [503, 503], "b.tif": ["stall"] * 99})
    assert Files("s3://bucket/a.tif").read() == path.read_bytes()
    assert "timed out" in refusal(scene_of, "s3://bucket/b.tif")
    assert len(archive.requests("b.tif")) == 4


@pytest.mark.parametrize("scheme", ["http", "s3"])
def test_a_url_that_appears_or_is_replaced_is_read_afresh(archive, scheme):
    url = f"{archive.url}/bucket/a.tif" if scheme == "http" else "s3://bucket/a.tif"
    assert "does not exist" in refusal(scene_of, url)
    stamps = []
    for pixels in (IMAGE, IMAGE[::-1], IMAGE[:, :100]):
        write_piece(archive.folder / "bucket/a.tif", pixels)
        assert np.array_equal(pixels_of(url), pixels)
        stamps.append(str(scene_of(url).stamp()))
    assert len(set(stamps)) == 3


def test_a_refused_signature_is_named_and_not_shown(archive, url):
    archive.misbehave(**{"a.tif": [403]})
    assert "a.tif cannot be reached: access was denied" in refusal(scene_of, url)


@pytest.mark.parametrize("signed", [False, True])
def test_gdal_and_s3fs_agree_on_an_endpoint_with_a_path_and_on_signing(archive, monkeypatch, signed):
    if signed:
        for name, value in {"NO_SIGN_REQUEST": "NO", "ACCESS_KEY_ID": "tests", "SECRET_ACCESS_KEY": KEY}.items():
            monkeypatch.setenv(f"AWS_{name}", value)
    path = write_piece(archive.folder / "bucket/a.tif", IMAGE)
    assert np.array_equal(pixels_of("s3://bucket/a.tif"), IMAGE)
    assert Files("s3://bucket/a.tif").read() == path.read_bytes()
    assert {"Authorization" in each or "Signature" in each["path"] for each in archive.requests("a.tif")} == {signed}


def test_a_zarr_store_on_the_web_is_read(archive):
    array = rioxarray.open_rasterio(write_piece(archive.folder / "a.tif", IMAGE))
    array.to_dataset(name="image").to_zarr(archive.folder / "a.zarr", zarr_format=2)
    assert np.array_equal(pixels_of(f"{archive.url}/a.zarr"), IMAGE)


S3_USES = [
    lambda: scene_of("s3://bucket/a.tif"),
    lambda: scene_of("s3://bucket/a.zarr"),
    Files("s3://bucket/out").exists,
]


@pytest.mark.parametrize("use", S3_USES)
def test_missing_credentials_are_named(archive, monkeypatch, use):
    monkeypatch.delenv("AWS_NO_SIGN_REQUEST")
    assert "no usable S3 credentials" in refusal(use)


@pytest.mark.parametrize("use", S3_USES[::2])
def test_a_dead_endpoint_is_named(archive, monkeypatch, use):
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{bound.getsockname()[1]}")
        assert "Check the S3 endpoint" in refusal(use)


def test_a_missing_extra_is_named(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    assert "Install Roadfield with its s3 extra" in refusal(Files("s3://bucket/out").exists)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (f"https://me:{KEY}@host/a.tif?token={KEY} failed", "https://host/a.tif failed"),
        (f"https://host/{KEY}/{{z}}/{{x}}/{{y}}.png", "https://host/…"),
        (f"WMTS:https://host/{KEY}/caps.xml,layer=a", "https://host/…"),
        (f"a.tif?signature={KEY}, band 1", "a.tif band 1"),
    ],
)
def test_secrets_are_cut_from_text(text, shown):
    assert redacted(text) == shown
