"""Writing and reading maps as other programs do, with none of Roadfield's own code."""

import json
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import shapely
from pyproj import CRS

DRIVERS = {".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".shp": "ESRI Shapefile", ".gdb": "OpenFileGDB"}


@dataclass
class Content:
    columns: dict[str, list]
    geometry: list
    types: dict[str, pa.DataType]
    """GeoJSON declares none."""
    layer_type: str | None = None


def save(path, table, geometry, layer_type, key=None):
    """The geometry is in WGS 84. `key` names the column that is the format's own key."""
    if path.suffix == ".geojson":
        features = []
        for row, shape in zip(table.to_pylist(), geometry, strict=True):
            member = {"id": row.pop(key)} if key else {}
            shape = shape and json.loads(shapely.to_geojson(shape))
            features.append({"type": "Feature", **member, "properties": row, "geometry": shape})
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return path
    table = table.append_column("shape", pa.array(shapely.to_wkb(geometry, flavor="iso"), pa.binary()))
    if path.suffix == ".parquet":
        described = {"encoding": "WKB", "geometry_types": [], "crs": CRS(4326).to_json_dict()}
        metadata = {"geo": json.dumps({"version": "1.0.0", "primary_column": "shape", "columns": {"shape": described}})}
        if key:
            metadata |= pa.Schema.from_pandas(
                table.select([key]).to_pandas().set_index(key), preserve_index=True
            ).metadata
        pq.write_table(table.replace_schema_metadata(metadata), path)
        return path
    options = {"FID": key} if key else {}
    options |= {".fgb": {"SPATIAL_INDEX": "NO"}, ".gdb": {"TARGET_ARCGIS_VERSION": "ARCGIS_PRO_3_2_OR_LATER"}}.get(
        path.suffix, {}
    )
    pyogrio.write_arrow(
        table,
        path,
        driver=DRIVERS[path.suffix],
        geometry_name="shape",
        geometry_type=layer_type,
        crs="EPSG:4326",
        layer_options=options,
    )
    return path


def content_of(path):
    """The format's own key is among the columns. That of GeoJSON is called "id"."""
    if path.suffix == ".geojson":
        features = json.loads(path.read_text())["features"]
        rows = [feature["properties"] | ({"id": feature["id"]} if "id" in feature else {}) for feature in features]
        geometry = [feature["geometry"] and shapely.geometry.shape(feature["geometry"]) for feature in features]
        return Content({name: [row.get(name) for row in rows] for name in rows[0]}, geometry, {})
    if path.suffix == ".parquet":
        table = pq.read_table(path)
        geometry_name = json.loads(table.schema.metadata[b"geo"])["primary_column"]
        layer_type = None
    else:
        pyogrio.set_gdal_config_options({"OGR_FLATGEOBUF_STREAM_BASE_IMPL": "YES"})
        described, table = pyogrio.read_arrow(
            path, return_fids=path.suffix in (".gpkg", ".gdb"), datetime_as_string=True
        )
        pyogrio.set_gdal_config_options({"OGR_FLATGEOBUF_STREAM_BASE_IMPL": None})
        geometry_name = described["geometry_name"] or "wkb_geometry"
        layer_type = pyogrio.list_layers(path)[0, 1]
    geometry = list(shapely.from_wkb(table[geometry_name].to_pylist()))
    table = table.drop_columns(geometry_name)
    return Content(table.to_pydict(), geometry, {field.name: field.type for field in table.schema}, layer_type)
