"""The colours of changes, and the QGIS styles that show them, in the table where QGIS itself keeps them."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from roadgraph.changes.table import (
    ADDED,
    CROSSINGS,
    DECIDABLE,
    MOVED,
    OVER,
    REBUILT,
    RECLASSED,
    REMOVED,
    UNDER,
    UNVERIFIED,
)

COLOURS = {
    ADDED: "#009e73",
    REMOVED: "#d55e00",
    MOVED: "#cc79a7",
    RECLASSED: "#0072b2",
    REBUILT: "#f0e442",
    UNVERIFIED: "#e69f00",
}
"""By kind of change. They are Okabe and Ito's, which stay apart for colour-blind readers."""
UNUSABLE_COLOUR = "#8c6bff"

QGIS_VERSION = "3.22.0"
"""The oldest QGIS whose files these are. A newer one reads them as they are."""


class _Rule(NamedTuple):
    """One entry of a layer's legend."""

    label: str
    condition: str
    """A QGIS expression."""
    colour: str
    millimetres: float = 0.8
    dashes: str = "solid"
    geometry: str | None = None
    """An expression for the line to draw, in place of the feature's own."""
    fill: str | None = None
    """The pattern inside a polygon."""


_OLD_COURSE = 'geom_from_wkt("old_wkt")'
_SPANS = 'geom_from_wkt("span_wkt")'
_TICKED = 'coalesce("accept", false)'
_RULES = {
    "roads": [_Rule("road", "TRUE", "#56b4e9", 0.3)],
    "unusable": [_Rule("cloud or mask", "TRUE", UNUSABLE_COLOUR, 0.3, fill="b_diagonal")],
    "surfaces": [_Rule("surface", "TRUE", "#56b4e9", 0.2, fill="dense5")],
    "changes": [
        *(_Rule(kind, f"\"change\" = '{kind}' AND {_TICKED}", COLOURS[kind]) for kind in DECIDABLE),
        _Rule("before the move", f"\"change\" = '{MOVED}'", COLOURS[MOVED], 0.4, "dash", _OLD_COURSE),
        _Rule("replaced", f"\"change\" = '{REBUILT}'", COLOURS[REBUILT], 0.4, "dash", _OLD_COURSE),
        _Rule("bridge or tunnel", f"\"crossing\" IN ('{OVER}', '{UNDER}')", "#222222", 0.3, geometry=_SPANS),
        _Rule(UNVERIFIED, f"\"change\" = '{UNVERIFIED}'", COLOURS[UNVERIFIED], dashes="dash"),
        _Rule("not accepted", f"\"change\" <> '{UNVERIFIED}' AND NOT {_TICKED}", "#f0f0f0", dashes="dot"),
    ],
}
# How a menu of QGIS spells null.
_NULL = "{2839923C-8B7D-419E-B84B-CA2FE9B80EC7}"
_TICK_BOXES = ("accept", "reviewed", "suggested", "check_crossing")
_READ_ONLY = (
    *("id", "confidence", "suggested", "feature", "edges", "needs", "group", "detour_m", "old_wkt", "form"),
    "ground_changed",
)
_FORM = (
    "accept",
    "reviewed",
    "change",
    "confidence",
    "reason",
    "ground_changed",
    "name",
    "rf_class",
    "crossing",
    "check_crossing",
    "width_m",
    "length_m",
    "id",
)

_TABLE = """CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT, f_table_catalog TEXT, f_table_schema TEXT, f_table_name TEXT,
    f_geometry_column TEXT, styleName TEXT, styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT, ui TEXT, update_time DATETIME)"""
_STYLE = """INSERT INTO layer_styles
    (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, styleQML, useAsDefault)
    SELECT '', '', table_name, column_name, table_name, ?, 1 FROM gpkg_geometry_columns WHERE table_name = ?"""


def add_styles(geopackage: Path) -> None:
    """Store the default style of each layer of a run in `geopackage`."""
    try:
        with closing(sqlite3.connect(geopackage)) as database, database:
            database.execute(_TABLE)
            database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES ('layer_styles', 'attributes')")
            for layer in _RULES:
                style = Element("qgis", version=QGIS_VERSION, styleCategories="Symbology|Fields|Forms")
                style.extend(style_elements(layer))
                database.execute(_STYLE, (tostring(style, encoding="unicode"), layer))
    except sqlite3.OperationalError as error:
        raise OSError(f"{geopackage} cannot be written: {error}. Free some space, and run the same command.") from None


def style_elements(layer: str) -> list[Element]:
    """Return the XML that styles a layer of `roads.gpkg`, as both a QML file and a project hold it."""
    renderer = Element("renderer-v2", type="RuleRenderer")
    rules = SubElement(renderer, "rules", key="root")
    symbols = SubElement(renderer, "symbols")
    for number, rule in enumerate(_RULES[layer]):
        SubElement(rules, "rule", key=rule.label, label=rule.label, filter=rule.condition, symbol=str(number))
        symbols.append(_symbol(str(number), rule))
    return [renderer, *_review_form()] if layer == "changes" else [renderer]


def _symbol(name: str, rule: _Rule) -> Element:
    symbol = Element("symbol", name=name, type="fill" if rule.fill else "line", alpha="1")
    red, green, blue = bytes.fromhex(rule.colour.removeprefix("#"))
    colour = f"{red},{green},{blue},255"
    width = str(rule.millimetres)
    if rule.fill:
        area = SubElement(symbol, "layer", {"class": "SimpleFill"})
        area.append(_options(color=colour, style=rule.fill, outline_color=colour, outline_width=width))
    elif rule.geometry:
        generator = SubElement(symbol, "layer", {"class": "GeometryGenerator"})
        generator.append(_options(SymbolType="Line", geometryModifier=rule.geometry))
        generator.append(_symbol(f"@{name}@0", rule._replace(geometry=None)))
    else:
        line = SubElement(symbol, "layer", {"class": "SimpleLine"})
        line.append(_options(line_color=colour, line_style=rule.dashes, line_width=width))
    return symbol


def _review_form() -> list[Element]:
    """Return a form that opens with a tick box for `accept`, and that guards the fields which tie changes together."""
    widgets = Element("fieldConfiguration")
    for name in _TICK_BOXES:
        widget = SubElement(SubElement(widgets, "field", name=name), "editWidget", type="CheckBox")
        SubElement(widget, "config").append(_options(CheckedState="", UncheckedState=""))
    menu = SubElement(SubElement(widgets, "field", name="crossing"), "editWidget", type="ValueMap")
    choices = _options(none=_NULL, **{each: each for each in CROSSINGS})
    choices.set("name", "map")
    SubElement(SubElement(menu, "config"), "Option", type="Map").append(choices)
    editable = Element("editable")
    for name in _READ_ONLY:
        SubElement(editable, "field", name=name, editable="0")
    form = Element("attributeEditorForm")
    for name in _FORM:
        SubElement(form, "attributeEditorField", name=name, showLabel="1")
    layout = Element("editorlayout")
    layout.text = "tablayout"
    title = Element("previewExpression")
    title.text = """concat("change", ' ', round("length_m"), ' m ', "name")"""
    return [widgets, editable, layout, form, title]


def _options(**values: str) -> Element:
    options = Element("Option", type="Map")
    for name, value in values.items():
        SubElement(options, "Option", name=name, type="QString", value=value)
    return options
