"""A drawn map as an OpenStreetMap extract."""

from pathlib import Path

import geopandas as gpd
import osmium
import shapely

from roadgraph.topology import distinct_rows

# Far above OpenStreetMap's own, so that an edit of the demo town could never touch a real object.
_FIRST_ID = 900_000_000_001
_TIMESTAMP = "2020-01-01T00:00:00Z"


def write_extract(roads: gpd.GeoDataFrame, path: Path) -> None:
    """Write each of `roads` as a residential way with its `name`. Ways share a node where they share a vertex."""
    points, way_of_point = shapely.get_coordinates(roads.to_crs(4326).geometry.to_numpy(), return_index=True)
    first, node_of_point = distinct_rows(points.round(7))
    with osmium.SimpleWriter(path, overwrite=True) as writer:
        for node_id, location in enumerate(points[first].tolist(), _FIRST_ID):
            writer.add_node(
                osmium.osm.mutable.Node(id=node_id, version=1, timestamp=_TIMESTAMP, location=tuple(location))
            )
        for number, name in enumerate(roads["name"]):
            nodes = [_FIRST_ID + node for node in node_of_point[way_of_point == number].tolist()]
            tags = {"highway": "residential", "name": name}
            way = osmium.osm.mutable.Way(id=_FIRST_ID + number, version=1, timestamp=_TIMESTAMP, nodes=nodes, tags=tags)
            writer.add_way(way)
