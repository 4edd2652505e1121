"""What the commands print."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from cluster.plan import Plan
    from cluster.runs.folder import Status
    from roadfield.result import Result
    from tiler.evaluation.city import Evaluation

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
    from tiler.locations import redacted

    run = result.run
    check, offset = run["self_check"], run["offset"]
    lines = {kind: f"{length:.2f} km" for kind, length in run["kilometres"].items()}
    if run["inputs"]["map"]:
        lines["offset"] = f"the image lies {offset['east_m']:g} m east and {offset['north_m']:g} m north of the map"
    found = check["held_out_completeness"]
    lines["trust"] = check["trust"] + ("" if found is None else f" ({found:.0%} of the held-out roads were found)")
    if run["evaluation"]:
        print_figures(run["evaluation"])
        click.echo()
    _print_pairs(lines | {"report": redacted(result.report)})


def print_plan(plan: "Plan") -> None:
    from dask.utils import format_bytes, format_time

    _print_pairs(
        {
            "grid": f"{plan.width:,} × {plan.height:,} pixels of {plan.resolution:.4g} m in {plan.crs}, {plan.bands} band(s)",
            "tiles": f"{plan.tiles:,} of {plan.tile} pixels, over {plan.area_km2:,.1f} km²",
            "halo": f"{plan.halo} pixels, which adds {plan.halo_overhead:.0%}; {plan.likelihood_halo} for the likelihood",
            "memory": f"{format_bytes(plan.memory_per_worker)} on each of {plan.workers} worker(s), projected",
            "disk": f"{format_bytes(plan.disk)}, projected",
            "time": f"{format_time(plan.seconds)}, projected",
        }
    )


def print_status(status: "Status") -> None:
    from dask.utils import format_time

    lines = {"state": status.state + ": run the same command again to resume" * (status.state == "interrupted")}
    if progress := status.progress:
        lines |= {"stage": progress.stage, "tiles": f"{progress.done} of {progress.total}"}
        if status.state == "running" and progress.seconds_left is not None:
            lines["time left"] = f"{format_time(progress.seconds_left)} in this stage"
    _print_pairs(lines)


def print_evaluation(evaluation: "Evaluation") -> None:
    print_figures(evaluation.figures)
    if len(zones := evaluation.zones):
        columns = [column for column in _ZONE_COLUMNS if column in zones]
        click.echo("\n" + zones[columns].to_string(index=False, na_rep="-", float_format="{:.3f}".format))


def print_figures(figures: Mapping[str, float | None]) -> None:
    _print_pairs({name: "-" if value is None else f"{value:.3f}" for name, value in figures.items()})


def _print_pairs(pairs: Mapping[str, str]) -> None:
    width = max(map(len, pairs))
    for name, text in pairs.items():
        click.echo(f"{name:<{width}}  {text}")
