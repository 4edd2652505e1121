"""Completeness, correctness and quality by centreline buffer (Heipke et al., 1997)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import LinePoints

Figures = dict[str, float | None]

_SPACING = 1.0
# An old road is misplaced if it runs this many metres or fewer from a true one, and within this angle of it.
_MISPLACED = 25.0
_PARALLEL = np.cos(np.radians(30))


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
    if "old" in matched:
        _pair_misplaced(matched["old"], matched["truth"])
    return matched


def _pair_misplaced(old: Matched, truth: Matched) -> None:
    """Mark the false old points that run beside a missing true road, and those of which the proposal has that road."""
    false = np.flatnonzero(~old.near["truth"])
    missing = np.flatnonzero(~truth.near["old"])
    distance, nearest = KDTree(truth.points[missing]).query(old.points[false], distance_upper_bound=_MISPLACED)
    false = false[np.isfinite(distance)]
    twins = missing[nearest[np.isfinite(distance)]]
    in_line = np.abs((_headings(old.points, false) * _headings(truth.points, twins)).sum(axis=1)) > _PARALLEL
    old.near["misplaced"] = np.isin(np.arange(len(old.points)), false[in_line])
    old.near["found"] = np.isin(np.arange(len(old.points)), false[in_line & truth.near["proposal"][twins]])


def _headings(points: Floats, chosen: Ints) -> Floats:
    """Towards the nearer of each point's two neighbours: at a line's end, the other one is on another line."""
    steps = points[(chosen[:, None] + np.array([-1, 1], np.int64)) % len(points)] - points[chosen, None]
    lengths = np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), 1e-9)
    return np.asarray((steps / lengths)[np.arange(len(chosen)), lengths[..., 0].argmin(axis=1)])


def buffer_figures(matched: dict[str, Matched]) -> Figures:
    truth = matched["truth"]
    proposal = matched["proposal"]
    old = matched.get("old")
    figures = trio("", truth.share(truth.near["proposal"]), proposal.share(proposal.near["truth"]))
    if old:
        found = truth.share(truth.near["proposal"], among=~truth.near["old"])
        figures |= trio("new_", found, proposal.share(proposal.near["truth"], among=~proposal.near["old"]))
        figures["stale_removed"] = old.share(~old.near["proposal"], among=~old.near["truth"])
        figures["moved_fixed"] = old.share(old.near["found"] & ~old.near["proposal"], among=old.near["misplaced"])
        figures["kept"] = old.share(old.near["proposal"], among=old.near["truth"])
        figures |= _harm_and_precision(truth, old, proposal)
    return figures


def _harm_and_precision(truth: Matched, old: Matched, proposal: Matched) -> Figures:
    found = truth.metres @ (truth.near["proposal"] & ~truth.near["old"])
    lost = truth.metres @ (truth.near["old"] & ~truth.near["proposal"])
    cleared = old.metres @ (~old.near["truth"] & ~old.near["proposal"])
    invented = proposal.metres @ (~proposal.near["truth"] & ~proposal.near["old"])
    mended, harmed, length = float(found + cleared), float(lost + invented), float(truth.metres.sum())
    return {
        "harm": 100 * harmed / length if length else None,
        "precision": mended / (mended + harmed) if mended + harmed else None,
    }


def trio(prefix: str, completeness: float | None, correctness: float | None) -> Figures:
    quality = None if completeness is None and correctness is None else 0.0
    if completeness and correctness:
        quality = 1 / (1 / completeness + 1 / correctness - 1)
    return {f"{prefix}completeness": completeness, f"{prefix}correctness": correctness, f"{prefix}quality": quality}
