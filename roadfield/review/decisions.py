"""What a page may send, and what that does to a row of `changes`."""

import secrets
from typing import Annotated, Literal

import numpy as np
import shapely
from pydantic import BaseModel, Field, StrictBool, StrictInt

from energies.errors import InputError
from roadfield.review.layer import GEOMETRY, Row
from roadfield.review.lines import Placement
from roadgraph.changes.table import ADDED
from roadgraph.databases import geopackage

_Text = Annotated[str, Field(max_length=2000)]
_Line = Annotated[list[Annotated[float, Field(ge=-1e8, le=1e8)]], Field(min_length=4, max_length=200_000)]


class Fix(BaseModel, frozen=True):
    """A change as a reviewer has corrected it. What is not sent stays as it is."""

    lines: Annotated[list[_Line], Field(min_length=1)] | None = None
    """In the image, each as x, y, x, y and so on."""
    name: _Text | None = None
    rf_class: _Text | None = None
    crossing: Literal["level", "over", "under"] | None = None
    loose_ends: Literal["start", "end", "both"] | None = None

    def values(self, row: Row, placement: Placement, srs_id: int) -> Row:
        """Return the values that it gives a row."""
        values: Row = {name: (getattr(self, name) or "").strip() or None for name in self.model_fields_set - {"lines"}}
        if "crossing" in values:
            values["check_crossing"] = False
        if self.lines:
            if any(len(line) % 2 or not np.ptp(np.reshape(line, (-1, 2)), axis=0).any() for line in self.lines):
                raise InputError("A line needs two vertices that lie apart.")
            before = geopackage.shape_of(row.get(GEOMETRY))
            shape = placement.from_page(self.lines, before)
            if before is None or not np.array_equal(shapely.get_coordinates(shape), shapely.get_coordinates(before)):
                values |= {GEOMETRY: geopackage.blob_of(shape, srs_id), "length_m": placement.metres(shape)}
        return values


class Decision(BaseModel, frozen=True):
    """The new state of one change."""

    fid: StrictInt
    """Its row in the GeoPackage. The parts of a change that was split in a GIS have one id, but a row each."""
    id: str | None
    version: str | None = None
    """The id and the version that the row had when it was shown."""
    accept: StrictBool
    reviewed: StrictBool
    check_in_field: StrictBool = False
    note: _Text | None = None
    fix: Fix | None = None

    @property
    def action(self) -> str:
        """As the history says it."""
        if self.check_in_field:
            return "to check in the field"
        verdict = "reopened" if not self.reviewed else "accepted" if self.accept else "rejected"
        return f"fixed and {verdict}" if self.fix else verdict

    def values(self, reviewer: str) -> Row:
        """Return the values that it gives its row, but for those of its `fix`."""
        verdict = {"accept": self.accept and not self.check_in_field, "reviewed": self.reviewed or self.check_in_field}
        note = {"review_note": self.note or None} if "note" in self.model_fields_set else {}
        return (
            verdict
            | note
            | {"check_in_field": self.check_in_field, "reviewed_by": reviewer if verdict["reviewed"] else None}
        )


class Undo(BaseModel, frozen=True):
    entry: StrictInt
    """Of the history."""
    version: str


class Trial(BaseModel, frozen=True):
    """A fix that is not stored yet."""

    fid: StrictInt | None
    """None for a road that is being drawn."""
    fix: Fix
    reaching: Literal[0, -1] | None = None
    """An end that is to run on to the nearest road."""


def drawn_road(reviewer: str) -> Row:
    """Return the row of a road that a reviewer draws, still without its line."""
    name = secrets.token_hex(5)
    ticks = {"accept": True, "reviewed": True, "suggested": False, "reviewed_by": reviewer}
    return ticks | {"id": f"d-{name}", "group": f"g-{name}", "change": ADDED, "reason": "drawn in the review"}
