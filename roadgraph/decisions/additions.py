"""What tells a traced chain that is a road from a driveway, a yard or a field's edge."""

import numpy as np

from roadgraph.decisions.classifier import Features, Weight
from roadgraph.tracing.rules import Tracing
from roadgraph.tracing.skeleton import Skeleton

# Hidden old roads end where the hiding does, so they say nothing of a new road's length or connections.
PRIOR = {
    "bias": Weight(-1.7, 0.5),
    "evidence": Weight(2.4, 0.5),
    "part_evidence": Weight(2.4, 0.3),
    "guessed": Weight(0.0, 0.3),
    "width": Weight(1.0, 0.3),
    "beside": Weight(-1.5, 0.0),
    "straight": Weight(0.6, 0.0),
    "log_length": Weight(0.1, 0.0),
    "dead_end": Weight(-1.4, 0.0),
    "short_cut": Weight(-1.0, 0.0),
    "island": Weight(-0.7, 0.0),
}

# In road widths.
_BESIDE = 2.5


def features_of(skeleton: Skeleton, tracing: Tracing) -> Features:
    """Return the features of each chain, with log-odds as shares of a typical road's."""
    chains = skeleton.chains
    vertices = skeleton.vertices
    width = tracing.road_width
    lengths = skeleton.lengths / width
    evidence = chains.mean(np.clip(vertices["log_odds"] / tracing.typical, -1, 1.2))
    anchors = skeleton.total_of_part(vertices["anchored"][chains.ends].sum(axis=1))
    leaves_imagery = skeleton.total_of_part(vertices["open"][chains.ends].any(axis=1)) > 0
    # Any side road starts beside the old one.
    beside = lengths * chains.mean(vertices["clearance"] < _BESIDE * width)
    beside -= _BESIDE * vertices["anchored"][chains.ends].sum(axis=1)
    return {
        "evidence": evidence,
        "part_evidence": skeleton.total_of_part(evidence * lengths) / skeleton.total_of_part(lengths),
        "guessed": chains.mean(vertices["radius"] == 0),
        "width": np.log(np.maximum(2 * chains.mean(vertices["radius"]) / width, 0.5)),
        "beside": np.maximum(beside, 0) / lengths,
        "straight": np.clip((skeleton.chords / skeleton.lengths - 0.8) / 0.15, -1, 1) * np.minimum(lengths / 15, 1),
        "log_length": np.log(np.clip(lengths, 3, 40) / 10),
        "dead_end": skeleton.loose[chains.ends].any(axis=1).astype(float),
        # Paving between two roads that lie close together is mostly a yard or a median.
        "short_cut": vertices["anchored"][chains.ends].all(axis=1) * np.clip(2 - lengths / 3, 0, 1),
        "island": ((anchors == 0) & ~leaves_imagery) * float(tracing.has_map),
    }
