"""Which assets of a STAC item are its imagery and its cloud masks, and what the item says of their bands."""

import re
from dataclasses import replace
from typing import Any

import pystac
import shapely

from energies.errors import InputError
from tiler.locations import redacted, suffix_of
from tiler.remote.parallel import in_parallel
from tiler.scenes.archives import stac
from tiler.scenes.bands import COLOURS, natural_order, roles_of
from tiler.scenes.clouds.masks import as_mask
from tiler.scenes.reading.decoding import Flags
from tiler.scenes.source import COARSEST, RASTER_SUFFIXES, Source

_MASK_ROLES = {"cloud", "cloud-shadow"}
_OTHER_ROLES = {"thumbnail", "metadata", "data-mask", "snow-ice", "water-mask", "land-water", "saturation", "graphic"}
_MASK_KEY = re.compile(r"clouds?([-_ ]?shadows?)?([-_ ]?(mask|raster|prob\w*))*|mask")
_OTHER_KEY = re.compile(r"thumb|preview|browse|overview|quicklook|mask|^qa|udm|^(aot|wvp|snow|dem)\b")
# The products whose masks are known by their keys, as their items often do not describe them.
_KNOWN_MASKS = {
    "scl": Flags(values=(1, 3, 8, 9, 10)),  # Sentinel-2: defective, shadow, two kinds of cloud, cirrus
    "qa_pixel": Flags(bits=0b11110),  # Landsat: a cloud's fringe, cirrus, cloud, shadow
    "cloud-mask-raster": Flags(values=(2, 3)),  # Maxar: cloud and shadow, where 1 is clear
    "udm2": Flags(values=(0,)),  # Planet: the first band is 1 where it is clear
    "ortho_udm2": Flags(values=(0,)),
}
_UNUSABLE = re.compile(r"cloud|cirrus|haze|shadow")
_USABLE = re.compile(r"(?<![a-z])(no|not|non|free|clear|confidence)(?![a-z])")


def stac_sources(
    location: str,
    area: shapely.Geometry | None,
    crs: str | None,
    dem: str | None,
    wanted: tuple[str, ...],
    resolution: float,
) -> list[Source]:
    """Return the imagery of every item at `location`, the best item first, each with its cloud masks.

    `area` is in longitude and latitude. `wanted` names bands that the run needs, such as nir, and `resolution` is
    that of its grid.
    """
    items = sorted(stac.find_items(location, area), key=lambda item: stac.preference(item, bool(_masks(item))))
    if not (imaged := [item for item in items if _imagery(item, wanted)]):
        raise InputError(
            f"{redacted(location)} has no raster imagery among its assets ({', '.join(items[0].assets)}). "
            "Give the raster files."
        )
    opened = in_parallel(lambda item: _opened(item, crs, dem, wanted, resolution), imaged)
    return [each for sources in opened for each in sources]


def _opened(
    item: pystac.Item, crs: str | None, dem: str | None, wanted: tuple[str, ...], resolution: float
) -> list[Source]:
    def href(asset: pystac.Asset) -> str:
        return stac.resolved(asset.href, item.extra_fields[stac.BASE])

    masks = tuple(as_mask(Source.of(href(asset)), _flags(key, asset)) for key, asset in _masks(item).items())
    chosen = _imagery(item, wanted)
    name = f"{redacted(item.extra_fields[stac.BASE])} {item.collection_id} {item.id}"
    sources = []
    for key, asset in chosen.items():
        # STAC 1.1 lets an item say once what holds for all its assets. Its list of bands is of them all together.
        shared = {name: value for name, value in item.properties.items() if name != "bands" or len(chosen) == 1}
        bands = _bands(asset, shared)
        named = [number for number, band in enumerate(bands, 1) if _name(band) not in (None, "alpha")]
        source = Source.of(href(asset), crs or _crs(item, asset), dem, max(named, default=0))
        sources.append(replace(_described(source, bands, key if len(chosen) > 1 else None), acquisition=name))
    first, *others = _one_of_each_picture(sources, resolution)
    return [replace(first, masks=masks), *others]


def _one_of_each_picture(sources: list[Source], resolution: float) -> list[Source]:
    """Of files with the same colours and ground, return the coarsest that is fine enough, or else the finest."""

    def fitness(source: Source) -> tuple[bool, float]:
        size = max(source.pixel_metres)
        return (False, -size) if size <= COARSEST * resolution else (True, size)

    def is_same(first: Source, second: Source) -> bool:
        if len(first.band_names) < 3 or roles_of(first.band_names) != roles_of(second.band_names):
            return False
        ours, theirs = (source.footprint(first.crs) for source in (first, second))
        return bool((ours & theirs).area > 0.95 * (ours | theirs).area)

    best = [min((other for other in sources if other is each or is_same(each, other)), key=fitness) for each in sources]
    return list(dict.fromkeys(best))


