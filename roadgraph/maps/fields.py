"""The fields of a map whose values depend on a road's geometry, and so must follow when it is cut or moved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from energies.errors import InputError
from roadgraph.maps.layer import KeyKind, Schema
from roadgraph.maps.tags import CLASS_FIELDS

USUAL_NAMES = {
    "left_from": ("LFROMADD", "LFROMHN", "FromAddr_L", "L_F_ADD", "FROMLEFT", "FRADDL"),
    "left_to": ("LTOADD", "LTOHN", "ToAddr_L", "L_T_ADD", "TOLEFT", "TOADDL"),
    "right_from": ("RFROMADD", "RFROMHN", "FromAddr_R", "R_F_ADD", "FROMRIGHT", "FRADDR"),
    "right_to": ("RTOADD", "RTOHN", "ToAddr_R", "R_T_ADD", "TORIGHT", "TOADDR"),
    "from_measure": ("FromMeasure", "FROM_MEASURE", "FMEAS", "FROM_MP", "BEG_MP", "BEGIN_MP", "BMP", "Begin_Point"),
    "to_measure": ("ToMeasure", "TO_MEASURE", "TMEAS", "TO_MP", "END_MP", "END_MP", "EMP", "End_Point"),
    "from_node": ("source", "u", "from_node", "FromNode", "start_node", "FNODE", "FNODE_", "F_NODE", "TNIDF"),
    "to_node": ("target", "v", "to_node", "ToNode", "end_node", "TNODE", "TNODE_", "T_NODE", "TNIDT"),
    "length": ("Shape_Length", "Shape_Leng", "Shape__Length", "length", "length_m", "length_km", "miles", "meters"),
    "unique": ("NGUID", "RCL_NGUID", "TLID", "GlobalID", "GUID", "UUID"),
}
"""For each role that `[fields]` can give a field, the names that TIGER, NENA, Esri and the usual routers give it."""
_PAIRS = {
    "left": ("left_from", "left_to"),
    "right": ("right_from", "right_to"),
    "measures": ("from_measure", "to_measure"),
    "nodes": ("from_node", "to_node"),
}
# They grow with a link's length, in a map that has nodes.
_COSTS = ("cost", "reverse_cost", "cost_s", "reverse_cost_s", "travel_time")

Pair = tuple[str, str]


@dataclass(frozen=True)
class OwnersRules:
    """What the user has said of how the map is to be edited."""

    fields: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By role, in place of the `USUAL_NAMES`."""
    class_field: str | None = None
    split: bool = False
    """Whether a road is split at a new junction, even if no field asks for it."""
    highest: Mapping[str, int] = field(default_factory=dict)
    """The highest id in some fields, where the map is only a part of its table."""
    reuses_own_fields: bool = False
    """Whether fields of the map that have the names of Roadfield's own are written to, as none can be added."""


@dataclass(frozen=True)
class FieldRoles:
    """The fields of one map, as it spells them. A pair is of a road's start and its end."""

    left: list[Pair]
    right: list[Pair]
    measures: list[Pair]
    nodes: list[Pair]
    lengths: list[str]
    unique: list[str]
    road_class: str | None
    splits: bool
    """Whether each row runs from one junction to the next, and must go on doing so."""

    @classmethod
    def of(cls, schema: Schema, rules: OwnersRules) -> "FieldRoles":
        """Raises InputError if the rules name a field that the map lacks, or half of a pair."""
        spelt = {name.lower(): name for name in reversed(schema.fields.names)}
        for role, names in rules.fields.items():
            if lacking := [name for name in names if name.lower() not in spelt]:
                fields = ", ".join(schema.fields.names) or "none"
                raise InputError(f"fields.{role} is {lacking[0]!r}, which the map lacks. Its fields are: {fields}.")
        named = USUAL_NAMES | dict(rules.fields)

        def present(names: Sequence[str]) -> list[str]:
            return list(dict.fromkeys(spelt[name.lower()] for name in names if name.lower() in spelt))

        pairs = {}
        for kind, roles in _PAIRS.items():
            starts, ends = (rules.fields.get(role) for role in roles)
            if (starts is None) != (ends is None) or len(starts or ()) != len(ends or ()):
                raise InputError(f"fields.{roles[0]} and fields.{roles[1]} go together. Name as many fields in each.")
            found = (present(pair) for pair in zip(named[roles[0]], named[roles[1]], strict=True))
            pairs[kind] = [(each[0], each[1]) for each in found if len(each) == 2]
        lengths = present([*named["length"], *(_COSTS if pairs["nodes"] and "length" not in rules.fields else ())])
        # Ways that are cut from one OpenStreetMap way all have its id.
        key = schema.key.fields if schema.key and schema.key.kind == KeyKind.FIELD else ()
        return cls(
            **pairs,
            lengths=[name for name in lengths if _is_number(schema.fields.field(name).type)],
            unique=present([*named["unique"], *(name for name in key if name.lower() != "osm_id")]),
            road_class=next(iter(present([rules.class_field] if rules.class_field else CLASS_FIELDS)), None),
            splits=rules.split or any(pairs[kind] for kind in ("left", "right", "nodes")),
        )


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))
