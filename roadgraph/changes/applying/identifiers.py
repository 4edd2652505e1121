"""Ids for what is new: the keys and the unique ids of rows, and the ids of the nodes at which they end and meet."""

import re
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from energies.arrays import Floats
from roadgraph.changes.applying.following import Row, own_shares
from roadgraph.changes.applying.old_lines import Ground
from roadgraph.changes.applying.remade import Remade
from roadgraph.maps.fields import FieldRoles
from roadgraph.maps.formats import values

CONNECTORS = "connectors"
# Overture's rules for turning, each of which starts at one of the segment's connectors.
_TURNS = ("prohibited_transitions", "destinations")
_NAMESPACE = uuid.UUID("0b0f6a3e-5c1d-4c57-9d55-726f61646669")
_GUID = re.compile(r"(?i)[0-9a-f]{8}(-?)[0-9a-f]{4}\1[0-9a-f]{4}\1[0-9a-f]{4}\1[0-9a-f]{12}")
# NENA's two forms: RCL12@agency.us, and urn:emergency:uid:gis:RCL:12:agency.us.
_NGUID = re.compile(r"(urn:emergency:uid:gis:\w+:)[^:]+(:.+)|()[^@]+(@.+)")
# As a share of a segment's length.
_AT_A_VERTEX = 1e-6


class FreshValues:
    """Values that some fields of the map have never had, and that are written as theirs are."""

    def __init__(self, kind: pa.DataType, highest: int = 0) -> None:
        self._kind = kind
        self._highest = highest
        self._example: str | None = None
        self._taken: set[str] = set()

    def note(self, column: pa.ChunkedArray) -> None:
        """Take these values as used."""
        if not values.is_text(self._kind):
            self._highest = max(self._highest, int(pc.max(column).as_py() or 0) if self._is_number else 0)
            return
        texts = column.cast(pa.string()).drop_null()
        self._example = self._example or (texts[0].as_py() if len(texts) else None)
        numbers = texts.filter(pc.match_substring_regex(texts, r"^\d{1,18}$")).cast(pa.int64())
        self._highest = max(self._highest, pc.max(numbers).as_py() or 0)
        # The map may come from an earlier run, whose new roads have such ids.
        self._taken.update(texts.filter(pc.match_substring(texts, "rf-")).to_pylist())

    def next(self, name: str) -> Any:
        """Return the next number, or a text made from `name`, or None if the field's type has no room."""
        if not values.is_text(self._kind):
            is_full = pa.types.is_integer(self._kind) and self._highest >= np.iinfo(self._kind.to_pandas_dtype()).max
            if is_full or not self._is_number:
                return None
            self._highest += 1
            return self._highest
        while (text := self._text(name)) in self._taken:
            name += "+"
        self._taken.add(text)
        return text

    @property
    def _is_number(self) -> bool:
        return bool(
            pa.types.is_integer(self._kind) or pa.types.is_floating(self._kind) or pa.types.is_decimal(self._kind)
        )

    def _text(self, name: str) -> str:
        example = self._example or ""
        if example.isdecimal():
            self._highest += 1
            return str(self._highest)
        if guid := _GUID.fullmatch(example.strip("{}")):
            fresh = str(uuid.uuid5(_NAMESPACE, name)).replace("-", guid[1])
            return example.replace(guid[0], fresh.upper() if guid[0].isupper() else fresh)
        before, after = (
            (each for each in parts.groups() if each is not None) if (parts := _NGUID.fullmatch(example)) else ("", "")
        )
        return f"{before}rf-{name}{after}"


class Nodes:
    """The ids of the places at which roads end and meet, in a map that names them."""

    def __init__(self, roles: FieldRoles, fresh: Sequence[FreshValues], ground: Ground, junctions: Floats) -> None:
        """`fresh` gives new ids for each of the pairs of node fields. New roads meet others at the `junctions`."""
        self._pairs = list(zip(roles.nodes, fresh, strict=True))
        self._ground = ground
        self._junctions = set(map(self._place, junctions))
        self._ids: dict[tuple[str, tuple[int, ...]], Any] = {}

    def note(self, row: Row, rows: Iterable[Remade]) -> None:
        """Take note of where the nodes of a `row` of the old map are, on the rows that are left of it."""
        for remade in rows:
            points = shapely.get_coordinates(remade.geometry)
            for (pair, _), side in ((each, side) for each in self._pairs for side in (0, -1)):
                if remade.shares[side] == -side and row[pair[side]] is not None:
                    self._ids.setdefault((pair[0], self._place(points[side])), row[pair[side]])
            for connector, vertex, _ in self._connectors(row, remade):
                if vertex is not None:
                    self._ids.setdefault((CONNECTORS, self._place(points[vertex])), connector["connector_id"])

    def of(self, row: Row, remade: Remade) -> dict[str, Any]:
        """Return the values that name a row's nodes. `row` has its source's values."""
        points = shapely.get_coordinates(remade.geometry)
        named = {}
        for (pair, fresh), side in ((each, side) for each in self._pairs for side in (0, -1)):
            if not (remade.is_piece and remade.shares[side] == -side):
                if (key := (pair[0], self._place(points[side]))) not in self._ids:
                    self._ids[key] = fresh.next("node-{}-{}".format(*key[1]))
                named[pair[side]] = self._ids[key]
        if CONNECTORS not in row:
            return named

        kept = self._connectors(row, remade) if remade.is_piece else []
        connectors = [connector | {"at": share} for connector, _, share in kept]
        shares = own_shares(remade.geometry, self._ground)
        for vertex, point in enumerate(points):
            is_node = vertex in (0, len(points) - 1) or self._place(point) in self._junctions
            if is_node and all(vertex != each for _, each, _ in kept):
                fresh_id = str(uuid.uuid5(_NAMESPACE, str(self._place(point))))
                connector_id = self._ids.setdefault((CONNECTORS, self._place(point)), fresh_id)
                connectors.append({"connector_id": connector_id, "at": round(float(shares[vertex]), 9)})
        own = {each["connector_id"] for each in connectors}
        turns = {
            name: [rule for rule in row[name] if _first_connector(rule) in own] or None
            for name in _TURNS
            if row.get(name)
        }
        return named | turns | {CONNECTORS: sorted(connectors, key=lambda each: each["at"])}

    def _connectors(self, row: Row, remade: Remade) -> list[tuple[dict[str, Any], int | None, float]]:
        """Those of the source that lie on this piece, each with its vertex, if it is at one, and its new share."""
        found: list[tuple[dict[str, Any], int | None, float]] = []
        own = own_shares(remade.geometry, self._ground)
        # Overture measures on the ellipsoid, and rounds.
        slack = max(
            _AT_A_VERTEX, 0.5 * np.ptp(remade.shares) / self._ground.in_metres(np.array([remade.geometry]))[0].length
        )
        for connector in row.get(CONNECTORS) or ():
            vertex = int(np.abs(remade.shares - connector["at"]).argmin())
            if abs(remade.shares[vertex] - connector["at"]) <= slack:
                found.append((connector, vertex, round(float(own[vertex]), 9)))
            elif remade.shares[0] < connector["at"] < remade.shares[-1]:
                found.append((connector, None, round(float(np.interp(connector["at"], remade.shares, own)), 9)))
        return found

    def _place(self, point: Floats) -> tuple[int, ...]:
        """To the centimetre."""
        return tuple(np.rint(point * self._ground.scale * 100).astype(int).tolist())


def _first_connector(rule: Row) -> Any:
    return rule["sequence"][0]["connector_id"] if rule.get("sequence") else rule.get("from_connector_id")
