"""Small OpenStreetMap extracts, and Osmium's program as the judge of what is written for them."""

import shutil
import subprocess
from xml.etree import ElementTree

import networkx as nx
import osmium
import pytest

from roadgraph.osm.export import OsmExport
from roadgraph.osm.extract import Extract
from tests.drawing import CRS, NORTH, WEST
from tests.roadgraph.applying.editing import applied_to, stored
from tiler.crs import transformer

needs_osmium = pytest.mark.skipif(not shutil.which("osmium"), reason="osmium-tool is not installed")
ROAD = {"highway": "residential"}
# As large as today's ids.
FIRST_NODE = 12_000_000_001


class Drawing:
    """Ways by id, each a polyline and its tags. They share a node wherever they share a place."""

    def __init__(self, ways, node_tags=None, relations=None, relation_type="route"):
        self.ways = ways
        self.node_tags = node_tags or {}
        self.relations = relations or {}
        self.relation_type = relation_type
        places = dict.fromkeys(place for polyline, _ in ways.values() for place in polyline)
        self.node = {place: FIRST_NODE + number for number, place in enumerate(places)}

    def write(self, path, outside=(), versions=True):
        """The nodes at the places `outside` are left out, as an extract leaves out those beyond its border."""
        meta = {"timestamp": "2020-01-01T00:00:00Z", "version": 3} if versions else {}
        with osmium.SimpleWriter(path) as writer:
            for (x, y), number in self.node.items():
                location = transformer(CRS, "EPSG:4326").transform(WEST + x, NORTH - y)
                if (x, y) not in outside:
                    tags = self.node_tags.get((x, y), {})
                    writer.add_node(osmium.osm.mutable.Node(id=number, location=location, tags=tags, **meta))
            for number, (polyline, tags) in sorted(self.ways.items()):
                nodes = [self.node[place] for place in polyline]
                writer.add_way(osmium.osm.mutable.Way(id=number, nodes=nodes, tags=tags, **meta))
            for number, members in self.relations.items():
                members = [(kind, self.node.get(ref, ref), "") for kind, ref in members]
                writer.add_relation(
                    osmium.osm.mutable.Relation(id=number, members=members, tags={"type": self.relation_type}, **meta)
                )
        return path


class Data:
    """What a file holds."""

    def __init__(self, path):
        self.nodes = {}
        self.ways = {}
        self.text = {}
        for each in osmium.FileProcessor(path):
            self.text[each.type_str(), each.id] = (each.version, each.timestamp, dict(each.tags), str(each))
            if each.is_node():
                x, y = transformer("EPSG:4326", CRS).transform(each.lon, each.lat)
                self.nodes[each.id] = (round(x - WEST, 1), round(NORTH - y, 1))
            elif each.is_way():
                self.ways[each.id] = [node.ref for node in each.nodes]

    def course(self, way):
        return [self.nodes[node] for node in self.ways[way]]

    def tags(self, kind, number):
        return self.text[kind, number][2]

    def differing_from(self, other):
        """The old objects that are changed or gone."""
        moved = {("n", number) for number, place in other.nodes.items() if self.nodes.get(number) != place}
        rebuilt = {("w", number) for number, nodes in other.ways.items() if self.ways.get(number) != nodes}
        return moved | rebuilt | {key for key, text in other.text.items() if self.text.get(key) != text}

    def graph(self):
        graph = nx.Graph()
        for number, nodes in self.ways.items():
            if "highway" in self.tags("w", number):
                nx.add_path(graph, nodes, way=number)
        return graph


def after_osmium(extract, change, whole=True):
    """The extract with the osmChange applied. Every reference in it must resolve, if all did before."""
    folder = extract.parent
    (folder / "changes.osc").write_bytes(change)
    subprocess.run(
        ["osmium", "apply-changes", "-O", "-o", folder / "new.osm", extract, folder / "changes.osc"], check=True
    )
    if whole:
        subprocess.run(["osmium", "check-refs", "-r", folder / "new.osm"], check=True, capture_output=True)
    return Data(folder / "new.osm")


def export_of(extract, *changes):
    features = stored(extract, extract.parent)
    return OsmExport(applied_to(features, *changes), Extract(features.osm_file.url, features.osm_format))


def blocks(change):
    """The type's initial and the id of each object, by action."""
    return {
        block.tag: [(each.tag[0], int(each.get("id"))) for each in block] for block in ElementTree.fromstring(change)
    }
