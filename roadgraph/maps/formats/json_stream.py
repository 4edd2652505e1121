"""The features of a GeoJSON file, one at a time, however large the file is."""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

_CHUNK = 2**20
# A sequence of features may have a record separator before each.
_SPACE = re.compile(r"[\s\x1e]*")


class NotGeoJsonError(ValueError):
    """The file is not strictly JSON, or is JSON of another kind."""


class FeatureStream:
    """Reads a FeatureCollection, or one feature after another. `members` gathers what stands beside the features."""

    def __init__(self, file: TextIO) -> None:
        self.members: dict[str, Any] = {}
        self._file = file
        self._text = ""
        self._position = 0
        self._is_sequence = False
        self._decoder = json.JSONDecoder(strict=False)

    def __iter__(self) -> Iterator[Any]:
        try:
            yield from self._documents()
        except NotGeoJsonError as error:
            # No other kind of JSON starts with a whole feature, so it is damaged.
            raise (ValueError(f"it is not valid GeoJSON ({error})") if self._is_sequence else error) from None

    def _documents(self) -> Iterator[Any]:
        while self._next_character():
            members: dict[str, Any] = {}
            for _ in self._items("{", "}"):
                name = str(self._value())
                self._expect(":")
                if name == "features":
                    yield from (self._value() for _ in self._items("[", "]"))
                else:
                    members[name] = self._value()
            if members.get("type") == "Feature":
                self._is_sequence = True
                yield members
            elif members.get("type") == "FeatureCollection":
                self.members |= members
            else:
                raise NotGeoJsonError("an object is neither a Feature nor a FeatureCollection")

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        """Stop before each item of an array or an object, for the caller to read it."""
        self._expect(opening)
        while self._next_character() != closing:
            yield
            if self._next_character() != closing:
                self._expect(",")
        self._expect(closing)

    def _value(self) -> Any:
        self._next_character()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if not self._read_more():
                    raise NotGeoJsonError(error.msg) from None
                continue
            # A number may go on in the next chunk.
            if self._text[end : end + 1] not in ("", ".", "e", "E") or not self._read_more():
                self._position = end
                return value

    def _expect(self, character: str) -> None:
        if self._next_character() != character:
            raise NotGeoJsonError(f"{character} is missing")
        self._position += 1

    def _next_character(self) -> str:
        """Skip white space, and return what follows it, which is nothing at the end of the file."""
        while True:
            if space := _SPACE.match(self._text, self._position):
                self._position = space.end()
            if self._position < len(self._text) or not self._read_more():
                return self._text[self._position : self._position + 1]

    def _read_more(self) -> bool:
        more = self._file.read(max(_CHUNK, len(self._text) - self._position))
        if more:
            self._text = self._text[self._position :] + more
            self._position = 0
        return bool(more)