def _imagery(item: pystac.Item, wanted: tuple[str, ...]) -> dict[str, pystac.Asset]:
    """Return the true-colour asset, or else one for each colour, or else all that hold imagery, by key."""
    masks = _masks(item)
    rasters = {key: item.assets[key] for key in sorted(item.assets, key=natural_order) if key not in masks}
    rasters = {key: asset for key, asset in rasters.items() if _is_raster(asset) and _is_imagery(key, asset)}
    colours = {key: _colours(key, asset) for key, asset in rasters.items()}
    visual = [key for key, asset in rasters.items() if key == "visual" or asset.has_role("visual")]
    # Some catalogues give the role to each of the three bands.
    whole = [key for key in visual if len(_bands(rasters[key])) != 1 and key not in COLOURS]
    for needed in [COLOURS, COLOURS[:3]] if "nir" in wanted else [COLOURS[:3]]:
        holding = [key for key in rasters if set(needed) <= set(colours[key])]
        if single := holding if "nir" in needed else whole + [key for key in rasters if key == "image"] + holding:
            return {single[0]: rasters[single[0]]}
        keys = [next((key for key in rasters if colours[key] == (colour,)), "") for colour in needed]
        if all(keys):
            return {key: rasters[key] for key in keys}
    data = {key: asset for key, asset in rasters.items() if "data" in (asset.roles or ["data"])}
    return data or rasters


def _masks(item: pystac.Item) -> dict[str, pystac.Asset]:
    return {
        key: asset
        for key, asset in item.assets.items()
        if _is_raster(asset)
        and (_MASK_ROLES & set(asset.roles or ()) or key.lower() in _KNOWN_MASKS or _MASK_KEY.fullmatch(key.lower()))
    }


def _is_raster(asset: pystac.Asset) -> bool:
    return (asset.media_type or "").startswith("image/") or suffix_of(asset.href) in RASTER_SUFFIXES


def _is_imagery(key: str, asset: pystac.Asset) -> bool:
    roles = set(asset.roles or ())
    if roles & _OTHER_ROLES:
        return False
    if "visual" in roles:
        # A small rendering for a browser is often called visual too, and has no place on the ground.
        return not (asset.media_type in ("image/png", "image/jpeg") and "overview" in roles)
    is_overview = "overview" in roles and "data" not in roles
    return not is_overview and not _OTHER_KEY.search(key.lower()) and not key.lower().startswith("scl")


def _bands(asset: pystac.Asset, of_item: dict[str, Any] | None = None) -> list[dict[str, Any]]:
    """Return what the asset says of each band, from the fields of STAC 1.0 and 1.1, without their prefixes."""
    inherited = ("bands", "nodata", "raster:scale", "raster:offset")
    fields = {name: value for name, value in (of_item or {}).items() if name in inherited} | asset.extra_fields
    lists = [fields.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
    shared = {
        name: fields[name] for name in ("nodata", "raster:scale", "raster:offset", "eo:common_name") if name in fields
    }
    bands = []
    for number in range(max(*map(len, lists), bool(shared))):
        parts = [shared, *(each[number] for each in lists if number < len(each) and isinstance(each[number], dict))]
        bands.append({name.rpartition(":")[2]: value for part in parts for name, value in part.items()})
    return bands


def _name(band: dict[str, Any]) -> str | None:
    return band.get("common_name") or band.get("name")


def _colours(key: str, asset: pystac.Asset) -> tuple[str, ...]:
    names = [_name(band) or "" for band in _bands(asset)]
    return roles_of(names if any(names) else [key])


def _crs(item: pystac.Item, asset: pystac.Asset) -> str | None:
    fields = item.properties | asset.extra_fields
    code = fields.get("proj:code") or (fields.get("proj:epsg") and f"EPSG:{fields['proj:epsg']}")
    return str(code) if code else None


def _described(source: Source, bands: list[dict[str, Any]], key: str | None) -> Source:
    """Return the source with the item's names, and with its nodata, scale and offset where the file has none."""
    old = source.decoding
    if old.palette:
        return source
    if len(bands) == 1 and len(old.indexes) > 1:
        bands = [{name: bands[0][name] for name in bands[0].keys() - {"name", "common_name"}}] * max(old.indexes)
    told = [bands[index - 1] if index <= len(bands) else {} for index in old.indexes]
    own_names = (key,) if key and len(told) == 1 else source.band_names
    nodata = tuple(
        float(band["nodata"]) if own is None and band.get("nodata") is not None else own
        for band, own in zip(told, old.nodata, strict=True)
    )
    new = replace(old, nodata=nodata)
    if set(old.scales) == {1} and not any(old.offsets):
        scales = tuple(float(band.get("scale") or 1) for band in told)
        new = replace(new, scales=scales, offsets=tuple(float(band.get("offset") or 0) for band in told))
    names = tuple(_name(band) or own for band, own in zip(told, own_names, strict=True))
    return replace(source, band_names=names, decoding=new)


def _flags(key: str, asset: pystac.Asset) -> Flags | None:
    """Return which values of a mask mean cloud, haze or shadow, if the item or the product tells."""
    described = [{name.rpartition(":")[2]: value for name, value in asset.extra_fields.items()}, *_bands(asset)[:1]]
    classes = [each for part in described for each in part.get("classes", [])]
    bitfields = [each for part in described for each in part.get("bitfields", []) if each.get("length") == 1]
    values = tuple(each["value"] for each in classes if _is_unusable(each))
    bits = sum({1 << each["offset"] for each in bitfields if _is_unusable(each)})
    return Flags(values, bits) if values or bits else _KNOWN_MASKS.get(key.lower())


def _is_unusable(entry: dict[str, Any]) -> bool:
    name = str(entry.get("name") or entry.get("description") or "").lower()
    return bool(_UNUSABLE.search(name) and not _USABLE.search(name))
