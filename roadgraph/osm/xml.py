"""A changeset as an osmChange, or as a file of the editor JOSM."""

import re
from xml.etree import ElementTree

from roadgraph.osm.draft import Changeset
from roadgraph.osm.objects import Node, Way

_HEADER = {"version": "0.6", "generator": "Roadfield"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def osm_change(changeset: Changeset) -> bytes:
    """An object that is modified or deleted carries the version that was read, so a server refuses a stale edit."""
    root = ElementTree.Element("osmChange", _HEADER)
    for action, objects in ("create", changeset.created), ("modify", changeset.modified), ("delete", changeset.deleted):
        if objects:
            # A way that is not in the extract may still use a node.
            block = ElementTree.SubElement(root, action, {"if-unused": "true"} if action == "delete" else {})
            block.extend(map(_element, objects))
    return _document(root)


def editor_file(changeset: Changeset, unsaved: dict[tuple[str, int], str] | None) -> bytes:
    """The edits, marked with `action`, among the objects that they touch.

    `unsaved` are the marks that the extract itself had. It is None if the roads are not joined to OpenStreetMap's own
    nodes, and JOSM is then told to warn before an upload.
    """
    root = ElementTree.Element("osm", _HEADER | ({"upload": "false"} if unsaved is None else {}))
    marked = [(each, "modify") for each in (*changeset.created, *changeset.modified)]
    marked += [(each, "delete") for each in changeset.deleted]
    marked += [
        (each, (unsaved or {}).get(("n" if isinstance(each, Node) else "w", each.id), "")) for each in changeset.context
    ]
    for each, action in sorted(marked, key=lambda pair: (isinstance(pair[0], Way), pair[0].id > 0, abs(pair[0].id))):
        element = _element(each)
        element.attrib |= {"visible": "true"} | ({"action": action} if action else {})
        root.append(element)
    return _document(root)


def _element(each: Node | Way) -> ElementTree.Element:
    attributes = {"id": str(each.id)} | ({"version": str(each.version)} if each.version else {})
    if isinstance(each, Node):
        longitude, latitude = each.position
        element = ElementTree.Element("node", attributes, lat=f"{latitude:.7f}", lon=f"{longitude:.7f}")
    else:
        element = ElementTree.Element("way", attributes)
        element.extend(ElementTree.Element("nd", ref=str(node)) for node in each.nodes)
    for key, value in each.tags.items():
        ElementTree.SubElement(element, "tag", k=_NOT_IN_XML.sub("", key), v=_NOT_IN_XML.sub("", value))
    return element


def _document(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)) + b"\n"
