import io
import logging
import re
from itertools import product

import numpy as np
import pytest
import shapely
from PIL import Image, ImageDraw
from rasterio.transform import from_origin

import roadfield
from energies.errors import InputError
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, WEST, photograph, road_frame
from tests.tiler.archive import KEY, picture
from tests.tiler.imagery import GRID, IMAGE, scene_of, write_piece
from tiler.crs import reprojected
from tiler.grid import Window
from tiler.scenes.scene import Scene

HALF_WORLD = 20037508.342789244


def box_in(crs, width=200, height=160):
    return reprojected(np.array([shapely.box(WEST, NORTH - height, WEST + width, NORTH)]), CRS, crs)[0].bounds


AOI = box_in("EPSG:4326")


def cut_tiles(folder, zoom, pixels=IMAGE, side=256, kind="PNG", flipped=False):
    scene = write_piece(folder / "scene.tif", pixels)
    span = 2 * HALF_WORLD / 2**zoom
    west, south, east, north = box_in("EPSG:3857", *pixels.shape[:0:-1])
    columns = range(int((HALF_WORLD + west) // span), int((HALF_WORLD + east) // span) + 1)
    rows = range(int((HALF_WORLD - north) // span), int((HALF_WORLD - south) // span) + 1)
    paths = []
    for x, y in product(columns, rows):
        transform = from_origin(x * span - HALF_WORLD, HALF_WORLD - y * span, span / side, span / side)
        paths.append(folder / f"{zoom}/{x}/{2**zoom - 1 - y if flipped else y}")
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        paths[-1].write_bytes(picture(scene, "EPSG:3857", transform, (side, side), kind))
    return paths


def read(url, aoi=AOI):
    return Scene(scene_of(url, aoi=aoi).stacks, GRID).read(GRID.window).transpose(2, 0, 1)


def error_of(url, aoi=AOI):
    """Half a pixel's shift gives 2.8."""
    return np.abs(read(url, aoi) - IMAGE)[:, 5:-5, 5:-5].mean()


@pytest.mark.parametrize(
    ("template", "zoom", "options"),
    [
        ("{z}/{x}/{y}", 17, {}),
        ("%7Bz%7D/%7Bx%7D/%7By%7D?a=1&b=2", 17, {"kind": "JPEG"}),
        ("{zoom}/{x}/{-y}{r}", 17, {"flipped": True}),
        ("{z}/{x}/{y}", 16, {"side": 512}),
        ("{z}/{x}/{y}", 16, {}),
        ("{z}/{x}/{y}", 18, {}),
    ],
)
def test_xyz_tiles_read_as_the_image(archive, template, zoom, options):
    cut_tiles(archive.folder, zoom, **options)
    assert error_of(f"{archive.url}/{template}") < 1.6


@pytest.mark.parametrize(("resolution", "zoom"), [(0.5, 18), (1, 17), (2, 16)])
def test_the_zoom_follows_the_working_resolution(archive, resolution, zoom):
    for each in (16, 17, 18):
        cut_tiles(archive.folder, each)
    scene = scene_of(archive.url + "/{z}/{x}/{y}", aoi=box_in("EPSG:3857"), resolution=resolution)
    scene.read(scene.grid.window)
    assert {request["path"].split("/")[2] for request in archive.requests()} == {str(zoom)}


def test_a_missing_tile_is_unseen_ground(archive):
    tiles = cut_tiles(archive.folder, 18, kind="JPEG")
    whole = read(archive.url + "/{z}/{x}/{y}")
    tiles[len(tiles) // 2].unlink()
    holed = read(archive.url + "/{z}/{x}/{y}?again=1")
    assert 0.02 < np.isnan(holed).mean() - np.isnan(whole).mean() < 0.4
    assert np.nanmean(np.abs(holed - whole)) < 0.1


def test_tiles_are_fetched_once_until_the_service_changes(archive):
    url = archive.url + "/{z}/{x}/{y}"
    cut_tiles(archive.folder, 17)
    scene = scene_of(url, aoi=AOI)
    scene.read(scene.grid.window.grown(-60))
    asked = len(archive.requests())
    scene.read(scene.grid.window.grown(-60))
    assert len(archive.requests()) == asked
    assert all(request["User-Agent"].startswith("Roadfield/") for request in archive.requests())
    cut_tiles(archive.folder, 17, 250 - IMAGE)
    assert np.nanmean(np.abs(read(url) - (250 - IMAGE))[:, 5:-5, 5:-5]) < 1.6


def test_a_service_that_limits_the_rate_is_waited_for_longer_each_time(archive):
    name = str(cut_tiles(archive.folder, 18)[0].relative_to(archive.folder))
    scene = Scene(scene_of(archive.url + "/{z}/{x}/{y}", aoi=AOI).stacks, GRID)
    archive.misbehave(**{name: [429] * 3})
    assert np.abs(scene.read(GRID.window).transpose(2, 0, 1) - IMAGE)[:, 5:-5, 5:-5].mean() < 1.6
    assert (np.diff([request["time"] for request in archive.requests(name)][-4:]) >= [0.2, 0.4, 0.8]).all()


def test_a_service_that_falls_silent_is_given_up(archive, monkeypatch):
    cut_tiles(archive.folder, 17)
    scene = scene_of(archive.url + "/{z}/{x}/{y}", aoi=AOI)
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "1")
    archive.misbehave(**{"/17/": ["stall"] * 99})
    with pytest.raises(InputError, match="timed out"):
        scene.read(Window(80, 100, 81, 101))


def test_a_key_shows_in_no_output_log_or_error(archive, tmp_path, caplog):
    pixels = photograph(RING + NEW_STREETS, (300, 400)).transpose(2, 0, 1).astype(np.uint8)
    cut_tiles(archive.folder / "private" / KEY, 17, pixels)
    caplog.set_level(logging.DEBUG)
    url = f"{archive.url}/private/{KEY}/{{z}}/{{x}}/{{y}}?token={KEY}"
    options = {"aoi": box_in("EPSG:4326", 400, 300), "likelihood": "gaussian", "workers": 0, "progress": False}
    result = roadfield.update(url, road_frame(RING), tmp_path / "out", **options)
    assert result.changes.length.sum() == pytest.approx(310, abs=15)
    scene = scene_of(url + "&again=1", aoi=AOI)
    archive.misbehave(**{"/17/": [403] * 50})
    with pytest.raises(InputError, match="access was denied") as refused:
        scene.read(scene.grid.window)
    stored = [path.read_bytes() + bytes(path) for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(KEY.encode() in content for content in stored)
    assert KEY not in caplog.text + str(refused.value) + repr(scene)


@pytest.mark.parametrize(
    ("ending", "aoi", "cause"),
    [
        ("{z}/{x}/{y}", None, "is a tile service.*--aoi"),
        ("{z}/{x}/{y}", (10, 10, 10.01, 10.01), "has no imagery in the area of interest"),
        ("{z}/{x}/{y}?key={apikey}", AOI, "not a whole XYZ template"),
        ("private/{z}/{x}/{y}", AOI, "access was denied"),
        ("wms?LAYERS=other", AOI, "No such layer"),
    ],
)
def test_an_unusable_service_is_refused_with_its_cause(archive, ending, aoi, cause):
    with pytest.raises(InputError, match=cause):
        scene_of(f"{archive.url}/{ending}", aoi=aoi)


@pytest.mark.parametrize(
    "query", ["SERVICE=WMS", "layers=scene&version=1.3.0&crs=EPSG:4326", f"LAYERS=scene&SRS={CRS}&BBOX=0,0,1,1"]
)
def test_a_wms_reads_as_the_image(archive, query):
    write_piece(archive.folder / "private/scene.tif", IMAGE)
    (archive.folder / "private/wms").write_text(wms_capabilities("scene"))
    assert error_of(f"{archive.url}/private/wms?{query}&key={KEY}") < 1.6


def wms_capabilities(name):
    formats = (
        '<DCPType><HTTP><Get><OnlineResource xmlns:x="http://www.w3.org/1999/xlink" x:href="."/></Get></HTTP></DCPType>'
    )
    return f"""<WMT_MS_Capabilities version="1.1.1"><Service><Name>WMS</Name><Title>Photos</Title>
        <OnlineResource xmlns:x="http://www.w3.org/1999/xlink" x:href="."/></Service>
        <Capability><Request><GetMap><Format>image/png</Format>{formats}</GetMap></Request>
        <Layer><SRS>EPSG:2056</SRS><SRS>EPSG:4326</SRS><Layer><Name>{name}</Name><SRS>{CRS}</SRS></Layer></Layer>
        </Capability></WMT_MS_Capabilities>"""


def test_a_wms_without_web_mercator_is_read_in_a_crs_of_the_place(archive):
    write_piece(archive.folder / "local/Ortho 2024.tif", IMAGE)
    (archive.folder / "local/wms").write_text(wms_capabilities("Ortho 2024"))
    assert error_of(f"{archive.url}/local/wms?LAYERS=Ortho%202024&FORMAT=image/png; mode=8bit") < 0.5


def capabilities(url, names):
    matrices = "".join(
        f"""<TileMatrix><ows:Identifier>{zoom}</ows:Identifier>
        <ScaleDenominator>{2 * HALF_WORLD / 256 / 2**zoom / 0.00028}</ScaleDenominator>
        <TopLeftCorner>{-HALF_WORLD} {HALF_WORLD}</TopLeftCorner><TileWidth>256</TileWidth><TileHeight>256</TileHeight>
        <MatrixWidth>{2**zoom}</MatrixWidth><MatrixHeight>{2**zoom}</MatrixHeight></TileMatrix>"""
        for zoom in range(31)
    )
    layers = "".join(
        f"""<Layer><ows:Identifier>{name}</ows:Identifier>
        <Style isDefault="true"><ows:Identifier>a</ows:Identifier></Style>
        <Format>image/png</Format><TileMatrixSetLink><TileMatrixSet>web</TileMatrixSet></TileMatrixSetLink>
        <ResourceURL format="image/png" resourceType="tile"
        template="{url}/{name}/{{TileMatrix}}/{{TileCol}}/{{TileRow}}"/>
        </Layer>"""
        for name in names
    )
    return f"""<Capabilities xmlns="http://www.opengis.net/wmts/1.0" xmlns:ows="http://www.opengis.net/ows/1.1">
        <Contents>{layers}<TileMatrixSet><ows:Identifier>web</ows:Identifier>
        <ows:SupportedCRS>urn:ogc:def:crs:EPSG::3857</ows:SupportedCRS>{matrices}
        </TileMatrixSet></Contents></Capabilities>"""


def test_a_wmts_reads_as_the_image_once_its_layer_is_named(archive):
    cut_tiles(archive.folder / "photo", 17)
    for name in ("WMTSCapabilities.xml", "wmts"):
        (archive.folder / name).write_text(capabilities(archive.url, ["streets", "photo"]))
    with pytest.raises(InputError, match="has the layers: streets, photo"):
        scene_of(f"{archive.url}/WMTSCapabilities.xml", aoi=AOI)
    assert error_of(f"WMTS:{archive.url}/WMTSCapabilities.xml,layer=photo") < 1.6
    assert error_of(f"{archive.url}/wmts?SERVICE=WMTS&LAYER=photo") < 1.6
    assert len(archive.requests("/wmts")) == 1
    assert {request["path"].split("/")[3] for request in archive.requests("/photo/")} <= {"16", "17"}


def test_a_wmts_is_read_at_the_time_and_with_the_key_of_its_address(archive):
    for year, pixels in ((2015, 250 - IMAGE), (2025, IMAGE)):
        cut_tiles(archive.folder / f"private/wmts-{year}", 17, pixels)
    years = "<Default>2015</Default><Value>2015</Value><Value>2025</Value>"
    dimension = f"<Dimension><ows:Identifier>Time</ows:Identifier>{years}</Dimension>"
    described = re.sub("<ResourceURL.*?/>", dimension, capabilities("", ["photo"]), flags=re.DOTALL)
    (archive.folder / "private/wmts").write_text(described)
    url = f"{archive.url}/private/wmts?SERVICE=WMTS&key={KEY}"
    assert error_of(f"{url}&TIME=2025") < 1.6
    assert error_of(url) > 30
    with pytest.raises(InputError, match=r"no Time '2030'.*2015, 2025"):
        error_of(f"{url}&TIME=2030")


def png_of(size, text=""):
    image = Image.new("RGB", size, (204, 204, 204))
    ImageDraw.Draw(image).text((60, 120), text, "white")
    image.save(content := io.BytesIO(), "PNG")
    return content.getvalue()


@pytest.mark.parametrize("stand_in", [None, b"", png_of((1, 1)), png_of((256, 256), "Map data not yet available")])
def test_a_tile_that_the_deepest_zoom_lacks_comes_from_the_next(archive, stand_in):
    cut_tiles(folder := archive.folder / "bucket-of-tiles", 16)
    for tile in cut_tiles(folder, 17)[1:]:
        tile.unlink() if stand_in is None else tile.write_bytes(stand_in)
    assert error_of(archive.url + "/bucket-of-tiles/{z}/{x}/{y}") < 1.6


def test_a_tile_is_asked_for_again_no_sooner_than_the_service_says(archive, monkeypatch):
    cut_tiles(archive.folder, 17)
    monkeypatch.setenv("ROADFIELD_TIMEOUT", "1")
    archive.misbehave(**{"/17/": [[503, "2"]]})
    scene_of(archive.url + "/{z}/{x}/{y}", aoi=AOI)
    assert np.diff([request["time"] for request in archive.requests()[:2]]) >= 2
    archive.misbehave(**{"/17/": [[429, "Fri, 01 Jan 2100 00:00:00 GMT"]] * 9})
    with pytest.raises(InputError, match="asks for a pause of"):
        scene_of(archive.url + "/{z}/{x}/{y}", aoi=AOI)
