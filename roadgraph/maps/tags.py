"""What a map's attributes say that no image shows: which lines are roads, and which pass over or under others.

The schemas of OpenStreetMap, Geofabrik's Shapefiles and Overture Maps are understood.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from energies.arrays import Bools, Ints
from energies.errors import InputError
from roadgraph.maps.formats import values

_NO = ("", "no", "n", "false", "f", "0", "0.0", "none", "null", "nan", "<null>", "nein", "non", "nee", "nej", "nei")
_YES = ("yes", "y", "true", "t", "1", "1.0")
_MOTORWAYS = ("motorway", "motorway_link")
_PATHS = ("footway", "path", "steps", "cycleway", "bridleway", "corridor", "pedestrian", "sidewalk", "crosswalk")
_NOT_BUILT = ("proposed", "planned", "construction", "abandoned", "razed", "demolished", "removed", "dismantled")
_RAILS = (
    "rail",
    "railway",
    "light_rail",
    "subway",
    "tram",
    "monorail",
    "narrow_gauge",
    "funicular",
    "miniature_railway",
)
_WATERS = ("ferry", "water", "river", "stream", "canal", "drain", "ditch")
_FACILITIES = ("platform", "elevator", "via_ferrata", "bus_stop", "rest_area", "services", "no")
_NOT_ROADS = (*_PATHS, *_NOT_BUILT, *_RAILS, *_WATERS, *_FACILITIES)
# A way with one of these keys and no `highway` is something else, or a road of the past or the future.
_OTHER_KEYS = ("railway", "waterway", "aerialway", "aeroway", "barrier", "man_made", "power", "natural", "boundary")
_LIFECYCLE_KEYS = tuple(f"{stage}:highway" for stage in (*_NOT_BUILT, "disused", "was"))
_TAG_FIELDS = ("other_tags", "all_tags", "tags")


@dataclass(frozen=True)
class RoadTags:
    """Arrays with one entry for each feature."""

    is_road: Bools
    """False for paths, rails, ferries, and ways that are planned or abandoned. These are passed through unjudged."""
    covered: Bools
    """In a tunnel or under a roof, in whole or in part, so that no image shows it."""
    bridge: Bools
    grade_separated: Bools
    """Takes no side roads: other roads pass over or under it, where they would meet an ordinary one."""
    level: Ints
    """0 on the ground, more above it, and less below. A bridge with no stated level is 1, and a tunnel is −1."""
    road_class: np.ndarray
    """Text, or None."""
    name: np.ndarray
    """Text, or None."""


def road_tags(attributes: pa.Table, class_field: str | None = None) -> RoadTags:
    """Read the tags of each row. `class_field` names the field of road classes, where it is not a usual one."""
    tags = _Tags(attributes)
    tunnel = tags.is_set("tunnel") | tags.flagged("is_tunnel")
    bridge = tags.is_set("bridge") | tags.flagged("is_bridge")
    level = _level(tags)
    # A road with a negative `layer` alone lies in the open, under a bridge. A negative `level` is a basement.
    covered = tunnel | tags.is_set("covered") | tags.flagged("is_covered", "is_indoor") | (tags.number("level") < 0)
    covered |= tags.is_in("location", ("underground", "indoor")) | tags.is_in("indoor", _YES)
    motorway = np.any([tags.is_in(key, _MOTORWAYS) for key in ("highway", "fclass", "class")], axis=0)
    return RoadTags(
        is_road=_is_road(tags),
        covered=covered,
        bridge=bridge,
        grade_separated=motorway | bridge | covered | (level != 0),
        level=np.where(level != 0, level, bridge.astype(int) - tunnel),
        road_class=_objects(_classes(tags, class_field)),
        name=_objects(pc.coalesce(tags.text("name"), tags.member("names", "primary"))),
    )


class _Tags:
    """Values by key, from a field of that name in any case, or from one that gathers the remaining tags."""

    def __init__(self, attributes: pa.Table) -> None:
        self.names: list[str] = attributes.column_names
        self._table = attributes
        self._nothing = pa.chunked_array([pa.nulls(len(attributes), pa.string())])
        self._gathered = [self.field(name) for name in _TAG_FIELDS if self.has(name)]

    def has(self, key: str) -> bool:
        return key.lower() in map(str.lower, self.names)

    def field(self, key: str) -> pa.ChunkedArray:
        """The field's values as text, in which nested ones are JSON."""
        names = [key] if key in self.names else [name for name in self.names if name.lower() == key.lower()]
        return values.as_text(self._table.field(names[0]), self._table[names[0]]) if names else self._nothing

    def text(self, key: str) -> pa.ChunkedArray:
        """The tag's values, which are null where it is missing or blank."""
        found = pc.coalesce(self.field(key), *(_extracted(each, key) for each in self._gathered))
        return pc.if_else(pc.equal(pc.utf8_trim_whitespace(found), ""), None, found)

    def member(self, key: str, member: str) -> pa.ChunkedArray:
        """The text of one member of a nested field."""
        kind = self._table.field(key).type if key in self.names else pa.null()
        if pa.types.is_struct(kind) and member in kind.names:
            return values.as_text(kind.field(member), pc.struct_field(self._table[key], member))
        return pc.coalesce(_extracted(self.field(key), member), self.field(f"{key}.{member}"))

    def is_in(self, key: str, wanted: tuple[str, ...]) -> Bools:
        """Whether the value is one of `wanted`. OSMnx gives a list for ways that it has merged: its first counts."""
        first = pc.replace_substring_regex(self.text(key), r"""^\[\s*["']([^"']*)["'].*""", r"\1")
        return np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(first)), pa.array(wanted)).to_numpy())

    def is_set(self, key: str) -> Bools:
        """Whether the tag has any value but no."""
        return np.asarray(self.text(key).is_valid().to_numpy()) & ~self.is_in(key, _NO)

    def number(self, key: str) -> Ints:
        """The value as a level, or the first of a list of them. Anything else, such as a CAD layer's name, is 0."""
        return _first_number(self.text(key), r"^\s*\+?(?P<value>-?\d)(?:[.;,]|\s*$)")

    def flagged(self, *flags: str) -> Bools:
        """Whether Overture's `road_flags` has one of these, for any stretch of the segment."""
        found = pc.match_substring_regex(self._flags, "|".join(rf"\b{flag}\b" for flag in flags))
        return np.asarray(found.fill_null(False).to_numpy())

    @cached_property
    def _flags(self) -> pa.ChunkedArray:
        return self.field("road_flags")


