"""The geometry type of a layer, with its dimensions."""

import struct
from dataclasses import dataclass

import numpy as np
import shapely

from energies.arrays import Floats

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
ANY_KIND = "Unknown"
LINE_KINDS = {"LINESTRING": "LineString", "MULTILINESTRING": "MultiLineString"}
"""By the names that databases have for them."""
_WKB_LINE = 2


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
        return ANY_KIND if len(self.kinds) > 1 else next(iter(self.kinds), "LineString")

    @property
    def name(self) -> str:
        """In Pyogrio's words, though it has none for the dimensions of mixed kinds, such as "Unknown Z"."""
        if self.has_m:
            return f"Measured 3D {self.kind}" if self.has_z else f"Measured {self.kind}"
        return f"{self.kind} Z" if self.has_z else self.kind


def line_through(coordinates: Floats, has_z: bool, has_m: bool) -> shapely.LineString:
    """Return the line through rows of x, y, z and m. It is made as WKB, as Shapely's constructors take no m."""
    header = struct.pack("<BII", 1, _WKB_LINE + 1000 * has_z + 2000 * has_m, len(coordinates))
    with np.errstate(invalid="ignore"):
        return shapely.from_wkb(header + coordinates[:, [True, True, has_z, has_m]].astype("<f8").tobytes())
