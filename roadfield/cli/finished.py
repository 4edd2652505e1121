"""The commands that work on the folder of a run."""

import threading
import warnings
import webbrowser
from typing import Any

import click

import roadfield
from roadfield.cli import options, printing

_folder = click.argument("folder", metavar="DIR")
_min_confidence = click.option(
    "--min-confidence", metavar="0..1", type=float, help="Leave out less confident changes.  [default: 0]"
)


@click.command()
@_folder
def status(folder: str) -> None:
    """Show how far the run in a folder has come."""
    printing.print_status(roadfield.status(folder))


@click.command()
@_folder
@click.option(
    "--port",
    metavar="N",
    type=click.IntRange(0, 65535),
    default=0,
    help="The port to listen on.  [default: a free one]",
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.  [default: open it too]")
@click.option(
    "--scene",
    "scenes",
    metavar="SCENE",
    multiple=True,
    help="The imagery, if it has moved or its URL needs a key. May be repeated.  [default: what the run read]",
)
def review(folder: str, port: int, no_browser: bool, scenes: tuple[str, ...]) -> None:
    """Accept or reject the changes of a run, in a browser."""
    from rasterio.errors import NotGeoreferencedWarning

    from roadfield.review.run import RunUnderReview
    from roadfield.review.server import ReviewServer

    # rasterio hides this for its own arrays, in a way that fails when tiles are made in several threads.
    warnings.simplefilter("ignore", NotGeoreferencedWarning)
    run = RunUnderReview(folder, scenes)
    server = ReviewServer(run, port)
    if run.notice:
        warnings.warn(run.notice, stacklevel=1)
    click.echo(server.url)
    click.echo("Each decision is stored at once. Press Ctrl-C to stop, then run roadfield apply.", err=True)
    if not no_browser:
        # A text browser does not return until it is closed.
        threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
    server.serve()


@click.command()
@_folder
@click.option(
    "--out",
    metavar="FILE",
    required=True,
    help="The map as .gpkg, .parquet, .geojson, .fgb or .shp, or the edits for OpenStreetMap as .osc or .osm.",
)
@_min_confidence
@options.overwrite
def apply(folder: str, out: str, min_confidence: float | None, overwrite: bool | None) -> None:
    """Write the old map with only the accepted changes."""
    made = roadfield.open(folder).write(out, min_confidence=min_confidence, overwrite=bool(overwrite))
    printing.print_applied(made, out)


@click.command()
@_folder
@click.option("--out", metavar="FILE", required=True, help="A .tif, or a .geojson for MapRoulette.")
@click.option(
    "--format",
    type=click.Choice(["cog", "maproulette"]),
    default="cog",
    show_default=True,
    help="A Cloud Optimized GeoTIFF, or one task for each group of accepted changes.",
)
@click.option(
    "--plane",
    metavar="NAME",
    default="mask",
    show_default=True,
    help="mask, probability, phase, flow_east or flow_north.",
)
@_min_confidence
@options.overwrite
def export(folder: str, overwrite: bool | None, **arguments: Any) -> None:
    """Write a raster of the run, or its changes as MapRoulette tasks."""
    roadfield.open(folder).export(overwrite=bool(overwrite), **arguments)
