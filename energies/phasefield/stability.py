"""Stability of a long straight bar: from parameters to stable widths, and back.

Per unit length, the part of a bar's energy that depends on its width W is 4/3·α·W + β·S(W) + β₂·L(W), where S and L
integrate the interaction between its two sides. A width is stable where that has a local minimum.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from energies.arrays import Floats
from energies.errors import InputError
from energies.phasefield.prior import Prior, interaction

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_AREA_COST = 4 / 3
# The sides repel most at about 0.8 d, so stable widths lie between there and 2 d.
_WIDTH_OVER_RANGE = 1.3


def bar_energy(prior: Prior, widths: Floats) -> Floats:
    """The width-dependent energy per unit length, for each of `widths`."""
    standard = _facing_sides(widths, prior.d, 0)
    linear = _facing_sides(widths, prior.d2, 2)
    return _AREA_COST * prior.alpha * widths + prior.beta * standard + prior.beta2 * linear


def stable_widths(prior: Prior) -> tuple[float, ...]:
    """The widths in pixels at which a bar is stable: none, one or two."""
    widths = np.linspace(0, prior.reach, 1201)[1:]
    standard = _repulsion(widths, prior.d, 0)
    linear = _repulsion(widths, prior.d2, 2)
    slopes = _AREA_COST * prior.alpha - prior.beta * standard - prior.beta2 * linear
    rising = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    return tuple(float(np.interp(0, slopes[i : i + 2], widths[i : i + 2])) for i in rising)


def prior_for_widths(
    widths: Sequence[float], lam: float, alpha: float, straightness: float = 3.0, linear_share: float = 0.5
) -> Prior:
    """The prior under which exactly `widths` (one or two, in pixels) are stable.

    One width leaves two freedoms: `straightness` is d₂/d, and `linear_share` is the part of the repulsion between
    the bar's sides that E_L supplies. Two widths use them up.
    """
    match sorted(set(widths)):
        case [width]:
            d = width / _WIDTH_OVER_RANGE
            standard, linear = _repulsions([width], d, straightness * d)[0]
            beta, beta2 = _AREA_COST * alpha * np.array([(1 - linear_share) / standard, linear_share / linear])
            prior = Prior(lam, alpha, float(beta), d, float(beta2), straightness * d)
            if not _holds(prior, [width]):
                raise InputError(
                    f"With straightness {straightness:g} and linear_share {linear_share:g}, roads are not stable at "
                    "the given width alone. Lower linear_share."
                )
            return prior
        case [narrow, wide]:
            return _prior_for_pair(narrow, wide, lam, alpha)
    raise InputError(f"The prior holds one or two road widths, not {len(set(widths))}. Give one or two.")


@lru_cache
def _prior_for_pair(narrow: float, wide: float, lam: float, alpha: float) -> Prior:
    """Of the ranges that make both widths stable, those with the highest barrier between the two."""
    barriers = {}
    for narrow_ratio, wide_ratio in product(np.linspace(1.0, 1.7, 8), np.linspace(0.7, 1.3, 13)):
        d = float(narrow / narrow_ratio)
        d2 = float(wide / wide_ratio)
        beta, beta2 = np.linalg.solve(_repulsions([narrow, wide], d, d2), np.full(2, _AREA_COST * alpha))
        if min(beta, beta2) > 0 and _holds(
            prior := Prior(lam, alpha, float(beta), d, float(beta2), d2), [narrow, wide]
        ):
            energies = bar_energy(prior, np.linspace(narrow, wide, 50))
            barriers[prior] = energies.max() - max(energies[0], energies[-1])
    if not barriers:
        raise InputError(
            f"Two road widths in the ratio {wide / narrow:.2g} cannot both be stable. "
            "Give widths in a ratio from 1.3 to 10, or one width between them."
        )
    return max(barriers, key=barriers.__getitem__)


def _holds(prior: Prior, widths: list[float]) -> bool:
    found = stable_widths(prior)
    return len(found) == len(widths) and np.allclose(found, widths, rtol=1e-3)


def _repulsions(widths: list[float], d: float, d2: float) -> Floats:
    """Rows of (standard, linear) repulsion, one per width."""
    return np.column_stack([_repulsion(np.array(widths), d, 0), _repulsion(np.array(widths), d2, 2)])


def _repulsion(widths: Floats, d: float, power: int) -> Floats:
    step = 1e-5 * d
    return (_facing_sides(widths - step, d, power) - _facing_sides(widths + step, d, power)) / (2 * step)


def _facing_sides(widths: Floats, d: float, power: int) -> Floats:
    """4 ∫ tᵖ Ψ(√(W² + t²) / d) dt along the far side. Unlike the paper's form in η, the integrand is smooth."""
    half_length = np.sqrt(np.maximum(4 * d * d - widths**2, 0))
    along = half_length[..., None] * _NODES
    return 4 * half_length * ((along**power * interaction(np.hypot(widths[..., None], along) / d)) @ _WEIGHTS)
