"""What OpenStreetMap's tags mean for an edit: which belong to the road, and which an edit makes false."""

import re
from collections.abc import Mapping

Tags = Mapping[str, str]

_NOTES = {"created_by", "source"}
# On a node, these describe the road there, and mean nothing without it.
_OF_A_ROAD = re.compile(
    r"(highway|traffic_calming|traffic_sign|traffic_signals|crossing|crossing_ref|barrier|ford|noexit|kerb|stop"
    r"|public_transport|tactile_paving|direction|maxheight|maxwidth|access|bus|foot|bicycle|motor_vehicle)(:.*)?"
)
_RAIL_CROSSINGS = ("level_crossing", "crossing", "tram_level_crossing")
# A node with one of these is a thing of its own, even if a road's tags are on it too.
_THINGS = {"amenity", "shop", "tourism", "place", "natural", "man_made", "power", "historic", "entrance", "railway"}
_OF_THE_LENGTH = re.compile(r"length|distance|source:(geometry|position)")
_OF_A_PATH = re.compile(
    r"(construction|opening_date|footway|path|segregated|crossing|sac_scale|trail_visibility|informal|mtb)(:.*)?"
)
_OF_BOTH_DIRECTIONS = re.compile(r"(lanes|width|est_width|oneway|turn|.*:(forward|backward|left|right|both))(:.*)?")


def says_something(node: Tags) -> bool:
    """Whether a node is more than a bend."""
    return bool(node.keys() - _NOTES)


def is_a_thing(node: Tags) -> bool:
    """Whether a node stands for something that is where it is, wherever the road runs."""
    return bool(_THINGS & node.keys())


def apart(node: Tags) -> tuple[dict[str, str], dict[str, str]]:
    """Return a node's tags that go where the road goes, and those that stay where they are."""
    own = {key for key in node if _OF_A_ROAD.fullmatch(key) or (key == "railway" and node[key] in _RAIL_CROSSINGS)}
    if own and not _THINGS & (node.keys() - own):
        return dict(node), {}
    return {key: node[key] for key in node if key in own}, {key: node[key] for key in node if key not in own}


def is_a_way_to_go(way: Tags) -> bool:
    """Whether a way is a road, a path or a ferry, which stays joined to a road that moves."""
    return "highway" in way or "route" in way


def at_a_crossing(way: Tags) -> dict[str, str] | None:
    """Return the tags of the node at which a road crosses this way on the level, or None if they share none."""
    is_apart = way.get("layer", "0") != "0" or any(way.get(key, "no") != "no" for key in ("bridge", "tunnel"))
    if is_apart or way.get("area") == "yes":
        return None
    if way.get("railway") in ("rail", "light_rail", "narrow_gauge", "tram", "disused", "preserved", "miniature"):
        return {"railway": "tram_level_crossing" if way["railway"] == "tram" else "level_crossing"}
    if way.get("waterway") in ("river", "stream", "canal", "drain", "ditch"):
        return {"ford": "yes"}
    return {} if way.get("highway") not in (None, "proposed", "corridor") else None


def once_reshaped(way: Tags) -> dict[str, str]:
    return _without(_OF_THE_LENGTH, way)


def once_a_road(way: Tags) -> dict[str, str]:
    return _without(_OF_A_PATH, way)


def of_a_carriageway(way: Tags) -> dict[str, str]:
    """Return what each of two carriageways keeps of the way that stood for both."""
    return _without(_OF_BOTH_DIRECTIONS, once_reshaped(way))


def _without(keys: re.Pattern[str], tags: Tags) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not keys.fullmatch(key)}
