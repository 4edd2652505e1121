"""Saying in a map's own words that a road is a bridge, a tunnel, one-way or a roundabout.

Roadfield holds these as OpenStreetMap's tags. `roadgraph.maps.tags` reads them back.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from roadgraph.maps.formats import values
from roadgraph.maps.tags import TAG_FIELDS, road_tags

PLAIN_ROADS = {"highway": "road", "fclass": "unknown", "class": "unknown", "MTFCC": "S1400", "RoadClass": "Local"}
"""What each schema calls a road of which nothing more is known."""
_FLAGS = ("bridge", "tunnel", "oneway")
TAGS = (*_FLAGS, "layer", "junction", *TAG_FIELDS)
"""The fields, in lower case, in which a map may say these things."""


class Vocabulary:
    """The words of one map. It learns from `batches` of its rows how it says yes, which are read only if need be."""

    def __init__(self, fields: pa.Schema, batches: Iterable[pa.Table], own_words: dict[str, Any] | None = None) -> None:
        self._fields = {field.name.lower(): field for field in reversed(fields)}
        self._batches = batches
        self._own_words = own_words
        self._gathered = next((self._fields[name] for name in TAG_FIELDS if name in self._fields), None)

    @property
    def is_overture(self) -> bool:
        return "connectors" in self._fields or "road_flags" in self._fields

    @property
    def knows_levels(self) -> bool:
        """Whether a bridge is worth a row of its own."""
        return bool(self._gathered or self._fields.keys() & {"bridge", "tunnel", "layer", "road_flags", "level_rules"})

    def road_class(self, field: str, predicted: str | None) -> dict[str, Any]:
        """Return the values that give a new road its class."""
        plain = {name.lower(): word for name, word in PLAIN_ROADS.items() if name != "class" or self.is_overture}
        subtype = {self._fields["subtype"].name: "road"} if self.is_overture and "subtype" in self._fields else {}
        is_text = values.is_text(self._fields[field.lower()].type)
        return subtype | {field: predicted or (plain.get(field.lower()) if is_text else None)}

    def saying(self, tags: Mapping[str, str], row: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values, by field, that add these tags to a row. What the map has no field for is left unsaid."""
        if self.is_overture:
            return {name: value for name, value in _as_overture(tags).items() if name in self._fields}
        said = {}
        rest = {}
        for key, value in tags.items():
            field = self._fields.get(key)
            # In a drawing, a layer is a name.
            if field and (key != "layer" or not values.is_text(field.type) or "highway" in self._fields):
                said[field.name] = self._yes(key, field) if key in _FLAGS else value
            else:
                rest[key] = value
        if rest and self._gathered:
            said[self._gathered.name] = _with_tags(row.get(self._gathered.name), rest, self._gathered)
        return said

    def _yes(self, key: str, field: pa.Field) -> Any:
        if not values.is_text(field.type):
            return True if pa.types.is_boolean(field.type) else 1
        if "highway" in self._fields:
            return "yes"
        if "fclass" in self._fields:
            return "F" if key == "oneway" else "T"
        is_nena = not self._fields.keys().isdisjoint({"st_name", "rcl_nguid", "fromaddr_l"})
        return self.own_words().get(key, "FT" if key == "oneway" and is_nena else "yes")

    def own_words(self) -> dict[str, Any]:
        """Return the commonest way in which each text field says yes, unless the map is of a well-known kind."""
        if self._own_words is None:
            counts: dict[str, Counter[Any]] = {key: Counter() for key in _FLAGS if key in self._fields}
            for batch in self._batches if counts and self._fields.keys().isdisjoint({"highway", "fclass"}) else ():
                tags = road_tags(batch)
                chosen = {"bridge": tags.bridge, "tunnel": tags.covered, "oneway": tags.oneway > 0}
                for key, counter in counts.items():
                    counter.update(batch[self._fields[key].name].filter(chosen[key]).drop_null().to_pylist())
            self._own_words = {key: counter.most_common(1)[0][0] for key, counter in counts.items() if counter}
        return self._own_words


def as_hstore(tags: Mapping[str, str]) -> str | None:
    """Return the tags as GDAL writes those that have no field of their own."""

    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    return ",".join(f"{quoted(name)}=>{quoted(value)}" for name, value in tags.items()) or None


def _with_tags(gathered: Any, tags: dict[str, str], field: pa.Field) -> Any:
    if not values.is_text(field.type) or values.is_marked(field, values.JSON):
        return dict(gathered or {}) | tags
    if gathered and gathered.lstrip().startswith("{"):
        return values.to_json(json.loads(gathered) | tags)
    pairs = re.findall(r'"((?:[^"\\]|\\.)*)"\s*=>\s*"((?:[^"\\]|\\.)*)"', gathered or "")
    unquoted = {re.sub(r"\\(.)", r"\1", key): re.sub(r"\\(.)", r"\1", value) for key, value in pairs}
    return as_hstore(unquoted | tags)


def _as_overture(tags: Mapping[str, str]) -> dict[str, Any]:
    said: dict[str, Any] = {}
    if flags := [f"is_{key}" for key in ("bridge", "tunnel") if key in tags]:
        said["road_flags"] = [{"values": flags}]
    if "layer" in tags:
        said["level_rules"] = [{"value": int(tags["layer"])}]
    if "oneway" in tags:
        said["access_restrictions"] = [{"access_type": "denied", "when": {"heading": "backward"}}]
    return said
