"""The server, asked directly. Every request goes to a server that the test itself started."""

import datetime
import io
import json
import shutil
import socket
import sqlite3
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from subprocess import PIPE, Popen
from urllib.parse import urlsplit

import numpy as np
import pytest
from affine import Affine
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from PIL import Image

import roadfield
from roadfield.review.rasters import GRID_ZOOM
from roadfield.review.server import Reach
from tests.browser import reviewing, serving
from tests.drawing import RING, TRANSFORM, Site, photograph, write_raster
from tests.roadfield.every_kind import OLD_MAP


def ask(url, path, body=None, **headers):
    """Send `path` as it is, with TOKEN standing for the token. Return the status and the content."""
    address = urlsplit(url)
    path = path.replace("TOKEN", address.query.removeprefix("token="))
    with closing(HTTPConnection(address.netloc)) as connection:
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read()


def described(url):
    return json.loads(ask(url, "/TOKEN/run")[1])


def rejection(change):
    return [{"fid": change["fid"], "id": change["id"], "accept": False, "reviewed": True}]


def test_only_its_own_page_with_the_token_is_answered(folder):
    with reviewing(folder) as url:
        decision = rejection(described(url)["changes"][0])
        assert urlsplit(url).hostname == "127.0.0.1"
        assert ask(url, "/?token=TOKEN")[0] == 200
        refused = [
            ask(url, "/"),
            ask(url, "/?token=wrong"),
            ask(url, "/?token=%C3%A9"),
            ask(url, "/run"),
            ask(url, "/wrong/decisions", decision),
            ask(url, "/TOKEN/run", Host=f"other.invalid:{urlsplit(url).port}"),
            ask(url, "/TOKEN/decisions", decision, Origin="http://other.invalid"),
            ask(url, "/TOKEN/decisions", decision, Origin="null"),
        ]
    assert [status for status, _ in refused] == [403] * len(refused)
    assert roadfield.open(folder).changes["accept"].all()


def test_no_path_leads_out_of_the_page(folder, tmp_path):
    private = tmp_path / "private.txt"
    private.write_text("not for the page")
    upwards = "../" * 20 + str(private).lstrip("/")
    paths = [
        f"/TOKEN/{root}/{tail}"
        for root in ("page", "leaflet")
        for tail in (upwards, upwards.replace("/", "%2f"), private)
    ]
    paths += ["/TOKEN/page/../app.py", "/TOKEN/run.json", "/TOKEN/imagery/10/9/9", "/TOKEN/imagery/99/0/0"]
    with reviewing(folder) as url:
        assert ask(url, "/TOKEN/page/main.js")[0] == 200
        assert [ask(url, path)[0] for path in paths] == [404] * len(paths)


def test_a_wrong_or_stale_decision_stores_nothing(folder):
    with reviewing(folder) as url:
        first, second, *_ = described(url)["changes"]
        assert ask(url, "/TOKEN/decisions", [{"fid": first["fid"], "accept": "no"}])[0] == 400
        assert ask(url, "/TOKEN/decisions", rejection(first | {"fid": 999}))[0] == 409
        status, message = ask(url, "/TOKEN/decisions", rejection(first) + rejection(second | {"id": "another"}))
    assert (status, b"edited or replaced" in message) == (409, True)
    assert roadfield.open(folder).changes["accept"].all()


