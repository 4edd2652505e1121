import json
import ntpath

import numpy as np
import pytest
import shapely
from affine import Affine
from shapely.geometry import mapping

import roadfield
from energies.errors import InputError
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, TRANSFORM, WEST, photograph, road_frame, write_raster
from tests.tiler.archive import KEY
from tests.tiler.imagery import IMAGE, SHAPE, landscape, pixels_of, scene_of, write_piece
from tiler.crs import reprojected
from tiler.scenes.archives import stac

OLDER = landscape(5)
CLOUD = np.indices(SHAPE)[0] < 50
FOOTPRINT = reprojected(np.array([shapely.box(WEST, NORTH - 160, WEST + 200, NORTH)]), CRS, "EPSG:4326")[0]


def item(name, assets, date="2025-06-01", links=(), geometry=None, **properties):
    assets = {key: {"href": asset} if isinstance(asset, str) else asset for key, asset in assets.items()}
    properties |= {"datetime": f"{date}T10:00:00Z"}
    fields = {"id": name, "assets": assets, "links": list(links), "properties": properties}
    return {"type": "Feature", "stac_version": "1.0.0", "geometry": geometry and mapping(geometry), **fields}


def page(*items, **next_link):
    links = [{"rel": "next", **next_link}] if next_link else []
    return {"type": "FeatureCollection", "features": list(items), "links": links}


