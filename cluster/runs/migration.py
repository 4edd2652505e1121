"""What earlier releases stored, brought to today's format once, as it is opened. The files stay as they are."""

from typing import Any

_NEEDED = ("inputs", "parameters", "plan", "model", "kilometres", "offset", "self_check", "seconds")


def current_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return a `run.json` of any format with the keys that today's readers need."""
    if record["format_version"] < 2:
        # It has only the median offset.
        offset, resolution = record["offset"], record["plan"]["resolution"]
        shifts = [[[offset["east_m"] / resolution, -offset["north_m"] / resolution]]]
        record = {
            "unticked_km": 0.0,
            "unusable_km2": 0.0,
            "decisions": None,
            "registration": {"shifts": shifts},
        } | record
    if record["format_version"] < 3:
        record = record | {
            "self_check": {"rehearsal": None, "ticked": None, "likely_wrong": None} | record["self_check"]
        }
    if lacking := [key for key in _NEEDED if key not in record]:
        raise KeyError(*lacking)
    # Without --before, not every run of format 3 has these. Earlier ones kept the whole lattice of shifts.
    lattice = record["registration"]["shifts"]
    whole = {"rows": list(range(len(lattice))), "columns": list(range(len(lattice[0])))}
    return record | {
        "inputs": {"before": []} | record["inputs"],
        "registration": {"before": None} | whole | record["registration"],
    }
