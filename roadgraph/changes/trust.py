"""The self-check: how far to trust a run that has no truth to be measured against."""

from dataclasses import astuple, dataclass, replace

THRESHOLDS = (0.5, 0.7, 0.9)
"""The confidences from which new roads may start ticked. A run takes the lowest that its rehearsal supports."""
_LEAST_PRECISION = 0.6
_RESTORED_ROUTING = 0.9
_LEAST_PRECISION_IF_RESTORED = 0.35
# Less hidden road than this proves nothing.
_LEAST_HIDDEN_KM = 0.5

_LEAST_MAP_KM = 3.0
_LEAST_HELD_OUT_KM = 0.2
_LEAST_FOUND = 0.5
_LEAST_MAPPED = 0.25
_LEAST_AGREEMENT = 0.5
_WELL_FOUND = 0.8
_WELL_MAPPED = 0.5
_WELL_CHECKED_KM = 1.0


@dataclass(frozen=True)
class HeldOut:
    """What a likelihood found in the squares whose roads were hidden from it, in kilometres."""

    taught_km: float = 0.0
    hidden_km: float = 0.0
    recovered_km: float = 0.0
    drawn_km: float = 0.0
    drawn_on_map_km: float = 0.0

    def __add__(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __bool__(self) -> bool:
        """False for a likelihood that learned from examples, of which none are held out."""
        return self.taught_km > 0

    @property
    def completeness(self) -> float | None:
        return self.recovered_km / self.hidden_km if self.hidden_km else None

    @property
    def correctness(self) -> float | None:
        """A lower bound: a road that is truly new counts against it."""
        return self.drawn_on_map_km / self.drawn_km if self.drawn_km else None


@dataclass(frozen=True)
class Rehearsal:
    """What the rehearsal measured, of the new roads that reach `threshold`."""

    hidden_km: float
    completeness: float | None
    """The share of the hidden length that came back."""
    precision: float | None
    """The share of the length proposed in the held-out squares that lies on a hidden road."""
    routing_gain: float | None
    """The share of the APLS that hiding cost which came back."""
    threshold: float

    @property
    def supported(self) -> bool:
        """Whether the update did good. Where routing is all but restored, a low precision may be due to new roads."""
        is_restored = (self.routing_gain or 0) >= _RESTORED_ROUTING
        return self.precise or (is_restored and (self.precision or 0) >= _LEAST_PRECISION_IF_RESTORED)

    @property
    def precise(self) -> bool:
        """Whether most proposals were hidden roads and routing gained, or too little was hidden to tell."""
        if self.hidden_km < _LEAST_HIDDEN_KM or self.precision is None:
            return True
        return self.precision >= _LEAST_PRECISION and (self.routing_gain is None or self.routing_gain > 0)


@dataclass(frozen=True)
class SelfCheck:
    trust: str
    """high, moderate, low, or unknown where there is nothing to check against."""
    warnings: tuple[str, ...]
    held_out_km: float | None
    held_out_completeness: float | None
    held_out_correctness: float | None
    agreement: float | None
    """The share of the imaged old roads that shows in the image."""
    rehearsal: Rehearsal | None = None

    @classmethod
    def of(cls, held_out: HeldOut | None, agreement: float | None, knew_roads: bool = False) -> "SelfCheck":
        """`knew_roads` says that the likelihood did not start from nothing, and so can do with a short map."""
        warnings = _doubts(held_out, knew_roads) if held_out else []
        if agreement is not None and agreement < _LEAST_AGREEMENT:
            warnings.append(
                f"Only {agreement:.0%} of the old map shows in the image. Check that the two are of the same place, "
                "and that the model suits this imagery."
            )
        found, mapped = (held_out.completeness, held_out.correctness) if held_out else (None, None)
        high = (found or 0) >= _WELL_FOUND and (mapped or 0) >= _WELL_MAPPED and (agreement or 1) >= _WELL_FOUND
        high = high and held_out is not None and held_out.hidden_km >= _WELL_CHECKED_KM
        trust = "low" if warnings else "high" if high else "moderate" if held_out or agreement else "unknown"
        return cls(trust, tuple(warnings), held_out.hidden_km if held_out else None, found, mapped, agreement)

    @property
    def threshold(self) -> float:
        """The least confidence at which a cautious run ticks a new road."""
        if self.trust == "low":
            return THRESHOLDS[-1]
        return self.rehearsal.threshold if self.rehearsal else THRESHOLDS[0]

    def after(self, rehearsal: Rehearsal | None) -> "SelfCheck":
        """Return the check with what the rehearsal showed. One that did no good leaves little trust."""
        if rehearsal is None or rehearsal.supported:
            return replace(self, rehearsal=rehearsal)
        warning = (
            f"In a rehearsal with {rehearsal.hidden_km:.1f} km of the map hidden, {rehearsal.precision or 0:.0%} of "
            f"what was proposed lay on a hidden road, and routing changed by {rehearsal.routing_gain or 0:+.0%} of "
            "what hiding had cost. Review the new roads before you use them."
        )
        return replace(self, trust="low", warnings=(*self.warnings, warning), rehearsal=rehearsal)


def _doubts(held_out: HeldOut, knew_roads: bool) -> list[str]:
    if held_out.taught_km < _LEAST_MAP_KM or held_out.hidden_km < _LEAST_HELD_OUT_KM:
        if knew_roads:
            return []
        return [
            f"Only {held_out.taught_km:.1f} km of mapped road lie on the imagery, which is too little to learn from "
            "and to check. Give a larger scene, or a --model fitted on imagery like it."
        ]
    if (found := held_out.completeness or 0) < _LEAST_FOUND:
        return [f"The likelihood found only {found:.0%} of the mapped roads that were hidden from it."]
    if (mapped := held_out.correctness or 0) < _LEAST_MAPPED:
        return [f"Only {mapped:.0%} of what the likelihood takes for road is on the map: it cannot tell roads apart."]
    return []
