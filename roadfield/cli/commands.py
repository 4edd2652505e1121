"""The commands. Exit status: 0 done, 2 bad input, 1 anything else."""

import json
import warnings
from functools import partial
from typing import Any

import click

import roadfield
from roadfield import commands
from roadfield.cli import finished, logs, options, printing
from roadfield.messages import keeping_flags


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Gives every command `--verbose`, and turns errors into one line and an exit status."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        super().add_command(logs.verbose(cmd), name)

    def invoke(self, context: click.Context) -> Any:
        try:
            with warnings.catch_warnings(), keeping_flags():
                warnings.showwarning = partial(_show_warning, set())
                return super().invoke(context)
        except roadfield.InputError as error:
            raise _BadInput(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            from tiler.locations import redacted

            raise click.ClickException(redacted(str(error))) from None
        except KeyboardInterrupt:
            raise click.ClickException("Interrupted. The same command resumes an update or an extraction.") from None


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    from tiler.locations import redacted

    if (text := redacted(str(message))) not in shown:
        shown.add(text)
        click.echo(f"Warning: {text}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="roadfield")
@logs.verbose
def main() -> None:
    """Update a road map from satellite imagery.

    A SCENE is a raster file, a URL, a folder, a glob, a STAC item, search or catalogue, or the URL of an XYZ, WMTS or
    WMS service, which needs --aoi.
    """


@main.command()
@click.option(
    "--out", metavar="DIR", default="roadfield-demo", show_default=True, help="Where the town and its result go."
)
@options.overwrite
def demo(out: str, overwrite: bool | None) -> None:
    """Draw a town and an outdated map, update it, and evaluate that."""
    from roadfield.demo.run import run_demo

    printing.print_result(run_demo(out, bool(overwrite)))
    click.echo(f"\nTo review it, and then write the map:\n  {commands.review(out)}\n  {commands.apply(out)}")


@main.command()
@options.scenes
@options.old_map(required=True)
@click.option(
    "--out", metavar="DIR", required=True, help="The output folder or S3 URL. An unfinished run there resumes."
)
@options.labels
@options.solving
@options.learning
@options.truth
@options.cautious
@options.conflation
@options.local_knowledge
@options.common
@options.partitioned
@options.overwrite
@options.exist_ok
@options.quiet
def update(quiet: bool, **arguments: Any) -> None:
    """Update a road map from scenes."""
    printing.print_result(roadfield.update(progress=not quiet, **arguments))


@main.command()
@options.scenes
@click.option(
    "--out", metavar="DIR", required=True, help="The output folder or S3 URL. An unfinished run there resumes."
)
@options.labels
@options.label_selection
@options.solving
@options.learning
@options.truth
@options.local_knowledge
@options.common
@options.partitioned
@options.overwrite
@options.exist_ok
@options.quiet
def extract(quiet: bool, **arguments: Any) -> None:
    """Draw the roads of scenes with no map, from --labels, a --model, or nothing at all."""
    printing.print_result(roadfield.extract(progress=not quiet, **arguments))


@main.command()
@options.scenes
@options.old_map(required=True)
@click.option("--out", metavar="MODEL", required=True, help="The model file to write.")
@options.labels
@options.reviewed
@options.learning
@options.common
@options.overwrite
@options.quiet
def fit(quiet: bool, **arguments: Any) -> None:
    """Learn what roads look like from a map, and save it for --model."""
    from tiler.locations import redacted

    click.echo(f"model  {redacted(roadfield.fit(progress=not quiet, **arguments))}")


@main.command()
@options.scenes
@options.old_map(required=False)
@options.labels
@options.solving
@options.learning
@options.conflation
@options.local_knowledge
@options.common
@options.as_json
def plan(as_json: bool, **arguments: Any) -> None:
    """Check the inputs of a run, and say what it would take."""
    planned = roadfield.plan(**arguments)
    if as_json:
        click.echo(json.dumps(planned.as_dict()))
    else:
        printing.print_pairs(planned.summary())


@main.command()
@click.argument("proposal")
@click.option("--truth", metavar="FILE", required=True, help="The true roads.")
@click.option("--old", metavar="FILE", help="The old map, for the figures on what changed.  [default: none]")
@click.option("--layer", metavar="NAME", help="The proposal's layer.  [default: its only one]")
@click.option(
    "--cell", metavar="METRES", type=float, help="Also evaluate each grid cell of this size.  [default: none]"
)
@click.option("--districts", metavar="FILE", help="Also evaluate each polygon of this file.  [default: none]")
@click.option("--buffer", metavar="METRES", default=5.0, show_default=True, help="Lines this near each other match.")
@click.option(
    "--road-width", metavar="METRES", default=7.0, show_default=True, help="The width for the figures by area."
)
@click.option(
    "--out", metavar="FILE", help="Write the cells (1000 m unless given) and districts as a layer.  [default: none]"
)
@options.area
@options.overwrite
@options.as_json
def evaluate(out: str | None, overwrite: bool | None, as_json: bool, **arguments: Any) -> None:
    """Compare a result folder or any line file with the truth."""
    from roadfield.outputs import Output
    from roadgraph.maps.write import VECTOR_SUFFIXES, write_layer

    inputs = [arguments[name] for name in ("proposal", "truth", "old", "districts") if arguments[name]]
    target = Output(out, bool(overwrite), VECTOR_SUFFIXES, inputs) if out else None
    if target and arguments["cell"] is None and not arguments["districts"]:
        arguments["cell"] = 1000.0
    evaluation = roadfield.evaluate(**arguments)
    if target:
        target.write(lambda path: write_layer(evaluation.zones, path, "evaluation"))
    if as_json:
        click.echo(json.dumps(evaluation.as_dict()))
    else:
        printing.print_evaluation(evaluation)


for command in (finished.status, finished.review, finished.apply, finished.report, finished.export):
    main.add_command(command)
