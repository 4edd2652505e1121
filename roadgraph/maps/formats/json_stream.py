"""The features of a GeoJSON file, one at a time, however large the file is."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import ijson

# A sequence of features may have this before each.
_RECORD_SEPARATOR = "\x1e"
_CONTENT = re.compile(rf"[^\s{_RECORD_SEPARATOR}]")


class NotGeoJsonError(ValueError):
    """The file is not JSON, or is JSON of another kind."""


class FeatureStream:
    """A FeatureCollection, or one feature after another. It can be read many times."""

    def __init__(self, path: str) -> None:
        self._path = path
        types = self._types(are_several=False)
        self._is_collection = types == {"FeatureCollection"}
        self._is_strict = types is not None or self._types(are_several=True) is not None

    def __iter__(self) -> Iterator[Any]:
        is_empty = True
        for feature in self._values("features.item") if self._is_collection else ():
            is_empty = False
            yield feature
        # ijson also finds no item in what is no list, so an empty collection is checked as any other document is.
        if is_empty:
            yield from _features_of(self._documents())

    @property
    def crs(self) -> Any:
        """The member of that name, which the older specification has, or None."""
        if self._is_collection:
            return next(self._values("crs"), None)
        collections = (each for each in self._documents() if each.get("type") == "FeatureCollection")
        return next((each["crs"] for each in collections if "crs" in each), None)

    def _types(self, are_several: bool) -> set[str] | None:
        """Return those of the documents, or None if the file is not strict JSON of one document, or of several."""
        try:
            return {str(each) for each in self._values("type", are_several)}
        except ijson.JSONError:
            return None

    def _documents(self) -> Iterator[Any]:
        return self._values("") if self._is_strict else self._lenient_documents()

    def _values(self, place: str, are_several: bool = True) -> Iterator[Any]:
        with self._open() as file:
            yield from ijson.items(_Utf8(file), place, multiple_values=are_several, use_float=True)

    def _lenient_documents(self) -> Iterator[Any]:
        """Many programs write NaN, or a line break within a text. ijson refuses those, so such a file is read whole."""
        with self._open() as file:
            text = file.read()
        decoder = json.JSONDecoder(strict=False)
        end = 0
        while content := _CONTENT.search(text, end):
            try:
                document, end = decoder.raw_decode(text, content.start())
            except json.JSONDecodeError as error:
                raise NotGeoJsonError(error.msg) from None
            yield document

    def _open(self) -> TextIO:
        # Windows PowerShell saves text as UTF-16.
        with open(self._path, "rb") as start:
            return open(self._path, encoding=json.detect_encoding(start.read(4)))


@dataclass(frozen=True)
class _Utf8:
    """A text file as the bytes that ijson takes."""

    file: TextIO

    def read(self, size: int) -> bytes:
        return self.file.read(size).replace(_RECORD_SEPARATOR, "\n").encode()


def _features_of(documents: Iterable[Any]) -> Iterator[Any]:
    is_sequence = False
    try:
        for document in documents:
            kind = document.get("type") if isinstance(document, dict) else None
            if kind == "Feature":
                is_sequence = True
                yield document
            elif kind == "FeatureCollection" and isinstance(features := document.get("features", []), list):
                yield from features
            else:
                raise NotGeoJsonError("an object is neither a Feature nor a FeatureCollection")
    except NotGeoJsonError as error:
        # No other kind of JSON starts with a whole feature, so it is damaged.
        raise (ValueError(f"it is not valid GeoJSON ({error})") if is_sequence else error) from None
