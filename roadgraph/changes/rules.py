"""Limits on what may be proposed as a change, whatever the method. Within them, learned models decide."""

from dataclasses import dataclass

RETIRED = (
    *("dead_end_evidence", "link_evidence", "straight_discount", "vital_evidence", "detour"),
    *("dead_end_contradiction", "link_contradiction", "removal_weight"),
)
"""Keys of `[rules]` that are accepted and have no effect: the models weigh what they limited."""


@dataclass(frozen=True)
class Rules:
    """Lengths are in road widths. Evidence is a share of the log-odds that a typical road of this scene has."""

    spur: float = 2.0
    """A shorter twig of the skeleton is an artefact of thinning."""
    dead_end: float = 6.0
    """A shorter dead end is a driveway."""
    island: float = 40.0
    """A smaller group of new roads must be connected to the map."""
    shadow: float = 1.5
    """A new road that never strays farther from the old ones is their own edge."""
    gap: float = 10.0
    """The longest gap that is closed along a path."""
    gap_cost: float = 12.0
    """The most doubt that such a path may gather: −log p, summed over its length."""
    old_gap_cost: float = 8.0
    """The same from a dead end of the old map, which is more likely to be a true one."""
    straight_gap: float = 30.0
    """The longest gap that is closed between two ends that face each other."""
    straight_gap_evidence: float = -0.15
    """The mean evidence that this needs, unless it crosses two other roads."""
    underpass: float = 8.0
    """The longest stretch of a gap, up to or between the roads that cross it, that those roads can account for."""


@dataclass(frozen=True)
class Tracing:
    """What all steps from the mask to new roads share."""

    rules: Rules
    road_width: float
    """Of the narrowest kind of road, in pixels."""
    typical: float
    """The log-odds of a road that shows."""
    has_map: bool
