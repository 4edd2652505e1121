"""The roads of an OpenStreetMap file, as a layer with the fields that GDAL and QGIS give them."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np
import osmium
import pyarrow as pa
import shapely
from pyproj import CRS

from roadgraph.maps.layer import BATCH_ROWS, Key, KeyKind, Layer, Schema, as_wkb
from roadgraph.maps.vocabulary import as_hstore
from roadgraph.osm.extract import Extract, Position
from tiler.crs import LONGITUDE_LATITUDE

_LEFT_OUT = {"footway", "path", "steps", "cycleway", "bridleway", "corridor", "proposed", "platform"}
_OWN_FIELDS = ("name", "highway", "waterway", "aerialway", "barrier", "man_made", "railway")
_CONTEXT_KEYS = ("highway", "railway", "waterway", "aeroway", "building", "natural", "landuse")
_DRAWING_ORDER = {
    "minor": 3,
    "road": 3,
    "unclassified": 3,
    "residential": 3,
    "tertiary": 4,
    "secondary": 6,
    "primary": 7,
    "trunk": 8,
    "motorway": 9,
}


def read_osm(extract: Extract) -> Layer:
    """Every way with a `highway` tag, open or closed, except footways and the like, and ways that are deleted."""
    fields = dict.fromkeys(("osm_id", *_OWN_FIELDS), pa.string()) | {"z_order": pa.int32(), "other_tags": pa.string()}
    schema = Schema(CRS(LONGITUDE_LATITUDE).to_wkt(), pa.schema(fields), Key(KeyKind.FIELD, ("osm_id",)))

    def batches() -> Iterator[pa.Table]:
        remaining = _roads(extract)
        while rows := list(islice(remaining, BATCH_ROWS)):
            *columns, geometry = zip(*rows, strict=True)
            yield schema.batch(map(pa.array, columns, schema.fields.types), as_wkb(np.array(geometry, object)))

    return Layer(schema, batches)


def read_context(extract: Extract) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Yield, in batches, the tags and the lines of the ways that an image may take for roads, and `read_osm` omits."""
    ways = _ways(extract, _CONTEXT_KEYS)
    remaining = ((tags, line) for _, tags, line in ways if tags.get("highway", "path") in _LEFT_OUT)
    while rows := list(islice(remaining, BATCH_ROWS)):
        tags, lines = zip(*rows, strict=True)
        columns = {key: pa.array([each.get(key) for each in tags], pa.string()) for key in _CONTEXT_KEYS}
        columns["other_tags"] = pa.array(map(as_hstore, tags), pa.string())
        yield pa.table(columns), np.array(lines, object)


def crossed_by(extract: Extract, lines: np.ndarray) -> dict[int, shapely.Geometry]:
    """Return, by id, the roads, paths, railways, waterways and buildings that meet any of these lines."""
    found: dict[int, shapely.Geometry] = {}
    tree = shapely.STRtree(lines)
    remaining = _ways(extract, ("highway", "railway", "waterway", "building"))
    while len(lines) and (rows := list(islice(remaining, BATCH_ROWS))):
        meeting = tree.query(np.array([line for _, _, line in rows], object), "dwithin", distance=1e-6)[0]
        found |= {rows[each][0]: rows[each][2] for each in np.unique(meeting)}
    return found


def _roads(extract: Extract) -> Iterator[tuple[Any, ...]]:
    for number, tags, line in _ways(extract, ("highway",)):
        if tags["highway"] not in _LEFT_OUT:
            order = _z_order(tags)
            own = [tags.pop(name, None) for name in _OWN_FIELDS]
            yield str(number), *own, order, as_hstore(tags), line


def _ways(extract: Extract, keys: tuple[str, ...]) -> Iterator[tuple[int, dict[str, str], shapely.Geometry | None]]:
    """The id, the tags and the line of each way that has any of the `keys`."""
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    # Nodes are read in a pass of their own, as Overpass lists them after the ways.
    with osmium.io.Reader(extract.file, osmium.osm.NODE) as reader:
        osmium.apply(reader, locations)
    # The index holds no negative ids, which an editor gives to new nodes.
    unsaved = {}
    if extract.has_new_objects:
        unsaved = {node.id: (node.lon, node.lat) for node in extract.objects(osmium.osm.NODE) if node.id < 0}

    for way in extract.objects(osmium.osm.WAY, osmium.filter.KeyFilter(*keys), locations):
        positions = [(node.lon, node.lat) if node.location.valid() else unsaved.get(node.ref) for node in way.nodes]
        yield way.id, dict(way.tags), _line(positions)


def _line(positions: list[Position | None]) -> shapely.Geometry | None:
    """A way that leaves an extract lacks some nodes. No line is drawn across those."""
    runs = [list(run) for located, run in groupby(positions, lambda each: each is not None) if located]
    lines = [shapely.linestrings(run) for run in runs if len(run) > 1]
    if len(lines) > 1:
        return shapely.multilinestrings(lines)
    return lines[0] if lines else None


def _z_order(tags: dict[str, str]) -> int:
    """The order in which to draw the way, as osm2pgsql defines it."""
    layer = tags.get("layer", "0")
    level = int(layer) if layer.removeprefix("-").isdecimal() and len(layer) < 4 else 0
    level += tags.get("bridge") in ("yes", "true", "1")
    level -= tags.get("tunnel") in ("yes", "true", "1")
    return _DRAWING_ORDER.get(tags["highway"].removesuffix("_link"), 0) + 5 * ("railway" in tags) + 10 * level
