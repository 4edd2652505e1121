"""Every figure, for the whole city and for each grid cell and district."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from energies.errors import InputError
from roadgraph.evaluation.apls import Routes, apls
from roadgraph.evaluation.areas import Ribbons
from roadgraph.evaluation.matching import Figures, Matched, buffer_figures, match
from roadgraph.lines import line_parts
from roadgraph.maps.read import RoadMap
from roadgraph.topology import distinct_rows
from tiler.crs import metric_crs, reprojected

BUFFER = 5.0
_MOST_CELLS = 100_000
_SOURCES_IN_A_ZONE = 100


@dataclass(frozen=True)
class Evaluation:
    figures: Figures
    """Of the whole city. A figure is None where there is nothing to measure it on."""
    zones: gpd.GeoDataFrame
    """The same for each zone, whose `kind` is cell or district."""

    def as_dict(self) -> dict[str, Any]:
        table = pd.DataFrame(self.zones.drop(columns="geometry")).astype(object)
        table = table.where(table.notna(), None)
        kinds = {f"{kind}s": rows.drop(columns="kind").to_dict("records") for kind, rows in table.groupby("kind")}
        return self.figures | kinds

    def _repr_html_(self) -> str:
        return str(pd.Series(self.figures, name="whole city").to_frame().to_html(na_rep="–"))


def evaluate_maps(
    maps: dict[str, RoadMap], buffer: float, road_width: float, cell: float | None, districts: RoadMap | None
) -> Evaluation:
    """`maps` has a truth and a proposal, and may have an old map."""
    for name, value in (("buffer", buffer), ("road-width", road_width), ("cell", 1 if cell is None else cell)):
        if not 0 < value < np.inf:
            raise InputError(f"--{name} is {value}, but must be a positive number of metres.")
    crs = metric_crs(maps["truth"].crs, np.median(shapely.get_coordinates(maps["truth"].geometry), axis=0))
    networks = {name: _lines(each, crs) for name, each in maps.items()}
    matched = match(networks, buffer)
    routes = {name: Routes.of(lines) for name, lines in networks.items()}
    zones = [*(_cells(matched, cell) if cell else []), *(_districts(districts, crs) if districts else [])]
    polygons = np.array([polygon for _, _, polygon in zones], object)
    by_area, zones_by_area = Ribbons(networks, road_width).figures(polygons)
    rows = [
        {"kind": kind, "name": name} | _rounded(figures | area)
        for (kind, name, _), figures, area in zip(
            zones, _zone_figures(polygons, matched, routes), zones_by_area, strict=True
        )
    ]
    whole = _rounded(_figures(matched, routes) | by_area)
    table = pd.DataFrame(rows, columns=["kind", "name", *whole]).astype(dict.fromkeys(whole, float))
    return Evaluation(whole, gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(polygons, crs=crs)))


def _lines(road_map: RoadMap, crs: str) -> np.ndarray:
    lines = road_map.lines(crs)
    if not np.isfinite(shapely.get_coordinates(lines)).all():
        raise InputError(f"{road_map.name} lies too far from the truth to be projected with it. Check its CRS.")
    return lines


def _figures(matched: dict[str, Matched], routes: dict[str, Routes], most_sources: int | None = None) -> Figures:
    figures = buffer_figures(matched)
    after = figures["apls"] = apls(routes["truth"], routes["proposal"], most_sources)
    if "old" in routes:
        before = figures["apls_old"] = apls(routes["truth"], routes["old"], most_sources)
        improvable = after is not None and before is not None and before < 1 - 1e-6
        figures["apls_gain"] = (after - before) / (1 - before) if improvable else None  # type: ignore[operator]
    return figures | {f"{name}_km": float(each.metres.sum() / 1000) for name, each in matched.items()}


def _zone_figures(polygons: np.ndarray, matched: dict[str, Matched], routes: dict[str, Routes]) -> list[Figures]:
    """Matches may cross a zone's edge. Routes may not: a zone's APLS is that of the networks cut to it."""
    if not len(polygons):
        return []
    points = {name: KDTree(each.points, balanced_tree=False, compact_nodes=False) for name, each in matched.items()}
    edges = {name: shapely.STRtree(each.edges) for name, each in routes.items()}
    found = []
    for polygon in polygons:
        low, high = np.reshape(polygon.bounds, (2, 2))
        own = {}
        cut = {}
        for name, each in matched.items():
            nearby = np.array(points[name].query_ball_point((low + high) / 2, (high - low).max() / 2, p=np.inf), int)
            # A hair to the north-east, so that a road along a shared edge counts in one zone only.
            own[name] = each.select(nearby[shapely.contains_xy(polygon, each.points[nearby] + 1e-6)])
            crossing = routes[name].edges[edges[name].query(polygon, "intersects")]
            outside = ~shapely.covers(polygon, crossing)
            crossing[outside] = shapely.intersection(crossing[outside], polygon)
            cut[name] = Routes.of(line_parts(crossing)[0])
        found.append(_figures(own, cut, _SOURCES_IN_A_ZONE))
    return found


def _cells(matched: dict[str, Matched], size: float) -> list[tuple[str, str, shapely.Polygon]]:
    cells = np.floor((np.concatenate([each.points[::10] for each in matched.values()]) + 1e-6) / size)
    corners = cells[distinct_rows(cells)[0]] * size
    if len(corners) > _MOST_CELLS:
        raise InputError(f"--cell {size:g} makes {len(corners):,} cells, more than {_MOST_CELLS:,}. Give a larger one.")
    return [("cell", f"E{x:.0f} N{y:.0f}", shapely.box(x, y, x + size, y + size)) for x, y in corners]


def _districts(districts: RoadMap, crs: str) -> list[tuple[str, str, shapely.Geometry]]:
    """Named by a column called name, or else by the first column of text."""
    frame = districts.frame[shapely.get_dimensions(districts.geometry) == 2]
    if not len(frame := frame[~frame.is_empty]):
        raise InputError(f"{districts.name} holds no polygons. Give --districts a polygon layer.")
    columns = [column for column in frame if str(column).lower() == "name"] or list(
        frame.select_dtypes(["str", "string"])
    )
    names = frame[columns[0]] if columns else frame.index + 1
    polygons = shapely.make_valid(reprojected(frame.geometry.to_numpy(), districts.crs, crs))
    return [("district", str(name), polygon) for name, polygon in zip(names, polygons, strict=True)]


def _rounded(figures: Figures) -> Figures:
    return {name: None if value is None else round(value, 4) for name, value in figures.items()}
