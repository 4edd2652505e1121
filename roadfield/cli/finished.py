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
_scenes = click.option(
    "--scene",
    "scenes",
    metavar="SCENE",
    multiple=True,
    help="The imagery, if it has moved or its URL needs a key. May be repeated.  [default: what the run read]",
)
_before = click.option(
    "--before", metavar="SCENE", multiple=True, help="The same for the earlier imagery.  [default: what the run read]"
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
@options.area
@_scenes
@_before
@click.option(
    "--reviewer",
    "reviewers",
    metavar="NAME",
    multiple=True,
    help="Someone who gets a link of their own. May be repeated.  [default: you]",
)
@click.option("--host", metavar="ADDRESS", help="Where to listen. It needs --tls-cert or --proxy.  [default: loopback]")
@click.option("--tls-cert", metavar="FILE", help="The certificate to serve HTTPS with, as PEM.  [default: none]")
@click.option("--tls-key", metavar="FILE", help="Its private key.  [default: in the certificate's file]")
@click.option("--proxy", metavar="URL", help="The https address at which a proxy passes the page on.  [default: none]")
def review(
    folder: str,
    port: int,
    no_browser: bool,
    scenes: tuple[str, ...],
    before: tuple[str, ...],
    reviewers: tuple[str, ...],
    aoi: str | None,
    **reach: Any,
) -> None:
    """Accept, reject or fix the changes of a run, in a browser."""
    from rasterio.errors import NotGeoreferencedWarning

    from roadfield.review.run import RunUnderReview
    from roadfield.review.server import Reach, ReviewServer

    # rasterio hides this for its own arrays, in a way that fails when tiles are made in several threads.
    warnings.simplefilter("ignore", NotGeoreferencedWarning)
    run = RunUnderReview(folder, scenes, before, aoi)
    server = ReviewServer(run, port, reviewers, Reach(**reach))
    if run.notice:
        warnings.warn(run.notice, stacklevel=1)
    for name, url in server.urls.items():
        click.echo(f"{url}  {name}" if reviewers else url)
    click.echo(
        f"Each decision is stored at once. Press Ctrl-C to stop. This writes the map: {run.apply_command(folder)}",
        err=True,
    )
    if not no_browser and len(server.urls) == 1:
        # A text browser does not return until it is closed.
        threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
    server.serve()


@click.command()
@_folder
@click.option(
    "--out",
    metavar="FILE",
    help="The map as .gpkg, .parquet, .geojson, .fgb, .shp or .gdb, or OpenStreetMap's edits as .osc or .osm."
    "  [default: none]",
)
@click.option("--edits", metavar="FILE", help="The inserts, updates and deletes, as a layer.  [default: none]")
@click.option("--into", metavar="TARGET", help="PostGIS or a GeoPackage, to edit in place.  [default: none]")
@click.option("--layer", metavar="NAME", help="The table that --into edits.  [default: the one that the run read]")
@click.option("--dry-run", is_flag=True, help="Only say what --into would do.  [default: off]")
@click.option("--revert", is_flag=True, help="Take back what --into has written.  [default: off]")
@_min_confidence
@click.option("--reviewed-only", is_flag=True, help="Leave out the changes that nobody has decided on.  [default: off]")
@options.area
@options.split
@options.overwrite
def apply(
    folder: str,
    out: str | None,
    edits: str | None,
    into: str | None,
    layer: str | None,
    dry_run: bool,
    revert: bool,
    overwrite: bool | None,
    aoi: str | None,
    **choice: Any,
) -> None:
    """Write the old map with only the accepted changes, or make those in its database."""
    if sum(each is not None for each in (out, edits, into)) != 1:
        raise roadfield.InputError("Give one of --out, --edits and --into.")
    if into is None and (layer or dry_run or revert):
        raise roadfield.InputError("--layer, --dry-run and --revert are about the table of --into. Give that.")
    if revert and any(each not in (None, False) for each in (aoi, *choice.values())):
        raise roadfield.InputError(
            "--revert takes back all that was written. Leave out the options that choose changes."
        )
    result = roadfield.open(folder, aoi=aoi)
    if into is None:
        write = result.write if out else result.write_edits
        printing.print_applied(write(out or edits or "", overwrite=bool(overwrite), **choice), out or edits or "")
    elif revert:
        printing.print_table_edits(result.revert(into, layer=layer, dry_run=dry_run), dry_run)
    else:
        printing.print_table_edits(result.apply_into(into, layer=layer, dry_run=dry_run, **choice), dry_run)


@click.command()
@_folder
@_scenes
@_before
def report(folder: str, scenes: tuple[str, ...], before: tuple[str, ...]) -> None:
    """Write the report again, with the decisions made since."""
    from tiler.locations import redacted

    printing.print_pairs({"report": redacted(roadfield.open(folder).write_report(scenes=scenes, before=before))})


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
