"""What kind of place a town is."""

from dataclasses import dataclass

import numpy as np

from training.towns.canvas import log_uniform, varied

GRASS = (0.30, 0.38, 0.21)
DRY_GRASS = (0.48, 0.46, 0.32)
LEAF_LITTER = (0.38, 0.31, 0.24)
SOIL = (0.47, 0.36, 0.27)
SAND = (0.76, 0.69, 0.58)
CONCRETE = (0.52, 0.51, 0.49)
WATER = (0.10, 0.16, 0.18)
FOLIAGE = (0.17, 0.25, 0.13)
TWIGS = (0.42, 0.38, 0.33)
WHITE = np.array([0.92, 0.92, 0.92])
_ROOFS = ((0.6, 0.33, 0.25), (0.42, 0.34, 0.28), (0.25, 0.38, 0.6), (0.7, 0.62, 0.5), (0.3, 0.42, 0.36))


@dataclass(frozen=True)
class _Kind:
    """The ranges from which a town's style is drawn."""

    share: float
    streets: tuple[int, int]
    spacing: tuple[float, float]
    grounds: tuple[tuple[float, float, float], ...]
    woods: tuple[float, float]
    house: tuple[float, float]
    infill: tuple[int, int]
    yards: tuple[int, int]


_KINDS = {
    "suburb": _Kind(0.24, (10, 35), (55, 100), (GRASS, DRY_GRASS, LEAF_LITTER), (0.15, 0.7), (9, 15), (0, 300), (0, 5)),
    "woods": _Kind(0.2, (3, 12), (80, 140), (LEAF_LITTER, GRASS, LEAF_LITTER), (0.6, 1), (10, 16), (0, 10), (0, 2)),
    "farms": _Kind(0.16, (2, 9), (80, 160), (GRASS, SOIL, DRY_GRASS), (0.02, 0.3), (9, 18), (0, 30), (0, 2)),
    "city": _Kind(0.19, (15, 45), (45, 90), (CONCRETE, CONCRETE, GRASS), (0, 0.35), (8, 22), (800, 3500), (1, 10)),
    "works": _Kind(0.18, (8, 28), (55, 120), (CONCRETE, GRASS, SOIL), (0, 0.4), (18, 50), (50, 600), (5, 20)),
    "desert": _Kind(0.03, (6, 30), (50, 110), (SAND, SOIL, SAND), (0, 0.1), (10, 22), (0, 600), (0, 6)),
}


@dataclass(frozen=True)
class Style:
    kind: str
    streets: int
    spacing: float
    """Between streets, in metres."""
    bend: float
    """Of streets, in radians a metre."""
    width: float
    """Of an ordinary street, in metres."""
    paving: np.ndarray
    grounds: list[np.ndarray]
    roofs: list[np.ndarray]
    woods: float
    """The share of the open ground that has trees."""
    leafless: float
    """The share of the trees that are bare."""
    house: float
    """The size of an ordinary building, in metres."""
    height: float
    """Of an ordinary building, in metres."""
    infill: int
    """How many buildings are tried away from the streets."""
    yards: int
    """How many car parks and paved yards are tried."""

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Style":
        name = rng.choice(list(_KINDS), p=[kind.share for kind in _KINDS.values()])
        kind = _KINDS[name]
        planned = rng.random() < (0.75 if name in ("city", "works") else 0.3)
        paving = varied(rng, np.full(3, rng.uniform(0.18, 0.64)), 0, 0.025)
        roofs = [varied(rng, np.full(3, log_uniform(rng, 0.18, 0.95)), 0, 0.03) for _ in range(5)]
        roofs += [paving, WHITE] + [np.array(_ROOFS[rng.integers(len(_ROOFS))])] * rng.choice([1, 1, 2, 10])
        return cls(
            kind=name,
            streets=rng.integers(*kind.streets),
            spacing=rng.uniform(*kind.spacing),
            bend=log_uniform(rng, 0.0001, 0.001) if planned else log_uniform(rng, 0.002, 0.012),
            width=rng.uniform(5, 10.5),
            paving=paving,
            grounds=[varied(rng, colour, 0.22, 0.05) for colour in kind.grounds],
            roofs=roofs,
            woods=rng.uniform(*kind.woods),
            leafless=rng.uniform(0.5, 1) if rng.random() < 0.5 else 0,
            house=log_uniform(rng, *kind.house),
            height=log_uniform(rng, 5, 22) if name == "city" else rng.uniform(4, 9),
            infill=rng.integers(*kind.infill),
            yards=rng.integers(*kind.yards),
        )
