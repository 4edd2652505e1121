"""New roads as OSM XML, for review in JOSM."""

from itertools import count
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import shapely

from roadgraph.lines import line_parts
from tiler.crs import LONGITUDE_LATITUDE


def write_osm(added: gpd.GeoDataFrame, path: Path) -> None:
    """Negative ids mark objects as new. Ways share a node wherever they share a vertex."""
    # JOSM warns before it uploads such a layer: the roads are yet to be joined to OpenStreetMap's own nodes.
    root = ElementTree.Element("osm", version="0.6", generator="Roadfield", upload="false")
    lines, rows = line_parts(added.geometry.to_crs(LONGITUDE_LATITUDE).to_numpy())
    polylines = [[(f"{y:.7f}", f"{x:.7f}") for x, y in shapely.get_coordinates(line)] for line in lines]
    ids = map(str, count(-1, -1))
    nodes = {place: next(ids) for place in dict.fromkeys(place for polyline in polylines for place in polyline)}
    for (latitude, longitude), node in nodes.items():
        ElementTree.SubElement(root, "node", id=node, visible="true", lat=latitude, lon=longitude)
    for polyline, width in zip(polylines, added["width_m"].iloc[rows], strict=True):
        way = ElementTree.SubElement(root, "way", id=next(ids), visible="true")
        for place, before in zip(polyline, [None, *polyline], strict=False):
            if place != before:
                ElementTree.SubElement(way, "nd", ref=nodes[place])
        ElementTree.SubElement(way, "tag", k="highway", v="road")
        if pd.notna(width):
            ElementTree.SubElement(way, "tag", k="est_width", v=f"{width:g}")
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="UTF-8", xml_declaration=True)
