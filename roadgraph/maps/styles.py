"""Default QGIS styles, in the table where QGIS itself keeps them."""

import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

_ROADS = [("road", "TRUE", "60,60,60,255", "solid")]
_CHANGES = [
    ("added", '"change" = \'added\' AND "accept"', "0,158,115,255", "solid"),
    ("removed", '"change" = \'removed\' AND "accept"', "213,94,0,255", "solid"),
    ("unverified", "\"change\" = 'unverified'", "230,159,0,255", "dash"),
    ("rejected", "ELSE", "150,150,150,255", "dot"),
]
_TABLE = """CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT, f_table_catalog TEXT, f_table_schema TEXT, f_table_name TEXT,
    f_geometry_column TEXT, styleName TEXT, styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT, ui TEXT, update_time DATETIME)"""
_STYLE = """INSERT INTO layer_styles
    (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, styleName, styleQML, useAsDefault)
    SELECT '', '', table_name, column_name, table_name, ?, 1 FROM gpkg_geometry_columns WHERE table_name = ?"""


def add_styles(geopackage: Path) -> None:
    with closing(sqlite3.connect(geopackage)) as database, database:
        database.execute(_TABLE)
        database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES ('layer_styles', 'attributes')")
        database.executemany(_STYLE, [(_qml(_ROADS, 0.3), "roads"), (_qml(_CHANGES, 0.8), "changes")])


def _qml(rules: list[tuple[str, str, str, str]], millimetres: float) -> str:
    add = ElementTree.SubElement
    root = ElementTree.Element("qgis", version="3.28", styleCategories="Symbology")
    renderer = add(root, "renderer-v2", type="RuleRenderer")
    listed = add(renderer, "rules", key="root")
    symbols = add(renderer, "symbols")
    for number, (label, condition, colour, dashes) in enumerate(rules):
        add(listed, "rule", key=label, label=label, filter=condition, symbol=str(number))
        layer = add(add(symbols, "symbol", name=str(number), type="line", alpha="1"), "layer", {"class": "SimpleLine"})
        options = add(layer, "Option", type="Map")
        for name, value in {"line_color": colour, "line_style": dashes, "line_width": str(millimetres)}.items():
            add(options, "Option", name=name, type="QString", value=value)
    return ElementTree.tostring(root, encoding="unicode")
