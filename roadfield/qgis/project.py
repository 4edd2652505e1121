"""The QGIS project of a run. It is written as XML, so a run needs no QGIS."""

from collections.abc import Collection
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from cluster.runs.folder import MOSAIC, PREVIOUS, ROADS
from cluster.stages.earlier import Earlier
from cluster.stages.previews import Picture
from roadfield.qgis.imagery import OVERVIEW, linked_imagery, overview_file, overview_layer
from roadfield.qgis.layers import Layer, crs_element, probability_style
from roadgraph.maps.styles import QGIS_VERSION, style_elements
from tiler.scenes.scene import Scene

PROJECT = "roadfield.qgs"


def project_files(
    scene: Scene,
    overview: Picture,
    crs: str,
    stored: Collection[str],
    folder: str,
    has_map: bool,
    earlier: Earlier | None,
) -> dict[str, bytes]:
    """Return the files to put in the run's `folder`, by name.

    Args:
        scene: The imagery, to which the project links.
        overview: A picture of all of it. It becomes a second file if some of the imagery cannot be linked to.
        crs: The map's.
        stored: The layers of the run's `roads.gpkg`, if it has one.
        folder: The absolute path or the URL of the run's folder.
        has_map: Whether the run had an old map.
        earlier: The imagery of `--before`. It lies unticked over today's, so that its tick flips between them.
    """
    imagery, is_complete = linked_imagery(scene, folder)
    if earlier:
        shift = np.median(earlier.registration.shifts.reshape(-1, 2), axis=0)
        before = linked_imagery(earlier.scene, folder, "earlier imagery", shift)[0]
        imagery = [*(replace(layer, shown=False) for layer in before), *imagery]
    files = {}
    if not is_complete:
        files[OVERVIEW] = overview_file(overview, scene.grid)
        imagery.append(overview_layer(scene.grid))
    # The array's own folder, since QGIS would not resolve a relative path inside ZARR:"…":/probability.
    probability = Layer("probability", f"./{MOSAIC}/probability", "gdal", scene.grid.crs, probability_style(), False)
    project = _project([*_vector_layers(crs, stored, has_map), probability, *imagery], scene)
    return files | {PROJECT: tostring(project, "utf-8", xml_declaration=True)}


def _vector_layers(crs: str, stored: Collection[str], has_map: bool) -> list[Layer]:
    """Return the run's lines and polygons, the uppermost first."""

    def layer(title: str, file: str, name: str, shown: bool = True) -> Layer:
        style = style_elements(name)
        return Layer(title, f"./{file}|layername={name}", "ogr", crs, style, shown, read_only=name != "changes")

    if not stored:
        return []
    layers = [layer("changes", ROADS, "changes"), layer("updated map", ROADS, "roads", shown=not has_map)]
    if has_map:
        layers.append(layer("old map", PREVIOUS, "roads"))
    if "unusable" in stored:
        layers.append(layer("unusable imagery", ROADS, "unusable"))
    if "surfaces" in stored:
        layers.append(layer("surfaces", ROADS, "surfaces"))
    return layers


def _project(layers: list[Layer], scene: Scene) -> Element:
    """Return a project in the CRS of the working grid, which opens on the whole scene."""
    project = Element("qgis", version=QGIS_VERSION, projectname="Roadfield")
    SubElement(project, "title").text = "Roadfield"
    SubElement(project, "projectCrs").append(crs_element(scene.grid.crs))
    tree = SubElement(project, "layer-tree-group")
    project.append(_canvas(scene))
    definitions = SubElement(project, "projectlayers")
    for number, layer in enumerate(layers):
        # QGIS ignores an id of ten characters or fewer.
        layer_id = f"roadfield_layer_{number}"
        tree.append(layer.legend_entry(layer_id))
        definitions.append(layer.definition(layer_id))
    properties = SubElement(project, "properties")
    SubElement(SubElement(properties, "Paths"), "Absolute", type="bool").text = "false"
    # Without this, QGIS ignores the project's CRS.
    SubElement(SubElement(properties, "SpatialRefSys"), "ProjectionsEnabled", type="int").text = "1"
    indent(project)
    return project


def _canvas(scene: Scene) -> Element:
    grid = scene.grid
    canvas = Element("mapcanvas", name="theMapCanvas")
    SubElement(canvas, "units").text = "meters"
    extent = SubElement(canvas, "extent")
    bounds = {
        "xmin": grid.west,
        "ymin": grid.north - grid.height * grid.resolution,
        "xmax": grid.west + grid.width * grid.resolution,
        "ymax": grid.north,
    }
    for name, value in bounds.items():
        SubElement(extent, name).text = str(float(value))
    SubElement(canvas, "destinationsrs").append(crs_element(grid.crs))
    return canvas
