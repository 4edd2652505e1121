"""What the commands print."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import geopandas as gpd

    from cluster.runs.folder import Status
    from roadfield.result import Result
    from roadgraph.databases.editing import TableEdits
    from roadgraph.evaluation.city import Evaluation

_MOST_KEYS = 20
_ZONE_COLUMNS = (
    "kind",
    "name",
    "truth_km",
    "completeness",
    "correctness",
    "quality",
    "apls",
    "new_quality",
    "apls_gain",
)


def print_result(result: "Result") -> None:
    if figures := result.run["evaluation"]:
        print_figures(figures)
        click.echo()
    print_pairs(result.summary())


def print_status(status: "Status") -> None:
    from dask.utils import format_time

    lines = {"state": status.state + ": run the same command again to resume" * (status.state == "interrupted")}
    if progress := status.progress:
        unit = "steps" if progress.stage == "fit" else "tiles"
        lines |= {"stage": progress.stage, unit: f"{progress.done} of {progress.total}"}
        if status.state == "running" and progress.seconds_left is not None:
            lines["time left"] = f"{format_time(progress.seconds_left)} in this stage"
    print_pairs(lines)


def print_applied(made: "gpd.GeoDataFrame", out: str) -> None:
    from roadgraph.changes.table import accepted
    from tiler.locations import redacted

    counts = made["change"].value_counts().sort_index()
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    unseen = f"{(~accepted(made)).sum()} of {len(made)}"
    print_pairs({"changes": kinds or "none", "not reviewed": unseen, "written": redacted(out)})


def print_table_edits(done: "TableEdits", dry_run: bool) -> None:
    def keys(listed: list[object]) -> str:
        shown = ", ".join(map(str, listed[:_MOST_KEYS])) + ", …" * (len(listed) > _MOST_KEYS)
        return f"{len(listed)} ({shown})" if listed else "0"

    lines = {"table": done.table + ", as it was: this is a dry run" * dry_run, "changes": str(len(done.changes))}
    lines |= {"not reviewed": str(done.unseen), "conflicts": keys([*done.conflicts])}
    print_pairs(lines | {name: keys(getattr(done, name)) for name in ("inserted", "updated", "deleted")})


def print_evaluation(evaluation: "Evaluation") -> None:
    print_figures(evaluation.figures)
    if len(zones := evaluation.zones):
        columns = [column for column in _ZONE_COLUMNS if column in zones]
        click.echo("\n" + zones[columns].to_string(index=False, na_rep="-", float_format="{:.3f}".format))


def print_figures(figures: Mapping[str, float | None]) -> None:
    print_pairs({name: "-" if value is None else f"{value:.3f}" for name, value in figures.items()})


def print_pairs(pairs: Mapping[str, str]) -> None:
    width = max(map(len, pairs))
    for name, text in pairs.items():
        click.echo(f"{name:<{width}}  {text}")
