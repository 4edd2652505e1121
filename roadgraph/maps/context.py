"""Reading the layers that `--context` names, and what an OpenStreetMap extract holds besides its roads."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from energies.errors import InputError
from roadgraph import context
from roadgraph.context import Context
from roadgraph.lines import single_parts
from roadgraph.maps.layer import attributes_of
from roadgraph.maps.source import MapLike, MapSource, open_map
from roadgraph.maps.tags import CLASS_FIELDS, ROAD, road_tags
from roadgraph.osm.read import read_context
from tiler.crs import LONGITUDE_LATITUDE

# What the name of a layer or a file says of rows whose own fields say nothing.
_NAMES = {
    context.BUILDING: "build|footprint|structure|roof|house",
    context.RAILWAY: "rail|(?<![a-z])tram",
    context.TAXIWAY: "taxiway|runway|aeroway|apron",
    context.WATER: "water|river|lake|canal|stream|hydro|pond",
    context.PATH: "path|trail|footway|cycle|sidewalk|walkway",
}
_KIND_FIELDS = ("building", "railway", "waterway", "aeroway", "natural", "landuse")


@dataclass(frozen=True)
class ContextSource:
    """The layers of one file, or one GeoDataFrame."""

    layers: tuple[MapSource, ...]

    @classmethod
    def open(cls, source: MapLike) -> "ContextSource":
        names = MapSource.of(source).layer_names()
        return cls(tuple(open_map(source, name) for name in names))

    @property
    def name(self) -> str:
        return self.layers[0].name

    def stamp(self) -> list[dict[str, Any]]:
        return [layer.stamp() for layer in self.layers]

    def batches(self) -> Iterator[tuple[Context, str]]:
        """Yield what it holds, a batch at a time, each with the CRS of its shapes."""
        has_shapes = False
        for layer in self.layers:
            for batch in _of_extract(layer) if layer.extract else _of_layer(layer):
                has_shapes |= bool(len(batch.shapes))
                yield batch, layer.crs
        if not has_shapes:
            raise InputError(
                f"{self.name} holds no building, water, path, railway or taxiway. Give --context a layer of such "
                "lines or polygons, or leave it out."
            )


def of_extract(source: MapSource) -> Iterator[tuple[Context, str]]:
    """Yield what a map that is an OpenStreetMap file knows besides the ways that are its rows."""
    if source.extract:
        yield from ((batch, LONGITUDE_LATITUDE) for batch in _of_extract(source))


def _of_extract(source: MapSource) -> Iterator[Context]:
    assert source.extract is not None
    with source.explained():
        for attributes, geometry in read_context(source.extract):
            tags = road_tags(attributes)
            yield _single(np.where(tags.covered, "", tags.kind), geometry, tags.level)


def _of_layer(layer: MapSource) -> Iterator[Context]:
    name = layer.layer or PurePosixPath(layer.name).name
    named = next((kind for kind, pattern in _NAMES.items() if re.search(pattern, name.lower())), None)
    has_warned = False
    for batch, geometry in layer.batches():
        attributes = attributes_of(batch)
        fields = {field.lower() for field in attributes.column_names}
        is_tagged = not fields.isdisjoint(map(str.lower, (*CLASS_FIELDS, *_KIND_FIELDS)))
        if "highway" not in fields and not fields.isdisjoint(_KIND_FIELDS):
            # The field `highway` is what tells OpenStreetMap's keys from another schema's.
            attributes = attributes.append_column("highway", pa.nulls(len(batch), pa.string()))
        tags = road_tags(attributes) if fields else None
        kinds = np.where(tags.covered, "", tags.kind) if tags else np.full(len(batch), ROAD, object)
        is_area = shapely.get_dimensions(geometry) == 2
        if named:
            kinds[kinds == ROAD] = named
        elif not is_tagged:
            kinds = np.where(is_area, context.BUILDING, context.PATH).astype(object)
            if not has_warned:
                _warn_of_guess(layer, name)
                has_warned = True
        yield _single(kinds, geometry, tags.level if tags else np.zeros(len(batch), int))


def _warn_of_guess(layer: MapSource, name: str) -> None:
    warnings.warn(
        f"Neither the name nor the fields of {name} in {layer.name} say what it holds, so its polygons are taken for "
        "buildings and its lines for paths. To say so, name the layer buildings, water, railways, taxiways or paths.",
        stacklevel=2,
    )


def _single(kinds: np.ndarray, geometry: np.ndarray, levels: np.ndarray) -> Context:
    """Return the lines and polygons that are of one of the kinds of context."""
    shapes, row = single_parts(geometry)
    shapes = shapely.force_2d(shapes)
    kinds = kinds.astype(object)[row]
    is_line = shapely.get_dimensions(shapes) == 1
    is_ring = is_line & shapely.is_closed(shapes) & (shapely.get_num_coordinates(shapes) > 3)
    # Drawing programs, and OpenStreetMap itself, keep an area as its outline.
    for outline in np.flatnonzero(is_ring & np.isin(kinds, context.AREAS)):
        shapes[outline] = shapely.Polygon(shapes[outline])
    is_line = shapely.get_dimensions(shapes) == 1
    kinds[is_line & (kinds == context.WATER)] = context.WATERWAY
    kinds[~is_line & (kinds == context.WATERWAY)] = context.WATER
    wanted = np.isin(kinds, context.KINDS) & (shapely.length(shapes) > 0) & ~(is_line & (kinds == context.BUILDING))
    return Context(kinds, shapes, levels[row])[wanted]
