"""Raw satellite imagery, placed on the ground by its rational polynomial coefficients (RPCs) and the terrain."""

import math
import warnings
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
import shapely
from affine import Affine
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.io import DatasetReader
from rasterio.transform import RPCTransformer

from energies.arrays import Floats
from energies.errors import InputError
from tiler import gdal
from tiler.crs import LONGITUDE_LATITUDE, metric_crs, moved
from tiler.locations import absolute, is_remote, redacted
from tiler.scenes.reading.access import Access, stamps_behind

_HEIGHTS = (-500, 9000)
_NEARLY_ALL = 0.98


@dataclass(frozen=True)
class Orthorectified:
    """A warped VRT of a file. The addresses go in when it is opened, as they may hold signatures that expire."""

    template: str
    path: str
    dem: str | float
    """A raster of heights, or one height, in metres above the WGS 84 ellipsoid."""

    @classmethod
    def of(cls, path: str, dataset: DatasetReader, dem: str) -> "Orthorectified":
        terrain = _terrain(dem)
        crs, transform, shape = _ground_grid(dataset, terrain, redacted(path))
        return cls(tostring(_warped(dataset, crs, transform, shape), "unicode"), path, terrain)

    def xml(self) -> str:
        root = fromstring(self.template)
        next(root.iter("SourceDataset")).text = gdal.address(self.path)
        model = next(root.iter("RPCTransformer"))
        if isinstance(self.dem, str):
            gdal.add(model, DEMPath=gdal.address(self.dem), DEMInterpolation="bilinear")
        else:
            gdal.add(model, HeightOffset=self.dem)
        return tostring(root, "unicode")

    def stamp(self) -> object:
        if isinstance(self.dem, str) and not is_remote(self.dem):
            return stamps_behind(self.dem)
        return redacted(self.dem) if isinstance(self.dem, str) else self.dem


def _terrain(dem: str) -> str | float:
    try:
        height = float(dem)
    except ValueError:
        return absolute(dem)
    if not _HEIGHTS[0] <= height <= _HEIGHTS[1]:
        raise InputError(f"--dem {dem} is no height on Earth. Give metres above the WGS 84 ellipsoid, or a raster.")
    return height


def _ground_grid(dataset: DatasetReader, dem: str | float, name: str) -> tuple[str, Affine, tuple[int, int]]:
    """Return a north-up metric grid that holds the image, with pixels of its own size."""
    outline = shapely.segmentize(shapely.box(0, 0, dataset.width, dataset.height), max(dataset.shape) / 16)
    border = shapely.get_coordinates(outline)
    level = _on_ground(dataset, border, RPC_HEIGHT=dataset.rpcs.height_off if isinstance(dem, str) else dem)
    if not np.isfinite(level).all():
        raise InputError(f"{name} has RPCs that do not place it on Earth. Get the file's RPCs from its supplier again.")
    if isinstance(dem, str):
        _require_heights_under(level, dem, name)
        level = _on_ground(dataset, border, RPC_DEM=gdal.address(dem), RPC_DEM_MISSING_VALUE=dataset.rpcs.height_off)
        level = level[np.isfinite(level).all(axis=1)]
    crs = metric_crs(LONGITUDE_LATITUDE, level.mean(axis=0))
    footprint = shapely.Polygon(moved(level, LONGITUDE_LATITUDE, crs))
    size = float(f"{math.sqrt(footprint.area / outline.area):.2g}")
    west, south, east, north = np.round(np.array(footprint.bounds) / size) + [-1, -1, 1, 1]
    return crs, Affine(size, 0, west * size, 0, -size, north * size), (int(north - south), int(east - west))


def _require_heights_under(outline: Floats, dem: str, name: str) -> None:
    """`outline` is the image's, in longitude and latitude."""
    with Access(dem).reader() as reader:
        crs, bounds, count = reader.do(lambda dataset: (dataset.crs, dataset.bounds, dataset.count))
    if not crs or count != 1:
        raise InputError(f"{redacted(dem)} is no elevation model. Give --dem one band, with a CRS.")
    image = shapely.Polygon(moved(outline, LONGITUDE_LATITUDE, crs.to_wkt()))
    covered = (image & shapely.box(*bounds)).area / image.area
    if not covered:
        raise InputError(f"{redacted(dem)} has no heights under {name}. Give --dem a raster that covers it.")
    if covered < _NEARLY_ALL:
        warnings.warn(f"{redacted(dem)} covers {covered:.0%} of {name}. The rest counts as unseen.", stacklevel=2)


def _on_ground(dataset: DatasetReader, pixels: Floats, **terrain: object) -> Floats:
    """Return the longitudes and latitudes of (x, y) pixels."""
    with warnings.catch_warnings(action="ignore"), RPCTransformer(dataset.rpcs, **terrain) as transformer:
        return np.column_stack(transformer.xy(pixels[:, 1], pixels[:, 0], offset="ul"))


def _warped(dataset: DatasetReader, crs: str, transform: Affine, shape: tuple[int, int]) -> Element:
    """Return the VRT: each band of the file as it is, and then an alpha band."""
    root = Element("VRTDataset", rasterXSize=str(shape[1]), rasterYSize=str(shape[0]), subClass="VRTWarpedDataset")
    gdal.add(root, SRS=crs, GeoTransform=_terms(transform))
    kind = typename_fwd[dtype_rev[dataset.dtypes[0]]]
    options = Element("GDALWarpOptions")
    gdal.add(options, ResampleAlg="Bilinear", WorkingDataType=kind, SourceDataset="", DstAlphaBand=dataset.count + 1)
    SubElement(options, "Option", name="INIT_DEST").text = "0"
    mappings = SubElement(options, "BandList")
    for index in dataset.indexes:
        band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(index), subClass="VRTWarpedRasterBand")
        gdal.add(
            band, Description=dataset.descriptions[index - 1] or "", ColorInterp=dataset.colorinterp[index - 1].name
        )
        gdal.add(band, Scale=dataset.scales[index - 1], Offset=dataset.offsets[index - 1])
        mapping = SubElement(mappings, "BandMapping", src=str(index), dst=str(index))
        if dataset.nodata is not None:
            gdal.add(band, NoDataValue=dataset.nodata)
            gdal.add(mapping, SrcNoDataReal=dataset.nodata, SrcNoDataImag=0)
    alpha = SubElement(
        root, "VRTRasterBand", dataType=kind, band=str(dataset.count + 1), subClass="VRTWarpedRasterBand"
    )
    gdal.add(alpha, ColorInterp="Alpha")
    root.append(options)

    steps = SubElement(SubElement(options, "Transformer"), "GenImgProjTransformer")
    metadata = SubElement(SubElement(SubElement(steps, "SrcRPCTransformer"), "RPCTransformer"), "Metadata")
    for key, value in dataset.rpcs.to_gdal().items():
        SubElement(metadata, "MDI", key=key).text = value
    gdal.add(steps, DstGeoTransform=_terms(transform), DstInvGeoTransform=_terms(~transform))
    projection = SubElement(SubElement(steps, "ReprojectTransformer"), "ReprojectionTransformer")
    gdal.add(projection, SourceSRS=LONGITUDE_LATITUDE, TargetSRS=crs)
    return root


def _terms(transform: Affine) -> str:
    return ",".join(repr(float(term)) for term in transform.to_gdal())
