"""Ids for what is new: the keys and the unique ids of rows, and the ids of the nodes at which they end and meet."""

import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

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
from roadgraph.maps.layer import KeyKind, Layer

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
        self._step = 1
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

    def shared(self, number: int, count: int) -> "FreshValues":
        """Return one of `count` that never give the same number, as they take turns."""
        own = deepcopy(self)
        own._highest += number + 1 - count
        own._step = count
        return own

    def next(self, name: str) -> Any:
        """Return the next number, or a text made from `name`, or None if the field's type has no room."""
        if not values.is_text(self._kind):
            self._highest += self._step
            is_full = pa.types.is_integer(self._kind) and self._highest > np.iinfo(self._kind.to_pandas_dtype()).max
            return self._highest if self._is_number and not is_full else None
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
            self._highest += self._step
            return str(self._highest)
        if guid := _GUID.fullmatch(example.strip("{}")):
            fresh = str(uuid.uuid5(_NAMESPACE, name)).replace("-", guid[1])
            return example.replace(guid[0], fresh.upper() if guid[0].isupper() else fresh)
        before, after = (
            (each for each in parts.groups() if each is not None) if (parts := _NGUID.fullmatch(example)) else ("", "")
        )
        return f"{before}rf-{name}{after}"


class FreshIds(NamedTuple):
    """The sources of all new ids in one map."""

    unique: dict[str, FreshValues]
    """By field: the key, and the others in which no two rows are alike."""
    nodes: list[FreshValues]
    """For each pair of node fields."""

    @classmethod
    def of(cls, old: Layer, roles: FieldRoles, highest: Mapping[str, int]) -> "FreshIds":
        """Read the map for the values that it uses. `highest` are those of rows that it does not hold."""
        fields, key = old.schema.fields, old.schema.key
        if key and key.highest:
            highest = {**highest, **dict.fromkeys(key.fields, key.highest)}
        is_simple = key and key.kind != KeyKind.FIELD and len(key.fields) == 1
        keys = key.fields if key and is_simple and not fields.field(key.fields[0]).metadata else ()
        unique = dict.fromkeys([*keys, *roles.unique])
        groups = [*((name,) for name in unique), *roles.nodes]
        fresh = [FreshValues(fields.field(each[0]).type, max(highest.get(name, 0) for name in each)) for each in groups]
        for table in old.batches() if groups else ():
            for names, each in zip(groups, fresh, strict=True):
                for name in names:
                    each.note(table[name])
        return cls(dict(zip(unique, fresh, strict=False)), fresh[len(unique) :])

    def shared(self, number: int, count: int) -> "FreshIds":
        unique = {name: each.shared(number, count) for name, each in self.unique.items()}
        return FreshIds(unique, [each.shared(number, count) for each in self.nodes])


class Nodes:
    """The ids of the places at which roads end and meet, in a map that names them."""

    def __init__(self, roles: FieldRoles, fresh: Sequence[FreshValues], ground: Ground, junctions: Floats) -> None:
        """`fresh` gives new ids for each of the pairs of node fields. New roads meet others at the `junctions`."""
        self._pairs = list(zip(roles.nodes, fresh, strict=True))
        self._ground = ground
        self._junctions = set(map(self._place, junctions))
        self._ids: dict[tuple[str, tuple[int, ...]], Any] = {}

    def note(self, rows: Iterable[tuple[Row, Remade]]) -> None:
        """Take note of where the old map's nodes are on these rows, but for nodes that an earlier call has placed."""
        placed = {(field, node) for (field, _), node in self._ids.items()}
        for row, remade in rows:
            points = shapely.get_coordinates(remade.geometry)
            ends = [
                (pair[0], side, row[pair[side]])
                for pair, _ in self._pairs
                for side in (0, -1)
                if remade.shares[side] == -side
            ]
            connectors = [
                (CONNECTORS, vertex, each["connector_id"]) for each, vertex, _ in self._connectors(row, remade)
            ]
            for field, vertex, node in [*ends, *connectors]:
                if vertex is not None and node is not None and (field, node) not in placed:
                    self._ids.setdefault((field, self._place(points[vertex])), node)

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
