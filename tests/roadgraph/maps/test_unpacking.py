import gzip
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from energies.errors import InputError
from roadgraph.maps.read import read_map
from roadgraph.maps.source import open_map
from tests.drawing import RING, road_frame
from tests.roadgraph.osm.extracts import ROAD, Drawing

ROADS = road_frame(RING, name=["Église", "2020/01/02", "c", "d"])
SIGNATURE = "?X-Amz-Signature=s3cr3t.zip&X-Amz-Expires=60"


class SignedOnly(SimpleHTTPRequestHandler):
    """Like a bucket: a signature is good for GET alone."""

    def do_GET(self):
        super().do_GET() if self.path.endswith(SIGNATURE) else self.send_error(403)

    def do_HEAD(self):
        self.send_error(403)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SignedOnly, directory=tmp_path)) as running:
        threading.Thread(target=running.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def saved(path):
    if path.suffix in (".osm", ".pbf"):
        return Drawing({n: (RING[n - 1], ROAD | {"name": name}) for n, name in enumerate(ROADS["name"], 1)}).write(path)
    if path.suffix == ".parquet":
        ROADS.to_parquet(path)
    else:
        ROADS.to_file(
            path, **{".fgb": {"spatial_index": False}, ".gdb": {"driver": "OpenFileGDB"}}.get(path.suffix, {})
        )
    return path


def zipped(folder, *names, inside=""):
    (folder / "loose").mkdir()
    for name in names:
        saved(folder / "loose" / name)
    with zipfile.ZipFile(folder / "roads.zip", "w") as archive:
        for file in (folder / "loose").rglob("*"):
            archive.write(file, inside + str(file.relative_to(folder / "loose")))
            archive.writestr(f"__MACOSX/{inside}._{file.name}", b"\0\5\26\7")
    return folder / "roads.zip"


def names_in(source, layer=None):
    return read_map(source, layer).frame["name"].tolist()


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.gdb", "a.osm"])
def test_a_map_in_a_folder_of_a_zip_at_a_signed_url(tmp_path, server, name):
    zipped(tmp_path, name, inside="export 2024/data/")
    assert names_in(f"{server}/roads.zip{SIGNATURE}") == ROADS["name"].tolist()


@pytest.mark.parametrize("suffix", [".zip", ".gpkg", ".geojson", ".parquet", ".fgb", ".osm", ".pbf"])
def test_a_url_with_no_extension_is_known_by_its_content(tmp_path, server, suffix):
    (zipped(tmp_path, "a.shp") if suffix == ".zip" else saved(tmp_path / f"a{suffix}")).rename(tmp_path / "download")
    assert names_in(f"{server}/download{SIGNATURE}") == ROADS["name"].tolist()


def test_a_shapefiles_parts_are_fetched_with_its_signature(tmp_path, server):
    saved(tmp_path / "a.shp")
    assert names_in(f"{server}/a.shp{SIGNATURE}") == ROADS["name"].tolist()
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(InputError, match=r"a\.dbf.*zip them"):
        names_in(f"{server}/a.shp{SIGNATURE}")


def test_a_zip_of_several_maps_needs_a_choice(tmp_path):
    path = zipped(tmp_path, "gis_osm_roads.shp", "gis_osm_railways.shp")
    with pytest.raises(InputError, match="--layer: gis_osm_railways, gis_osm_roads"):
        names_in(path)
    assert len(names_in(path, "gis_osm_roads")) == 4


def test_geojson_may_be_gzipped_and_in_utf16(tmp_path):
    text = saved(tmp_path / "a.geojson").read_text()
    (tmp_path / "b.geojson.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert names_in(tmp_path / "b.geojson.gz") == ROADS["name"].tolist()


def test_a_map_is_the_same_under_a_new_signature_until_its_content_changes(tmp_path, server):
    url = f"{server}/{saved(tmp_path / 'a.geojson').name}"
    first = open_map(url + SIGNATURE).stamp()
    assert open_map(f"{url}?later{SIGNATURE}").stamp() == first
    (tmp_path / "a.geojson").write_text((tmp_path / "a.geojson").read_text().replace('"c"', '"e"'))
    assert open_map(url + SIGNATURE).stamp() != first


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (f"missing.zip{SIGNATURE}", "does not exist"),
        ("bad.zip?key=s3cr3t", "denied"),
        (f"bad.zip{SIGNATURE}", "not a zip"),
    ],
)
def test_a_failure_names_its_cause_and_no_secret(tmp_path, server, name, cause):
    (tmp_path / "bad.zip").write_text("<html>Sign in</html>")
    with pytest.raises(InputError, match=cause) as refusal:
        open_map(f"{server}/{name}")
    assert "s3cr3t" not in str(refusal.value)
