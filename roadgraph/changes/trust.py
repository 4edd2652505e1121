"""The self-check: how far to trust a run that has no truth to be measured against."""

from dataclasses import astuple, dataclass, replace

# Less hidden road than this proves nothing.
_LEAST_HIDDEN_KM = 0.5
# Of a rehearsal. Its precision is a lower bound, as roads that are truly new count against it.
_LEAST_PRECISION = 0.6
_LEAST_PRECISION_IF_CLEAR = 0.2
_CLEAR = 0.6
_LEAST_RECOVERED = 0.1
_WELL_REHEARSED = 0.5
_FEW_WRONG = 0.25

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
    unmapped_confidence: float | None = None
    """The mean confidence of the new roads that the run itself would tick."""

    @property
    def failed(self) -> bool:
        """Whether it found nothing, or mostly what is not there. Too little hidden road proves neither."""
        if self.hidden_km < _LEAST_HIDDEN_KM:
            return False
        if (self.completeness or 0) < _LEAST_RECOVERED:
            return True
        # What is clear and on no map is more likely new than false.
        least = _LEAST_PRECISION_IF_CLEAR if (self.unmapped_confidence or 0) >= _CLEAR else _LEAST_PRECISION
        return (self.routing_gain or 0) < 0 or (self.precision is not None and self.precision < least)


@dataclass(frozen=True)
class SelfCheck:
    trust: str
    """high, moderate, low, or unknown where there is too little to check against."""
    warnings: tuple[str, ...]
    held_out_km: float | None
    held_out_completeness: float | None
    held_out_correctness: float | None
    agreement: float | None
    """The share of the imaged old roads that shows in the image."""
    rehearsal: Rehearsal | None = None
    ticked: int = 0
    likely_wrong: int = 0
    """How many of the ticked changes their confidences expect to be wrong."""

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
        hidden_km = held_out.hidden_km if held_out else None
        return cls("unknown", tuple(warnings), hidden_km, found, mapped, agreement)._rated()

    def after(self, rehearsal: Rehearsal | None) -> "SelfCheck":
        """Return the check with what the rehearsal showed. One that did no good leaves little trust."""
        warnings = self.warnings
        if rehearsal and rehearsal.failed:
            warnings += (
                f"In a rehearsal with {rehearsal.hidden_km:.1f} km of the map hidden, "
                f"{rehearsal.completeness or 0:.0%} of it came back, {rehearsal.precision or 0:.0%} of what was "
                f"proposed lay on it, and routing changed by {rehearsal.routing_gain or 0:+.0%} of what hiding had "
                "cost. Review the new roads before you use them.",
            )
        return replace(self, warnings=warnings, rehearsal=rehearsal)._rated()

    def of_ticked(self, ticked: int, likely_wrong: float) -> "SelfCheck":
        """Return the check of a run that has ticked so many changes."""
        return replace(self, ticked=ticked, likely_wrong=round(likely_wrong))._rated()

    def _rated(self) -> "SelfCheck":
        rehearsal = self.rehearsal
        checked_km = max(self.held_out_km or 0, rehearsal.hidden_km if rehearsal else 0)
        found_nothing = bool(rehearsal and rehearsal.hidden_km and (rehearsal.completeness or 0) < _LEAST_RECOVERED)
        is_high = (
            (self.held_out_km or 0) >= _WELL_CHECKED_KM
            and min(self.held_out_completeness or 0, self.agreement or 1) >= _WELL_FOUND
            and (self.held_out_correctness or 0) >= _WELL_MAPPED
            and (not rehearsal or min(rehearsal.completeness or 0, rehearsal.precision or 0) >= _WELL_REHEARSED)
            and self.likely_wrong <= _FEW_WRONG * self.ticked
        )
        if self.warnings:
            return replace(self, trust="low")
        if checked_km < _LEAST_HIDDEN_KM or found_nothing:
            return replace(self, trust="unknown")
        return replace(self, trust="high" if is_high else "moderate")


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
