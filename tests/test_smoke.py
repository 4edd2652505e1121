"""One short journey through every dependency. `.ci/run` also takes it with the lowest declared versions."""

import json

import pytest
import rioxarray

import roadfield
from roadfield.demo.town import Town
from roadgraph.maps.read import read_map


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_from_a_zarr_store_and_openstreetmap_to_every_output(tmp_path):
    town = Town.at(tmp_path).draw(size=384)
    store = tmp_path / "scene.zarr"
    rioxarray.open_rasterio(town.scene).to_dataset(name="image").drop_encoding().to_zarr(store, zarr_format=3)

    result = roadfield.update(store, town.extract, tmp_path / "out", steps=2, workers=1, progress=False)
    figures = roadfield.evaluate(result, town.truth, town.old_map).figures
    assert figures["new_quality"] > 0.7
    assert figures["kept"] > 0.95
    assert result.mosaic["mask"].any()

    for suffix in ("gpkg", "parquet", "geojson", "fgb"):
        result.apply(tmp_path / f"updated.{suffix}")
        assert len(read_map(tmp_path / f"updated.{suffix}").frame) == len(result.roads)
    result.apply(tmp_path / "changes.osc")
    assert "<create>" in (tmp_path / "changes.osc").read_text()
    result.export(tmp_path / "probability.tif", "probability")

    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": "town",
        "geometry": None,
        "properties": {"datetime": "2026-06-01T00:00:00Z"},
        "links": [],
        "assets": {"image": {"href": town.scene.name, "roles": ["visual"], "type": "image/tiff"}},
    }
    (tmp_path / "item.json").write_text(json.dumps(item))
    options = {"probability": tmp_path / "probability.tif", "method": "threshold", "workers": 0, "progress": False}
    assert len(roadfield.extract(tmp_path / "item.json", tmp_path / "extracted", **options).roads) > 3