def saved(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return path


def test_a_search_of_three_pages_gives_the_roads_of_the_newest_clear_imagery(archive, tmp_path):
    def half(name, roads, left, date, cover=0):
        pixels = photograph(roads, (300, 400)).transpose(2, 0, 1).astype(np.uint8)[..., left : left + 200]
        write_piece(archive.folder / "bucket/scenes" / f"{name} rgb.tif", pixels, left)
        own = {"rel": "self", "href": f"s3://bucket/items/{name}.json"}
        assets = {"rgb": {"href": f"../scenes/{name}%20rgb.tif", "roles": ["visual"]}}
        return item(name, assets, date, [own], **{"eo:cloud_cover": cover})

    new = RING + NEW_STREETS
    saved(
        archive.folder / "search",
        page(half("a", RING, 0, "2021-05-01"), half("b", RING, 200, "2021-05-01"), href="search?page=2"),
    )
    saved(
        archive.folder / "search2",
        page(half("c", new, 0, "2025-05-01"), half("d", [], 200, "2025-06-01", 90), href="search?page=3"),
    )
    saved(archive.folder / "search3", page(half("e", new, 200, "2025-05-01", 3)))
    archive.misbehave(**{"page=2": [503, 503]})
    options = {"likelihood": "gaussian", "workers": 0, "progress": False}
    result = roadfield.update(f"{archive.url}/search?key={KEY}", road_frame(RING), tmp_path / "out", **options)
    assert set(result.changes.change) == {"added"}
    assert result.changes.length.sum() == pytest.approx(310, abs=15)
    assert len(archive.requests("page=2")) == 3


def test_two_dates_of_one_file_a_band_are_a_mosaic_and_not_six_bands(tmp_path):
    items = []
    for date, pixels in (("2020-01-01", OLDER), ("2025-01-01", IMAGE)):
        names = dict(zip(("red", "green", "blue"), pixels, strict=True))
        items.append(
            item(
                date,
                {name: str(write_piece(tmp_path / f"{date}{name}.tif", band)) for name, band in names.items()},
                date,
            )
        )
    assert np.array_equal(pixels_of(saved(tmp_path / "items.geojson", page(*items))), IMAGE)


def classes(*names):
    return [{"value": value, "name": name} for value, name in enumerate(names)]


CLOUD_MASKS = {
    "by role": ("any", {"roles": ["cloud"]}, 0, 1),
    "by key": ("cloud-mask", {}, 0, 255),
    "Sentinel-2": ("SCL", {}, 4, 9),
    "Landsat": ("qa_pixel", {}, 21824, 22280),
    "Planet": ("udm2", {}, 1, 0),
    "classes": (
        "q",
        {"roles": ["cloud"], "classification:classes": classes("nodata", "no_cloud", "cloud_shadow")},
        1,
        2,
    ),
    "bits": (
        "q",
        {"roles": ["cloud"], "classification:bitfields": [{"name": "cloud", "offset": 2, "length": 1}]},
        3,
        7,
    ),
}


@pytest.mark.parametrize("form", CLOUD_MASKS)
def test_older_imagery_shows_through_a_cloud_mask(tmp_path, form):
    key, fields, clear, cloudy = CLOUD_MASKS[form]
    write_piece(tmp_path / "mask.tif", np.where(CLOUD, cloudy, clear).astype(np.uint16))
    write_piece(tmp_path / "new.tif", IMAGE)
    write_piece(tmp_path / "old.tif", OLDER[..., :120])
    new = item("new", {"data": "new.tif", key: {"href": "mask.tif", **fields}}, **{"eo:cloud_cover": 31})
    scene = scene_of(saved(tmp_path / "items.json", page(item("old", {"data": "old.tif"}, "2020-01-01"), new)))
    view = scene.view(scene.grid.window)
    has_older = np.indices(SHAPE)[1] < 120
    assert np.array_equal(view.image.transpose(2, 0, 1), np.where(CLOUD & has_older, OLDER, IMAGE))
    assert np.array_equal(view.obscured, CLOUD & ~has_older)


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_the_item_names_the_bands_and_their_nodata_scale_and_offset(tmp_path, version):
    stored = IMAGE.astype(np.uint16) * 10 + 1000
    stored[:, 0] = 7
    write_piece(tmp_path / "a.tif", stored)
    colours = ("nir", "red", "green")
    fields = {
        "1.0": {
            "eo:bands": [{"name": "x", "common_name": colour} for colour in colours],
            "raster:bands": [{"nodata": 7, "scale": 0.1, "offset": -100}] * 3,
        },
        "1.1": {
            "bands": [{"eo:common_name": colour} for colour in colours],
            "nodata": 7,
            "raster:scale": 0.1,
            "raster:offset": -100,
        },
    }
    assets = {
        "thumbnail": "small.png",
        "look": {"href": "small.jpg", "roles": ["overview"]},
        "ms": {"href": "a.tif", **fields[version]},
    }
    path = saved(tmp_path / "item", item("a", assets))
    assert scene_of(path).band_names == colours
    assert np.isnan(pixels_of(path)[:, 0]).all()
    assert np.allclose(pixels_of(path)[:, 1:], IMAGE[:, 1:], atol=1e-3)


def test_the_near_infrared_is_fetched_only_if_it_is_needed(tmp_path):
    assets = {"visual": str(write_piece(tmp_path / "visual.tif", IMAGE))}
    for key, colour in {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir", "B11": "swir16"}.items():
        assets[key] = {
            "href": str(write_piece(tmp_path / f"{key}.tif", OLDER[0])),
            "eo:bands": [{"common_name": colour}],
        }
    path = saved(tmp_path / "item.json", item("a", assets))
    assert np.array_equal(pixels_of(path), IMAGE)
    assert scene_of(path, likelihood="ndvi").roles == ("red", "green", "blue", "nir")


@pytest.mark.parametrize("place", ["disk", "web", "s3"])
def test_a_static_catalogue_is_walked_by_relative_and_encoded_links(archive, place):
    root = archive.folder / "bucket"
    write_piece(root / "data/é 1+.tif", IMAGE)
    saved(root / "2025/a b/item.json", item("a", {"image": "../../data/%C3%A9%201%2B.tif"}))
    saved(
        root / "2025/collection.json", {"type": "Collection", "links": [{"rel": "item", "href": "./a%20b/item.json"}]}
    )
    saved(root / "catalog.json", {"type": "Catalog", "links": [{"rel": "child", "href": "2025/collection.json"}]})
    start = {"disk": root, "web": f"{archive.url}/bucket", "s3": "s3://bucket"}[place]
    assert np.array_equal(pixels_of(f"{start}/catalog.json"), IMAGE)


def test_an_api_is_searched_in_the_area_of_interest_and_paged_by_post(archive):
    write_piece(archive.folder / "a.tif", IMAGE)
    elsewhere = item("far", {"image": "absent.tif"}, geometry=shapely.box(0, 0, 1, 1))
    saved(archive.folder / "api", {"type": "Catalog", "links": [{"rel": "search", "href": "search"}]})
    saved(
        archive.folder / "search", page(elsewhere, href="search", method="POST", body={"token": 2, "collections": "c"})
    )
    saved(archive.folder / "search-c-2", page(item("near", {"image": "a.tif"}, geometry=FOOTPRINT)))
    with pytest.raises(InputError, match=r"whole STAC archive. Give --aoi"):
        scene_of(f"{archive.url}/api")
    assert np.array_equal(pixels_of(f"{archive.url}/api", aoi=FOOTPRINT.buffer(1e-3).bounds), IMAGE)
    assert archive.requests("search?bbox=")


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (page(), "has no STAC items"),
        ({"hello": 1}, "is not a readable STAC"),
        (item("a", {"thumbnail": "a.png"}), r"no raster imagery among its assets \(thumbnail\)"),
        (item("a", {"image": "file:///a.tif"}), "not on a server"),
    ],
)
def test_an_unusable_catalogue_is_refused_with_its_cause(archive, document, cause):
    saved(archive.folder / "search", document)
    with pytest.raises(InputError, match=cause):
        scene_of(f"{archive.url}/search")


