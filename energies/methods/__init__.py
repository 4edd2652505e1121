"""Methods: each states its halo and turns one tile's evidence into a road region."""

from energies.methods.phase_field import Contour, PhaseField
from energies.methods.threshold import Threshold

__all__ = ["METHODS", "Contour", "PhaseField", "Threshold"]

METHODS: dict[str, type] = {"phase-field": PhaseField, "contour": Contour, "threshold": Threshold}
