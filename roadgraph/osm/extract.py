"""An OpenStreetMap file, with the marks that an editor leaves in one and that Osmium does not read."""

import bz2
import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from xml.parsers import expat

import osmium

from tiler.locations import redacted

Position = tuple[float, float]
"""Longitude and latitude."""

_FORMATS = {".pbf": "pbf", ".osm": "osm", ".osm.gz": "osm.gz", ".osm.bz2": "osm.bz2"}
_OPENERS: dict[str, Any] = {"osm": open, "osm.gz": gzip.open, "osm.bz2": bz2.open}


def osm_format(location: str) -> str | None:
    """Osmium's name for the format that the location's extension names, or None if it is not OpenStreetMap's."""
    name = redacted(location).lower()
    return next((kind for suffix, kind in _FORMATS.items() if name.endswith(suffix)), None)


@dataclass(frozen=True)
class Extract:
    path: str
    """A local file."""
    format: str

    @property
    def file(self) -> osmium.io.File:
        return osmium.io.File(self.path, self.format)

    @property
    def has_new_objects(self) -> bool:
        """Whether an editor has saved objects that are not uploaded yet, and so have negative ids."""
        return any(number < 0 for _, number in self.actions)

    @cached_property
    def actions(self) -> dict[tuple[str, int], str]:
        """What an editor has done ("modify" or "delete") to each object, by its type's initial and its id."""
        found: dict[tuple[str, int], str] = {}

        def note(element: str, attributes: dict[str, str]) -> None:
            if element == "remark":
                raise ValueError("Overpass ended it with a remark, as it does when it gives up part of the way through")
            if element in ("node", "way", "relation") and ("action" in attributes or attributes["id"].startswith("-")):
                found[element[0], int(attributes["id"])] = attributes.get("action", "modify")

        if self.format in _OPENERS:
            parser = expat.ParserCreate()
            parser.StartElementHandler = note
            with _OPENERS[self.format](self.path, "rb") as file:
                parser.ParseFile(file)
        return found

    def objects(self, kinds: Any, *handlers: Any) -> Iterator[Any]:
        """The objects that pass the handlers and are not deleted. Each is valid only until the next is taken."""
        processor: Any = osmium.FileProcessor(self.file, kinds)
        if processor.header.has_multiple_object_versions:
            raise ValueError("it holds the history of its objects: take one moment of it with osmium time-filter")
        for handler in handlers:
            processor.with_filter(handler)
        for each in processor:
            if each.visible and self.actions.get((each.type_str(), each.id)) != "delete":
                yield each
