"""Methods: each states its halo and turns one tile's evidence into a road region."""

from energies.methods.base import Method
from energies.methods.coarse_to_fine import CoarseToFine
from energies.methods.crf import HigherOrderCrf
from energies.methods.directed import Directed
from energies.methods.phase_field import Contour, PhaseField
from energies.methods.snakes import Snakes
from energies.methods.threshold import Threshold

__all__ = ["METHODS", "CoarseToFine", "Contour", "Directed", "HigherOrderCrf", "PhaseField", "Snakes", "Threshold"]

METHODS: dict[str, type[Method]] = {
    "phase-field": PhaseField,
    "contour": Contour,
    "threshold": Threshold,
    "coarse-to-fine": CoarseToFine,
    "directed": Directed,
    "crf": HigherOrderCrf,
    "snakes": Snakes,
}