def test_pages_that_lead_back_to_themselves_come_to_an_end(archive):
    write_piece(archive.folder / "a.tif", IMAGE)
    saved(archive.folder / "search", page(item("a", {"image": "a.tif"}), href="search"))
    assert np.array_equal(pixels_of(f"{archive.url}/search"), IMAGE)


@pytest.mark.parametrize("key", ["cloud-mask-raster", "clouds"])
def test_a_masks_classes_may_be_known_by_its_key_or_stand_in_the_collection(tmp_path, key):
    mask = write_piece(tmp_path / "mask.tif", (1 + CLOUD).astype(np.uint8))
    classes = [{"value": value, "name": name} for value, name in enumerate(["nodata", "clear", "cloud"])]
    saved(tmp_path / "collection.json", {"item_assets": {"clouds": {"classification:classes": classes}}})
    assets = {"visual": str(write_piece(tmp_path / "a.tif", IMAGE)), key: str(mask)}
    path = saved(tmp_path / "item.json", item("a", assets, links=[{"rel": "collection", "href": "collection.json"}]))
    assert np.array_equal(np.isnan(pixels_of(path)[0]), CLOUD)


def test_of_one_picture_at_two_resolutions_the_one_that_suits_is_read(tmp_path):
    coarse = write_raster(tmp_path / "a.tif", OLDER[:, ::2, ::2], TRANSFORM @ Affine.scale(2))
    assets = {
        "a": str(coarse),
        "b": {"href": str(write_piece(tmp_path / "b.tif", IMAGE)), "roles": ["data", "overview"]},
    }
    assert np.array_equal(pixels_of(saved(tmp_path / "item.json", item("a", assets))), IMAGE)


def test_an_item_may_say_what_holds_for_all_its_assets(tmp_path):
    path = write_piece(tmp_path / "a.tif", np.where(CLOUD, 7, IMAGE).astype(np.uint16))
    bands = [{"eo:common_name": name} for name in ("blue", "green", "red")]
    scene = scene_of(saved(tmp_path / "item.json", item("a", {"a": str(path)}, nodata=7, bands=bands)))
    assert scene.roles == ("blue", "green", "red")
    assert np.array_equal(np.isnan(scene.read(scene.grid.window)[..., 0]), CLOUD)


def test_an_api_is_searched_within_a_box_in_metres_and_past_an_empty_page(archive):
    write_piece(archive.folder / "a.tif", IMAGE)
    saved(archive.folder / "api.json", {"links": [{"rel": "search", "href": "search"}]})
    saved(archive.folder / "search", page(href="search?page=2"))
    saved(archive.folder / "search2", page(item("a", {"visual": "a.tif"}, geometry=FOOTPRINT)))
    pixels = pixels_of(f"{archive.url}/api.json", aoi=(WEST, NORTH - 160, WEST + 200, NORTH), crs=CRS)
    assert np.array_equal(pixels, IMAGE)


def test_what_a_static_catalogue_has_elsewhere_does_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(stac, "MOST_ITEMS", 1)
    write_piece(tmp_path / "a.tif", IMAGE)
    places = {"here": FOOTPRINT, "there": shapely.box(50, 0, 51, 1)}
    for name, place in places.items():
        saved(tmp_path / f"{name}.json", item(name, {"visual": "a.tif"}, geometry=place))
    far = {"extent": {"spatial": {"bbox": [[50, 0, 51, 1]]}}, "links": [{"rel": "item", "href": "never-read.json"}]}
    links = [{"rel": "child", "href": str(saved(tmp_path / "far.json", far))}]
    links += [{"rel": "item", "href": f"{name}.json"} for name in places]
    found = stac.find_items(str(saved(tmp_path / "catalog.json", {"links": links})), FOOTPRINT)
    assert [each.id for each in found] == ["here"]


def test_a_relative_href_starts_from_a_windows_folder(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stac.os, "path", ntpath)
        found = stac.resolved("../scenes/a.tif", r"C:\data\town\item.json")
    assert found == r"C:\data\scenes\a.tif"
