"""Draw halo.png and seam.png from a drawn scene: python docs/figures/tiles.py."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from scipy import ndimage

from energies.methods import PhaseField
from energies.methods.base import Evidence
from tiler.grid import Window

SCENE = Window(0, 0, 256, 384)
TILE = 64
METHOD = PhaseField((7.0,))
ROADS = [[(0, 70), (200, 100), (384, 60)], [(150, 0), (170, 256)], [(0, 200), (384, 170)], [(300, 77), (290, 256)]]
BLUE = "#0072b2"
ORANGE = "#e69f00"


def drawn_log_odds() -> np.ndarray:
    """Roads under blotches of doubt."""
    rows, columns = np.indices(SCENE.shape) + 0.5
    away = shapely.distance(shapely.points(columns, rows), shapely.MultiLineString(ROADS))
    blotches = 11 * ndimage.gaussian_filter(np.random.default_rng(2).normal(size=SCENE.shape), 2)
    return (np.clip(2.5 * (3.5 - away), -4, 3) + blotches).astype(np.float32)


def mask_by_tiles(log_odds: np.ndarray, side: int, halo: int) -> np.ndarray:
    mask = np.zeros(SCENE.shape, bool)
    for block in SCENE.blocks(side):
        tile = block & SCENE
        window = tile.grown(halo) & SCENE
        part = log_odds[window.slices]
        region = METHOD(Evidence(part, np.zeros_like(part), (window.top, window.left)))
        mask[tile.slices] = region.mask[tile.within(window)]
    return mask


def show(axes: Axes, picture: np.ndarray, title: str, side: int) -> None:
    axes.imshow(picture, cmap="gray_r", extent=(0, SCENE.right, SCENE.bottom, 0), interpolation="nearest")
    axes.set(title=title, xticks=range(0, SCENE.right, side), yticks=range(0, SCENE.bottom, side))
    axes.tick_params(length=0, labelbottom=False, labelleft=False)
    axes.grid(color=BLUE, linewidth=0.6)


def draw_halo(log_odds: np.ndarray, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(5.6, 4), layout="constrained")
    show(axes, np.clip(log_odds, -4, 4), "A task solves a tile with its halo, and writes the tile", TILE)
    tile = Window(64, 128, 128, 192)
    for window, colour, name in ((tile.grown(METHOD.halo), ORANGE, "halo"), (tile, BLUE, "tile")):
        axes.add_patch(Rectangle(window.origin, *window.shape[::-1], fill=False, color=colour, lw=2.5, label=name))
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90)


def draw_seam(log_odds: np.ndarray, path: Path) -> None:
    whole = mask_by_tiles(log_odds, max(SCENE.shape), 0)
    figure, panels = plt.subplots(1, 2, figsize=(9.6, 3.6), layout="constrained")
    for axes, halo in zip(panels, (0, METHOD.halo), strict=True):
        mask = mask_by_tiles(log_odds, TILE, halo)
        rows, columns = np.nonzero(mask != whole)
        show(axes, mask, f"Halo of {halo}: {len(rows)} pixels differ from one untiled solve", TILE)
        axes.scatter(columns + 0.5, rows + 0.5, s=5, color=ORANGE, linewidths=0)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    here = Path(__file__).parent
    draw_halo(drawn_log_odds(), here / "halo.png")
    draw_seam(drawn_log_odds(), here / "seam.png")
