"""The geometry type of a layer, with its dimensions."""

from dataclasses import dataclass

import numpy as np
import shapely

_NAMES = (
    "Point",
    "LineString",
    "LineString",
    "Polygon",
    "MultiPoint",
    "MultiLineString",
    "MultiPolygon",
    "GeometryCollection",
)
_ANY = "Unknown"


@dataclass(frozen=True)
class GeometryType:
    kinds: frozenset[str] = frozenset()
    """Such as "LineString". A layer with several, or with "Unknown", takes any kind."""
    has_z: bool = False
    has_m: bool = False

    @classmethod
    def of(cls, geometry: np.ndarray) -> "GeometryType":
        ids = np.unique(shapely.get_type_id(geometry))
        kinds = frozenset(_NAMES[each] for each in ids[ids >= 0])
        return cls(kinds, bool(shapely.has_z(geometry).any()), bool(shapely.has_m(geometry).any()))

    @classmethod
    def named(cls, name: str) -> "GeometryType":
        """From a name of Pyogrio's, such as "LineString Z" or "Measured 3D MultiLineString"."""
        words = name.split()
        kinds = frozenset(words) - {"Measured", "3D", "Z"}
        return cls(kinds, has_z="Z" in words or "3D" in words, has_m="Measured" in words)

    def __or__(self, other: "GeometryType") -> "GeometryType":
        return GeometryType(self.kinds | other.kinds, self.has_z or other.has_z, self.has_m or other.has_m)

    @property
    def kind(self) -> str:
        """The one kind that the layer holds, or "Unknown". A layer with no geometry yet is one of lines."""
        return _ANY if len(self.kinds) > 1 else next(iter(self.kinds), "LineString")

    @property
    def name(self) -> str:
        """In Pyogrio's words. It has none for the dimensions of a layer of mixed kinds."""
        if self.kind == _ANY:
            return _ANY
        if self.has_m:
            return f"Measured 3D {self.kind}" if self.has_z else f"Measured {self.kind}"
        return f"{self.kind} Z" if self.has_z else self.kind
