import numpy as np
import odc.geo.xr  # noqa: F401 (gives arrays their `odc`)
import pytest
import rasterio
import rioxarray  # noqa: F401 (gives arrays their `rio`)
import xarray as xr

import roadfield
from tests.drawing import CRS, RING, TRANSFORM, Site, texture, write_raster


def test_other_readers_open_it_in_place(site):
    path = f"{site.update(RING, tile=128).path}/mosaic.zarr"
    dataset = xr.open_zarr(path, decode_coords="all")
    for name in ("probability", "phase", "mask"):
        assert (dataset[name].rio.crs, dataset[name].rio.transform()) == (CRS, TRANSFORM)
        assert dataset[name].odc.geobox.transform == TRANSFORM
        with rasterio.open(f'ZARR:"{path}":/{name}') as gdal:
            assert (gdal.crs, gdal.transform) == (CRS, TRANSFORM)
            assert np.array_equal(gdal.read(1), dataset[name])
    assert dataset["mask"].dtype == np.uint8
    assert (dataset["mask"][40, 200], dataset["mask"][100, 100]) == (1, 0)


def test_a_lost_chunk_is_an_error_and_not_background(site):
    result = site.update(RING, tile=128)
    (site.folder / "out/mosaic.zarr/mask/1.1").unlink()
    with pytest.raises(roadfield.InputError, match=r"lost its chunk mask/1\.1"):
        result.mosaic["mask"].compute()


def test_tiles_between_files_cost_nothing_and_read_as_no_imagery(site):
    far = write_raster(site.folder / "far.tif", texture((100, 100)), TRANSFORM @ TRANSFORM.translation(1100, 0))
    result = roadfield.extract(
        [site.scene, far], site.folder / "out", probability=site.probability, tile=128, workers=0
    )
    assert result.run["plan"]["tiles"] == 12 + 2
    assert not (site.folder / "out/mosaic.zarr/probability/0.6").exists()
    assert np.isnan(result.mosaic["probability"][:, 400:]).all()


@pytest.mark.parametrize("plane", ["mask", "probability"])
def test_export_as_cloud_optimized_geotiff(tmp_path, cli, plane):
    result = Site.showing(tmp_path, RING, shape=(300, 1100), unseen=np.s_[:, 1000:]).update(RING)
    assert cli("export", result.path, "--plane", plane, "--out", tmp_path / "a.tif").exit_code == 0
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.crs, file.transform) == ("COG", CRS, TRANSFORM)
        assert np.array_equal(file.read(1)[:, :1000], result.mosaic[plane][:, :1000])
        assert not file.read_masks(1)[:, 1000:].any()
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        assert (set(np.unique(overview.read(1))) == {0, 1, 255}) == (plane == "mask")
