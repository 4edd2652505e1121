"""Completeness, correctness and quality by centreline buffer (Heipke et al., 1997)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats
from roadgraph.lines import LinePoints

Figures = dict[str, float | None]

_SPACING = 1.0


@dataclass(frozen=True)
class Matched:
    """A point for each metre of one network, and whether each of the other networks passes within the buffer."""

    points: Floats
    metres: Floats
    near: dict[str, Bools]

    def select(self, chosen: np.ndarray) -> "Matched":
        return Matched(
            self.points[chosen], self.metres[chosen], {name: near[chosen] for name, near in self.near.items()}
        )

    def share(self, hits: Bools, among: Bools | None = None) -> float | None:
        metres = self.metres if among is None else self.metres * among
        return float(metres[hits].sum() / metres.sum()) if metres.any() else None


def match(networks: dict[str, np.ndarray], buffer: float) -> dict[str, Matched]:
    samples = {name: LinePoints.along(lines, _SPACING) for name, lines in networks.items()}
    matched = {name: Matched(each.points, each.stretch, {}) for name, each in samples.items()}
    for name, target in samples.items():
        tree = KDTree(target.points, balanced_tree=False, compact_nodes=False)
        # The nearest sample is up to half a step along the line from the nearest point of it.
        reach = np.hypot(buffer, _SPACING / 4)
        for other in matched.keys() - {name}:
            matched[other].near[name] = np.isfinite(
                tree.query(matched[other].points, distance_upper_bound=reach, workers=-1)[0]
            )
    return matched


def buffer_figures(matched: dict[str, Matched]) -> Figures:
    truth = matched["truth"]
    proposal = matched["proposal"]
    old = matched.get("old")
    figures = trio("", truth.share(truth.near["proposal"]), proposal.share(proposal.near["truth"]))
    if old:
        found = truth.share(truth.near["proposal"], among=~truth.near["old"])
        figures |= trio("new_", found, proposal.share(proposal.near["truth"], among=~proposal.near["old"]))
        figures["stale_removed"] = old.share(~old.near["proposal"], among=~old.near["truth"])
        figures["kept"] = old.share(old.near["proposal"], among=old.near["truth"])
    return figures


def trio(prefix: str, completeness: float | None, correctness: float | None) -> Figures:
    quality = None if completeness is None and correctness is None else 0.0
    if completeness and correctness:
        quality = 1 / (1 / completeness + 1 / correctness - 1)
    return {f"{prefix}completeness": completeness, f"{prefix}correctness": correctness, f"{prefix}quality": quality}