GIS = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute("PRAGMA journal_mode = WAL")
database.execute("DELETE FROM changes WHERE change = 'removed'")
input("saved\\n")
print(*database.execute("SELECT id FROM changes WHERE NOT accept").fetchone())
"""


def test_it_shares_the_geopackage_with_a_gis_that_has_it_open(folder):
    command = [sys.executable, "-c", GIS, folder / "roads.gpkg"]
    with reviewing(folder) as url, Popen(command, stdin=PIPE, stdout=PIPE, text=True) as gis:
        assert gis.stdout.readline() == "saved\n"
        changes = described(url)["changes"]
        assert {change["change"] for change in changes} == {"added"}
        assert ask(url, "/TOKEN/decisions", rejection(changes[0]))[0] == 200
        assert gis.communicate("\n")[0].strip() == changes[0]["id"]


def test_a_run_of_format_1_is_reviewed_without_its_imagery(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "stored/version-1.zip", tmp_path)
    with reviewing(tmp_path) as url:
        run = described(url)
        removal = next(change for change in run["changes"] if change["change"] == "removed")
        assert ask(url, "/TOKEN/decisions", rejection(removal))[0] == 200
    assert removal["suggested"]
    assert "If the scenes have moved" in run["notice"]
    result = roadfield.open(tmp_path)
    assert result.apply().length.sum() == pytest.approx(result.roads.length.sum() + removal["length_m"], abs=0.1)


def test_lines_lie_on_the_image_at_its_full_resolution_even_after_it_has_moved(tmp_path):
    # The image has pixels of a quarter of a metre, and shows every road 6 m east of where the map has it.
    shown = [[(x + 6, y) for x, y in road] for road in RING]
    site = Site.showing(tmp_path, shown)
    image = photograph(shown, (300, 400)).astype(np.uint8).repeat(4, 0).repeat(4, 1)
    image[:, 400] = 250
    write_raster(site.scene, image.transpose(2, 0, 1), TRANSFORM @ Affine.scale(0.25))
    folder = site.update(RING).path
    moved = site.scene.rename(tmp_path / "moved.tif")

    with reviewing(folder) as url:
        assert "scene.tif does not exist" in described(url)["notice"]
    with reviewing(folder, [moved]) as url:
        assert described(url)["zooms"]["imagery"][1] == GRID_ZOOM + 2
        tile = np.asarray(Image.open(io.BytesIO(ask(url, f"/TOKEN/imagery/{GRID_ZOOM + 2}/0/0")[1])).convert("L"))
        probability = np.asarray(Image.open(io.BytesIO(ask(url, f"/TOKEN/probability/{GRID_ZOOM}/0/0")[1])))[..., 3]
        old_lines = json.loads(ask(url, f"/TOKEN/old/{GRID_ZOOM}/0/0")[1])
    assert np.flatnonzero(tile[:100].mean(axis=0) > 200).tolist() == [400]
    assert min(x for line in old_lines for x in line[::2]) == pytest.approx(46, abs=1)
    assert probability[150, [30, 46]].tolist() == pytest.approx([0, 255], abs=5)


def test_the_command_names_what_is_wrong(folder, cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = cli("review", folder, "--no-browser", "--port", taken.getsockname()[1])
    (folder / "previous.gpkg").unlink()
    for refused, words in (
        (busy, "Give another --port"),
        (cli("review", folder, "--no-browser"), "previous.gpkg is missing"),
        (cli("review", tmp_path / "nothing", "--no-browser"), "holds no Roadfield run"),
    ):
        assert (refused.exit_code, words in refused.stderr) == (2, True)


def test_a_move_is_shown_with_its_old_course_and_once_rejected_is_not_proposed_again(tmp_path):
    site = Site.showing(tmp_path, RING)
    first = site.update(OLD_MAP).path
    with reviewing(first) as url:
        move = next(change for change in described(url)["changes"] if change["change"] == "moved")
        ask(url, "/TOKEN/decisions", rejection(move))
    assert min(y for line in move["old_lines"] for y in line[1::2]) == pytest.approx(248, abs=1)
    assert max(min(line[1::2]) for line in move["lines"]) == pytest.approx(260, abs=3)
    assert set(site.update(OLD_MAP, "next", reviewed=first).changes["change"]) - {"unverified"} == {"removed"}


def test_four_clients_making_2000_decisions_at_once_lose_none(folder):
    def client(url, seed):
        rng = np.random.default_rng(seed)
        rows = {row["fid"]: row for row in described(url)["changes"]}
        stored = []
        for _ in range(100):
            sent = [
                {name: row[name] for name in ("fid", "id", "version")}
                | {"accept": bool(rng.integers(2)), "reviewed": True, "note": f"{seed}: {rng.random()}"}
                for row in rows.values()
            ]
            answer = json.loads(ask(url, "/TOKEN/decisions", sent)[1])
            rows = {row["fid"]: row for row in answer["changes"]}
            stored += [(entry, each) for each in sent if (entry := answer["entries"].get(str(each["fid"])))]
        return stored

    with serving(folder, reviewers="ABCD") as server, ThreadPoolExecutor(4) as threads:
        stored = dict(pair for each in threads.map(client, server.urls.values(), range(4)) for pair in each)
    with closing(sqlite3.connect(folder / "roads.gpkg")) as database:
        history = database.execute("SELECT id, change_fid, reviewer, note, version FROM review_history").fetchall()
        notes = dict(database.execute("SELECT fid, review_note FROM changes"))

    assert 500 <= len(stored) < 2000
    assert {entry: note for entry, _, _, note, _ in history} == {entry: each["note"] for entry, each in stored.items()}
    latest = {}
    for entry, fid, reviewer, note, version in history:
        # Each was made on the one before it, by someone who had seen that.
        assert stored[entry]["version"] == latest.get(fid, (stored[entry]["version"],))[0]
        assert reviewer == "ABCD"[int(note[0])]
        latest[fid] = version, note
    assert notes == {fid: note for fid, (_, note) in latest.items()}


def test_a_run_that_is_replaced_is_refused(tmp_path):
    site = Site.showing(tmp_path, RING)
    with reviewing(site.update(OLD_MAP).path) as url:
        site.update(RING, overwrite=True)
        status, message = ask(url, f"/TOKEN/probability/{GRID_ZOOM}/0/0")
    assert (status, b"has been replaced" in message) == (409, True)


def test_beyond_loopback_it_needs_tls_or_a_proxy(folder, cli, tmp_path):
    refused = cli("review", folder, "--no-browser", "--host", "0.0.0.0")
    assert (refused.exit_code, "Give --tls-cert" in refused.stderr) == (2, True)

    with serving(folder, reach=Reach(proxy="https://maps.example.org/review")) as server:
        assert server.url.startswith("https://maps.example.org/review/?token=")
        inner = server.url.replace("https://maps.example.org/review", f"http://127.0.0.1:{server.port}")
        assert ask(inner, "/TOKEN/run", Host="maps.example.org", Origin="https://maps.example.org")[0] == 200
        assert ask(inner, "/TOKEN/run", Host="maps.example.org", Origin="http://maps.example.org")[0] == 403

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(1))
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "tls.pem").write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    with serving(folder, reach=Reach("localhost", str(tmp_path / "tls.pem"))) as server:
        address = urlsplit(server.url)
        context = ssl.create_default_context(cafile=tmp_path / "tls.pem")
        with closing(HTTPSConnection(address.netloc, context=context)) as connection:
            connection.request("GET", f"/?{address.query}")
            assert (address.scheme, connection.getresponse().status) == ("https", 200)