def _is_road(tags: _Tags) -> Bools:
    other = np.any([tags.is_in(key, _NOT_ROADS) for key in ("highway", "fclass", "class", "subtype")], axis=0)
    other |= tags.flagged("is_abandoned", "is_under_construction")
    other |= np.any([tags.is_in(stage, _YES) for stage in ("abandoned", "proposed", "planned", "razed")], axis=0)
    # Only in OpenStreetMap's schema do these keys say what a line is. Elsewhere, `railway` may be a level crossing.
    keys = (*_LIFECYCLE_KEYS, *_OTHER_KEYS) if tags.has("highway") or tags.has("tags") else _LIFECYCLE_KEYS
    unclassed = ~tags.is_set("highway")
    if unclassed.any():
        other |= unclassed & (np.any([tags.is_set(key) for key in keys], axis=0) | tags.is_in("route", ("ferry",)))
    return np.asarray(~other)


def _level(tags: _Tags) -> Ints:
    level = _first_number(tags.field("level_rules"), r"""value["']?\s*:\s*(?P<value>-?[1-9]\d{0,3})""")
    for key in ("level", "layer"):
        stated = tags.number(key)
        level = np.where(stated != 0, stated, level)
    return level


def _classes(tags: _Tags, class_field: str | None) -> pa.ChunkedArray:
    if class_field is None:
        return pc.coalesce(*(tags.text(key) for key in ("highway", "fclass", "class", "rf_class")))
    if not tags.has(class_field):
        fields = ", ".join(tags.names) or "none"
        raise InputError(f"--class-field {class_field} is not a field of the map. Its fields are: {fields}.")
    return tags.text(class_field)


def _extracted(gathered: pa.ChunkedArray, key: str) -> pa.ChunkedArray:
    """The value of `key` in each text, which is JSON or GDAL's `"key"=>"value"`."""
    pattern = rf'(?:^|[,{{])\s*"{re.escape(key)}"\s*(?:=>|:)\s*"(?P<value>(?:[^"\\]|\\.)*)"'
    found = pc.struct_field(pc.extract_regex(gathered, pattern), "value")
    return pc.replace_substring_regex(found, r'\\(["\\])', r"\1")


def _first_number(texts: pa.ChunkedArray, pattern: str) -> Ints:
    found = pc.struct_field(pc.extract_regex(texts, pattern), "value")
    return np.asarray(found.cast(pa.int64()).fill_null(0).to_numpy())


def _objects(texts: pa.ChunkedArray) -> np.ndarray:
    return np.array(texts.to_pylist(), object)
