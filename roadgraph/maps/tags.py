"""What a map's attributes say that no image shows: what each line is, whether it should show, and what passes over it.

The schemas of OpenStreetMap, Geofabrik's Shapefiles, Overture Maps, the Census Bureau's TIGER and NENA are understood.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from energies.arrays import Bools, Floats, Ints
from energies.errors import InputError
from roadgraph.context import BUILDING, CONSTRUCTION, PATH, RAILWAY, TAXIWAY, WATER, WATERWAY
from roadgraph.maps.formats import values

ROAD = "road"
OTHER = "other"

_NO = ("", "no", "n", "false", "f", "0", "0.0", "none", "null", "nan", "<null>", "nein", "non", "nee", "nej", "nei")
_YES = ("yes", "y", "true", "t", "1", "1.0")
_MOTORWAYS = ("motorway", "motorway_link")
_PATHS = ("footway", "path", "steps", "cycleway", "bridleway", "corridor", "pedestrian", "sidewalk", "crosswalk")
_NOT_BUILT = ("proposed", "planned", "abandoned", "razed", "demolished", "removed", "dismantled")
_RAILS = ("rail", "railway", "light_rail", "subway", "tram", "monorail", "narrow_gauge", "funicular")
_RAILS_OUT_OF_USE = ("miniature", "miniature_railway", "disused", "preserved")
_WATERWAYS = ("river", "stream", "canal", "drain", "ditch")
_WATERS = ("water", "reservoir", "riverbank", "basin", "lake", "pond", "dock")
_AEROWAYS = ("taxiway", "taxilane", "runway")
_FACILITIES = ("ferry", "elevator", "ladder", "via_ferrata", "bus_stop", "rest_area", "services", "no")
_TRACKS = ("track", *(f"track_grade{grade}" for grade in range(1, 6)))
_AISLES = ("parking_aisle", "driveway", "drive-through", "emergency_access")
# A way with one of these keys and no `highway` is something else, or a road of the past or the future.
_OTHER_KEYS = ("railway", "waterway", "aerialway", "aeroway", "barrier", "man_made", "power", "natural", "boundary")
_LIFECYCLE_KEYS = tuple(f"{stage}:highway" for stage in (*_NOT_BUILT, "construction", "disused", "was"))
_SEASONAL_KEYS = ("seasonal", "ice_road", "winter_road", "ford", "tidal", "intermittent")
TAG_FIELDS = ("other_tags", "all_tags", "tags")
CLASS_FIELDS = ("highway", "fclass", "class", "MTFCC", "RoadClass")

# TIGER's MTFCC and NENA's RoadClass, in OpenStreetMap's words. Any other class of theirs is an ordinary street.
_AMERICAN = {
    "motorway": ("s1100",),
    "motorway_link": ("s1630", "ramp"),
    "track": ("s1500", "vehicular trail"),
    "service": ("s1730", "s1740", "s1750", "alley", "private"),
    "parking_aisle": ("s1780", "parking lot"),
    "winter_road": ("s1810",),
    "footway": ("s1710", "s1720", "walkway", "walkway/pedestrian trail", "stairway"),
    "path": ("s1820", "s1830", "trail", "bike path or trail", "bridle path"),
    "rail": ("r1011", "r1051", "r1052"),
    "stream": ("h3010", "h3013", "h3020"),
    "water": ("h2030", "h2040", "h2041", "h2051", "h2053"),
    "runway": ("k2459",),
    "ferry": ("l4165",),
}

# `RoadTags.slightness`. A road of no known class may be a lane as well as a street.
STREET, UNCLASSED, SERVICE_ROAD, AISLE, TRACK = 0.0, 0.25, 0.5, 0.75, 1.0


@dataclass(frozen=True)
class RoadTags:
    """Arrays with one entry for each feature."""

    kind: np.ndarray
    """`ROAD`, one of the kinds of `roadgraph.context`, or `OTHER`, such as a ferry or a road that is only planned."""
    covered: Bools
    """In a tunnel or under a roof, in whole or in part."""
    concealed: np.ndarray
    """Why no image need show it, in words for a reviewer, or empty."""
    bridge: Bools
    grade_separated: Bools
    """Takes no side roads: other roads pass over or under it, where they would meet an ordinary one."""
    level: Ints
    """0 on the ground, more above it, and less below. A bridge with no stated level is 1, and a tunnel is −1."""
    oneway: Ints
    """1 if traffic runs only with the line, −1 if only against it, and else 0."""
    slightness: Floats
    """How easily an image misses a road of its class, from `STREET` to `TRACK`."""
    reclassable: Bools
    """A path or a building site that another class would make a road."""
    planned_class: np.ndarray
    """The class that a road under construction is to have, or None."""
    classed_by: np.ndarray
    """The first of the `CLASS_FIELDS` that it has a value in."""
    road_class: np.ndarray
    """Text, or None."""
    name: np.ndarray
    """Text, or None."""

    @property
    def is_road(self) -> Bools:
        return np.asarray(self.kind == ROAD)


IN_A_TUNNEL = "in a tunnel or covered"
SEASONAL = "a ford, or there only in some seasons"
AN_OUTLINE = "the outline of an area"


def road_tags(attributes: pa.Table, class_field: str | None = None) -> RoadTags:
    """Read the tags of each row. `class_field` names the field of road classes, where it is not a usual one."""
    tags = _Tags(attributes)
    tunnel = tags.is_set("tunnel") | tags.flagged("is_tunnel")
    bridge = tags.is_set("bridge") | tags.flagged("is_bridge")
    level = _level(tags)
    # A road with a negative `layer` alone lies in the open, under a bridge. A negative `level` is a basement.
    covered = tunnel | tags.is_set("covered") | tags.flagged("is_covered", "is_indoor") | (tags.number("level") < 0)
    covered |= tags.is_in("location", ("underground", "indoor")) | tags.is_in("indoor", _YES)
    seasonal = np.any([tags.is_set(key) for key in _SEASONAL_KEYS], axis=0) | tags.is_in("surface", ("ice", "snow"))
    seasonal |= tags.is_class("winter_road", "ice_road", "ford")
    # Outside OpenStreetMap, a field `area` is a number or a district.
    outline = tags.is_in("area", ("yes",))
    classes = _classes(tags, class_field)
    return RoadTags(
        kind=_kinds(tags),
        covered=covered,
        concealed=np.select([covered, seasonal, outline], [IN_A_TUNNEL, SEASONAL, AN_OUTLINE], "").astype(object),
        bridge=bridge,
        grade_separated=tags.is_class(*_MOTORWAYS) | bridge | covered | (level != 0),
        level=np.where(level != 0, level, bridge.astype(int) - tunnel),
        oneway=_oneway(tags),
        slightness=_slightness(tags),
        reclassable=tags.is_class(*_PATHS, "construction") & ~covered & ~outline,
        planned_class=_objects(pc.if_else(tags.is_in("construction", (*_YES, *_NO)), None, tags.text("construction"))),
        classed_by=np.select([tags.is_set(key) for key in CLASS_FIELDS], CLASS_FIELDS, CLASS_FIELDS[0]).astype(object),
        road_class=_objects(classes),
        name=_objects(_names(tags)),
    )


class _Tags:
    """Values by key, from a field of that name in any case, or from one that gathers the remaining tags."""

    def __init__(self, attributes: pa.Table) -> None:
        self.names: list[str] = attributes.column_names
        self._table = attributes
        self._nothing = pa.chunked_array([pa.nulls(len(attributes), pa.string())])
        self._gathered = [self.field(name) for name in TAG_FIELDS if self.has(name)]
        self._words: dict[str, pa.ChunkedArray] = {}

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
        if key not in self._words:
            first = pc.replace_substring_regex(self.text(key), r"""^\[\s*["']([^"']*)["'].*""", r"\1")
            self._words[key] = pc.utf8_lower(pc.utf8_trim_whitespace(first))
        return np.asarray(pc.is_in(self._words[key], pa.array(wanted, pa.string())).to_numpy())

    def is_class(self, *classes: str) -> Bools:
        """Whether the line is of one of these classes of OpenStreetMap's, in any schema's words."""
        found = [self.is_in(key, classes) for key in ("highway", "fclass", "class", "subtype")]
        codes = tuple(code for name in classes for code in _AMERICAN.get(name, ()))
        # Only NENA means a limited-access highway by this word.
        if "motorway" in classes and (self.has("St_Name") or self.has("RCL_NGUID")):
            codes += ("primary",)
        found += [self.is_in(key, (*codes, *classes)) for key in ("MTFCC", "RoadClass")]
        return np.asarray(np.any(found, axis=0))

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

    def denies(self, heading: str) -> Bools:
        """Whether Overture's `access_restrictions` close the segment to traffic with this heading."""
        pattern = rf"""denied["'],[^}}]*heading["']?\s*:\s*["']{heading}"""
        found = pc.match_substring_regex(self.field("access_restrictions"), pattern)
        return np.asarray(found.fill_null(False).to_numpy())

    @cached_property
    def _flags(self) -> pa.ChunkedArray:
        return self.field("road_flags")


def _kinds(tags: _Tags) -> np.ndarray:
    # Only in OpenStreetMap's schema do these keys say what a line is. Elsewhere, `railway` may be a level crossing.
    is_osm = tags.has("highway") or any(map(tags.has, TAG_FIELDS))
    keyed = ~tags.is_set("highway") & is_osm
    gone = tags.is_class(*_NOT_BUILT) | tags.is_in("highway", ("disused",)) | tags.flagged("is_abandoned")
    gone |= np.any([tags.is_in(stage, _YES) for stage in ("abandoned", "proposed", "planned", "razed")], axis=0)
    other = tags.is_class(*_FACILITIES) | (keyed & tags.is_in("route", ("ferry",)))
    other |= keyed & np.any([tags.is_set(key) for key in _OTHER_KEYS], axis=0)
    other |= ~tags.is_set("highway") & np.any([tags.is_set(key) for key in _LIFECYCLE_KEYS], axis=0)
    # TIGER's edges hold boundaries and power lines too. The code of every road starts with S.
    other |= pc.match_substring_regex(tags.text("MTFCC"), r"^[A-RT-Z]\d{4}$").fill_null(False).to_numpy()
    rails = (*_RAILS, *_RAILS_OUT_OF_USE)
    water = np.any([tags.is_in(key, _WATERS) for key in ("natural", "landuse", "waterway")], axis=0)
    kinds = [
        (OTHER, gone),
        (CONSTRUCTION, tags.is_class("construction") | tags.flagged("is_under_construction")),
        (PATH, tags.is_class(*_PATHS, "platform") | (keyed & tags.is_in("railway", ("platform",)))),
        (RAILWAY, tags.is_class(*rails) | (keyed & tags.is_in("railway", rails))),
        (WATERWAY, tags.is_class(*_WATERWAYS) | (keyed & tags.is_in("waterway", _WATERWAYS))),
        (TAXIWAY, tags.is_class(*_AEROWAYS) | (keyed & tags.is_in("aeroway", _AEROWAYS))),
        (WATER, tags.is_class(*_WATERS) | (keyed & water)),
        (BUILDING, tags.is_class("building") | (keyed & tags.is_set("building"))),
        (OTHER, other),
    ]
    return np.select([chosen for _, chosen in kinds], [kind for kind, _ in kinds], ROAD).astype(object)


def _slightness(tags: _Tags) -> Floats:
    aisle = tags.is_class(*_AISLES) | tags.is_in("service", _AISLES) | tags.is_in("subclass", _AISLES)
    classed = np.any([tags.is_set(key) for key in CLASS_FIELDS], axis=0)
    classes = [tags.is_class(*_TRACKS), aisle, tags.is_class("service"), classed]
    return np.select(classes, [TRACK, AISLE, SERVICE_ROAD, STREET], UNCLASSED)


def _oneway(tags: _Tags) -> Ints:
    # Geofabrik writes F and T for the two directions, where others mean false and true.
    forward, backward = (("f",), ("t",)) if tags.has("fclass") else (("t",), ())
    implied = tags.is_in("junction", ("roundabout", "circular")) | tags.is_in("highway", ("motorway",))
    implied &= ~np.asarray(tags.text("oneway").is_valid().to_numpy())
    against = tags.is_in("oneway", ("-1", "-1.0", "reverse", "tf", *backward)) | tags.denies("forward")
    along = tags.is_in("oneway", (*_YES, "ft", *forward)) | implied | tags.denies("backward")
    return np.select([against, along], [-1, 1], 0)


def _names(tags: _Tags) -> pa.ChunkedArray:
    parts = [tags.text(f"St_{part}").fill_null("") for part in ("PreDir", "PreTyp", "Name", "PosTyp", "PosDir")]
    joined = pc.utf8_trim_whitespace(pc.replace_substring_regex(pc.binary_join_element_wise(*parts, " "), " +", " "))
    nena = pc.if_else(tags.text("St_Name").is_valid(), joined, None)
    return pc.coalesce(tags.text("name"), tags.member("names", "primary"), tags.text("FULLNAME"), nena)


def _level(tags: _Tags) -> Ints:
    level = _first_number(tags.field("level_rules"), r"""value["']?\s*:\s*(?P<value>-?[1-9]\d{0,3})""")
    for key in ("level", "layer"):
        stated = tags.number(key)
        level = np.where(stated != 0, stated, level)
    return level


def _classes(tags: _Tags, class_field: str | None) -> pa.ChunkedArray:
    if class_field is None:
        return pc.coalesce(*(tags.text(key) for key in (*CLASS_FIELDS, "rf_class")))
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
