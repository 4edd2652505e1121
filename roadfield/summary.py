"""A finished run in a few lines of text."""

from typing import Any


def summary_of(record: dict[str, Any]) -> dict[str, str]:
    """Return what a user most wants to know of the run with this `run.json`, by heading."""
    lines = {kind: f"{length:.2f} km" for kind, length in record["kilometres"].items()}
    if record["inputs"]["map"]:
        offset = record["offset"]
        lines["offset"] = f"the image lies {offset['east_m']:g} m east and {offset['north_m']:g} m north of the map"
    check = record["self_check"]
    lines["trust"] = check["trust"]
    if (found := check["held_out_completeness"]) is not None:
        lines["trust"] += f" ({found:.0%} of the held-out roads were found)"
    return lines
