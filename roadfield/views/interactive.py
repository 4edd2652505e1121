"""Drawing on an interactive map, with Folium."""

from html import escape
from typing import Any

import geopandas as gpd

from roadfield.views.layers import change_layers
from roadgraph.maps.styles import UNUSABLE_COLOUR

try:
    import folium
except ImportError:
    raise ImportError("Interactive maps need Folium. Install Roadfield with its notebook extra.") from None

_TOOLTIP_FIELDS = ["id", "change", "confidence", "accept", "length_m", "reason", "name"]


def explore(
    roads: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, unusable: gpd.GeoDataFrame | None = None, **options: Any
) -> folium.Map:
    """Return a map of `roads`, their `changes` and the `unusable` ground. `options` go to `GeoDataFrame.explore`."""
    view: folium.Map = roads.geometry.dropna().explore(color="grey", name="roads", **options)
    if unusable is not None and len(unusable):
        unusable.geometry.explore(m=view, color=UNUSABLE_COLOUR, name="cloud or mask")
    for layer in change_layers(changes):
        tooltips = layer.rows[_TOOLTIP_FIELDS].astype(object).fillna("").map(_as_text)
        style = {"weight": 3, "dashArray": "2 6"} if layer.dotted else {"weight": 4}
        lines = gpd.GeoDataFrame(tooltips, geometry=layer.rows.geometry)
        lines.explore(m=view, color=layer.colour, name=layer.label, style_kwds=style)
    folium.LayerControl().add_to(view)
    return view


def _as_text(value: object) -> str:
    # Leaflet puts a tooltip's text into the page as HTML, and Folium passes the page through Jinja.
    return escape(str(value)).replace("{", "&#123;")
