"""A result on an interactive map."""

from html import escape
from typing import Any

import geopandas as gpd

from roadfield.plots import COLOURS

_SHOWN = ["id", "change", "confidence", "length_m", "reason", "name"]


def explore(roads: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, **options: Any) -> Any:
    import folium

    view = roads.geometry.dropna().explore(color="grey", name="roads", **options)
    for kind, rows in changes.groupby("change"):
        # Leaflet puts a tooltip's text into the page as HTML, and Folium passes the page through Jinja.
        text = rows[_SHOWN].astype(object).fillna("").map(lambda value: escape(str(value)).replace("{", "&#123;"))
        gpd.GeoDataFrame(text, geometry=rows.geometry).explore(
            m=view, color=COLOURS[kind], name=kind, style_kwds={"weight": 4}
        )
    folium.LayerControl().add_to(view)
    return view
