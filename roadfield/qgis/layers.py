"""A layer of a QGIS project, and the styles of its rasters, as XML."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

from pyproj import CRS

_PROBABILITY_COLOUR = "#ffe100"
_STRETCH = "StretchToMinimumMaximum"


@dataclass(frozen=True)
class Layer:
    title: str
    source: str
    """What the provider opens. A path that starts with ./ is relative to the project."""
    provider: str
    """ogr for features, or gdal for a raster."""
    crs: str
    style: Sequence[Element]
    shown: bool = True
    read_only: bool = False

    def legend_entry(self, layer_id: str) -> Element:
        return Element(
            "layer-tree-layer",
            id=layer_id,
            name=self.title,
            checked="Qt::Checked" if self.shown else "Qt::Unchecked",
            expanded=str(int(self.provider == "ogr" and not self.read_only)),
        )

    def definition(self, layer_id: str) -> Element:
        layer = Element("maplayer", type="vector" if self.provider == "ogr" else "raster")
        layer.set("readOnly", str(int(self.read_only)))
        texts = {"id": layer_id, "layername": self.title, "datasource": self.source, "provider": self.provider}
        for name, text in texts.items():
            SubElement(layer, name).text = text
        SubElement(layer, "srs").append(crs_element(self.crs))
        layer.extend(self.style)
        return layer


def crs_element(crs: str) -> Element:
    described = CRS(crs)
    element = Element("spatialrefsys")
    SubElement(element, "wkt").text = described.to_wkt()
    if authority := described.to_authority(min_confidence=100):
        SubElement(element, "authid").text = ":".join(authority)
    return element


def probability_style() -> list[Element]:
    """Return a style of one colour, whose opacity rises with the probability."""
    renderer = Element("rasterrenderer", type="singlebandpseudocolor", band="1", opacity="0.7")
    renderer.attrib |= {"classificationMin": "0", "classificationMax": "1"}
    ramp = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED")
    for value, alpha in (("0", "0"), ("1", "255")):
        SubElement(ramp, "item", value=value, label=value, color=_PROBABILITY_COLOUR, alpha=alpha)
    return [_pipe(renderer)]


def colour_style(bands: Sequence[int], is_bytes: bool) -> list[Element]:
    """Return a style that shows `bands`, counted from 1, as red, green and blue.

    Bytes are shown as they are. QGIS stretches any other type to the part of the image that is in view.
    """
    renderer = Element("rasterrenderer", type="multibandcolor", opacity="1")
    for colour, band in zip(("red", "green", "blue"), bands, strict=True):
        renderer.set(f"{colour}Band", str(band))
        if not is_bytes:
            SubElement(SubElement(renderer, f"{colour}ContrastEnhancement"), "algorithm").text = _STRETCH
    if not is_bytes:
        origin = SubElement(renderer, "minMaxOrigin")
        for name, text in {"limits": "CumulativeCut", "extent": "UpdatedCanvas", "statAccuracy": "Estimated"}.items():
            SubElement(origin, name).text = text
    return [_pipe(renderer)]


def _pipe(renderer: Element) -> Element:
    pipe = Element("pipe")
    pipe.append(renderer)
    return pipe
