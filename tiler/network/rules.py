"""What counts as a road, once the mask is drawn. The same rules follow every method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """Lengths are in road widths, and evidence is in log-odds."""

    spur: float = 2.0
    """A shorter twig of the skeleton is an artefact of thinning."""
    dead_end: float = 5.0
    """A shorter dead end is a driveway."""
    dead_end_evidence: float = 1.0
    """The mean evidence that a dead end needs."""
    link_evidence: float = -1.0
    """The mean evidence that any other new road needs."""
    island: float = 30.0
    """A smaller group of new roads must be connected to the map."""
    shadow: float = 1.5
    """A new road that never strays farther from the old ones is their own edge."""
    gap: float = 10.0
    """The longest gap that is bridged."""
    gap_cost: float = 10.0
    """The most doubt that a bridge may gather: −log p, summed over its length."""
    dead_end_contradiction: float = -3.0
    """An old dead end is removed when most of it has less evidence than this."""
    link_contradiction: float = -5.0
    """The same for an old road that leads somewhere."""
