"""A finished run in a few lines of text."""

from typing import Any


def summary_of(record: dict[str, Any]) -> dict[str, str]:
    """Return what a user most wants to know of the run with this `run.json`, by heading."""
    lines = {kind: f"{length:.2f} km" for kind, length in record["kilometres"].items()}
    if unticked := record["unticked_km"]:
        lines["not ticked"] = f"{unticked:.2f} km of less certain changes, listed for review"
    if unusable := record["unusable_km2"]:
        lines["unusable"] = f"{unusable:.3g} km² under cloud or a mask, where nothing was changed"
    if record["inputs"]["map"]:
        offset = record["offset"]
        lines["offset"] = f"the image lies {offset['east_m']:g} m east and {offset['north_m']:g} m north of the map"
    check = record["self_check"]
    lines["trust"] = check["trust"]
    if (found := check["held_out_completeness"]) is not None:
        lines["trust"] += f" ({found:.0%} of the held-out roads were found)"
    if check["ticked"]:
        lines["likely wrong"] = f"about {check['likely_wrong']} of the {check['ticked']} ticked changes"
    if rehearsal := check["rehearsal"]:
        lines["rehearsal"] = _rehearsal_line(rehearsal)
    return lines


def _rehearsal_line(rehearsal: dict[str, Any]) -> str:
    measures = {"completeness": "found again", "precision": "precision", "routing_gain": "of the routing regained"}
    shares = [f"{rehearsal[name]:.0%} {words}" for name, words in measures.items() if rehearsal[name] is not None]
    return ", ".join([f"{rehearsal['hidden_km']:.1f} km hidden", *shares])
