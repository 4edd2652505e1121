"""The options that several commands share. None has a default here: that would override `--config`."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _option(name: str, metavar: str, text: str, default: str, **extra: Any) -> Callable[[Any], Any]:
    return click.option(name, metavar=metavar, help=f"{text}  [default: {default}]", **extra)


def _none_if_empty(context: click.Context, parameter: click.Parameter, values: tuple[Any, ...]) -> Any:
    return values or None


def _rasters(name: str, metavar: str, text: str) -> Callable[[Any], Any]:
    return _option(name, metavar, f"{text} May be repeated.", "none", multiple=True, callback=_none_if_empty)


scenes = click.argument("scenes", metavar="SCENE...", nargs=-1, required=True)
overwrite = click.option(
    "--overwrite", is_flag=True, default=None, help="Replace Roadfield's own earlier output.  [default: off]"
)
exist_ok = click.option(
    "--exist-ok", is_flag=True, default=None, help="Succeed at once if this very run is finished.  [default: off]"
)
partitioned = click.option(
    "--partitioned/--no-partitioned",
    default=None,
    help="Let all workers write the layers, as GeoParquet, in place of roads.gpkg.  [default: off]",
)
area = _option(
    "--aoi", "AREA", "A polygon file, or west,south,east,north in degrees or in the working grid's CRS.", "everything"
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.  [default: a table]")
quiet = click.option("--quiet", is_flag=True, help="Show no progress.  [default: off]")


def old_map(required: bool) -> Callable[[Command], Command]:
    return _together(
        click.option(
            "--map",
            metavar="FILE",
            required=required,
            help="The outdated road map, in any CRS: a file, a URL or postgresql://…."
            + "  [default: none]" * (not required),
        ),
        _option("--layer", "NAME", "The map's layer.", "its only one"),
        _option("--where", "SQL", "Use only the features of the map that match.", "all"),
        _option("--max-offset", "METRES", "How far image and map may disagree; 0 trusts both.", "20", type=float),
    )


learning = _together(
    _option(
        "--likelihood",
        "NAME",
        "What tells road from background: network, mixture, multiscale, gaussian, boosted, ndvi or ndwi.",
        "network",
    ),
    _option("--start-from", "MODEL", "A model saved by fit, to go on learning from.", "the one Roadfield ships"),
    _option(
        "--steps", "N", "The most training steps of each network.", "by the length of the map, up to 600", type=int
    ),
    _option("--seed", "N", "Seed of all that is random.", "0", type=int),
)

solving = _together(
    _option(
        "--method", "NAME", "phase-field, contour, threshold, coarse-to-fine, directed, crf or snakes.", "phase-field"
    ),
    _option("--model", "FILE", "A model saved by fit, or your own as an .onnx file.", "fit one now"),
    _rasters("--probability", "RASTER", "Another tool's road probability, in place of a likelihood."),
    _rasters("--before", "SCENE", "Earlier imagery, to tell what was built or has gone since."),
    _option("--passes", "N", "Mirror images that the network looks at, 1 to 4.", "4 for a town, else 1", type=int),
    _option("--tile", "PIXELS", "The side of a tile.", "by the workers' memory", type=int),
)

labels = _option("--labels", "FILE", "A few lines or polygons, as examples to learn from.", "none")
label_selection = _together(
    _option("--layer", "NAME", "The labels' layer.", "their only one"),
    _option("--where", "SQL", "Use only the labels that match.", "all"),
)
truth = _option("--truth", "FILE", "Evaluate the finished result against this map, in the report.", "none")
cautious = click.option(
    "--cautious/--no-cautious", default=None, help="Change little if the self-check fails.  [default: on]"
)

split = click.option(
    "--split/--no-split",
    default=None,
    help="Split a road at each new junction.  [default: only in a map with node fields or house numbers]",
)
conflation = _together(
    click.option(
        "--move/--no-move", default=None, help="Realign roads that are drawn in the wrong place.  [default: on]"
    ),
    _option("--class-field", "NAME", "The map's field of road classes, to predict for new roads.", "a known one"),
    _option("--drive-on", "SIDE", "left or right, for new roundabouts and carriageways.", "as the map's one-ways show"),
    split,
)
reviewed = _option(
    "--reviewed",
    "DIR",
    "An earlier run, whose decisions teach this one. What was rejected is not proposed again. May be repeated.",
    "none",
    multiple=True,
    callback=_none_if_empty,
)
local_knowledge = _together(_option("--exclude", "FILE", "Polygons in which nothing changes.", "none"), reviewed)

common = _together(
    _option(
        "--context",
        "FILE",
        "Buildings, water, paths, railways or taxiways, onto which no road is put. May be repeated.",
        "what the map holds",
        multiple=True,
        callback=_none_if_empty,
    ),
    _option(
        "--road-width",
        "METRES",
        "Width of the roads; give it twice for two kinds.",
        "7, or that of labelled polygons",
        type=float,
        multiple=True,
        callback=_none_if_empty,
    ),
    _option(
        "--resolution", "METRES", "Pixel size of the working grid.", "about a seventh of the road width", type=float
    ),
    _option("--bands", "NAMES", "Such as blue,green,red,nir or red=3,nir=4.", "from the metadata"),
    _rasters("--mask", "RASTER", "A raster that is not 0 where the imagery is unusable."),
    click.option(
        "--find-clouds/--no-find-clouds",
        default=None,
        help="Look for clouds in the image, besides --mask and a catalogue's masks.  [default: on]",
    ),
    _option("--dem", "RASTER", "Heights for imagery with RPCs: a raster, or one height in metres.", "none"),
    _option("--crs", "CRS", "The CRS of scene files that name none.", "none"),
    _option(
        "--aoi", "AREA", "A polygon file, or west,south,east,north in the scene's CRS or in degrees.", "everything"
    ),
    _option("--workers", "N", "Local worker processes; 0 works in this process.", "one per core", type=int),
    _option("--worker-memory", "SIZE", "Memory of each local worker, such as 4GB.", "an equal share"),
    _option("--scheduler", "ADDRESS", "A running Dask scheduler, or its scheduler file.", "a local cluster"),
    _option("--config", "FILE", "Options in TOML. Those given here win.", "none"),
)
