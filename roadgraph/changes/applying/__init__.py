"""The updated map: the old map's features with the chosen changes made."""

from roadgraph.changes.applying.applied import Applied, apply_changes

__all__ = ["Applied", "apply_changes"]
