"""Drawing with Matplotlib."""

from collections.abc import Iterable
from typing import Any

import geopandas as gpd
import shapely

from roadfield.views.layers import change_layers
from roadgraph.maps.styles import UNUSABLE_COLOUR
from tiler.crs import metric_crs
from tiler.grid import Window

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
except ImportError:
    raise ImportError("Plots need Matplotlib. Install Roadfield with its notebook extra.") from None


def plot_changes(
    roads: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, unusable: gpd.GeoDataFrame, ax: Axes | None = None
) -> Axes:
    """Draw `roads` in grey under their `changes`, with the `unusable` ground shaded, and return the axes."""
    ax = titled_axes(ax, "Changes")
    ax.set_axis_off()
    drawn = roads if len(roads) else changes
    if not len(drawn):
        return ax
    crs = metric_crs(drawn.crs.to_wkt(), drawn.get_coordinates().mean().to_numpy())
    if len(roads):
        roads.to_crs(crs).plot(ax=ax, color="0.6", linewidth=0.8, label="roads")
    for layer in change_layers(changes):
        style = {"linewidth": 1.2, "linestyle": ":"} if layer.dotted else {"linewidth": 2}
        layer.rows.to_crs(crs).plot(ax=ax, color=layer.colour, label=layer.label, **style)
    if len(unusable):
        unusable.to_crs(crs).plot(ax=ax, color=UNUSABLE_COLOUR, alpha=0.25, zorder=0)
        # GeoPandas gives polygons no entry in a legend.
        ax.fill([], [], color=UNUSABLE_COLOUR, alpha=0.25, label="cloud or mask")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def titled_axes(ax: Axes | None, title: str) -> Axes:
    """Return `ax`, or the axes of a new figure, with this title."""
    ax = ax or pyplot.subplots()[1]
    ax.set_title(title)
    return ax


def draw_boxes(ax: Axes, windows: Iterable[Window], **style: Any) -> None:
    """Draw each window as a rectangle, in pixel coordinates."""
    ax.add_collection(PolyCollection([shapely.get_coordinates(window.box) for window in windows], **style))
