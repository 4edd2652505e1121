"""A whole town, and the camera that takes its picture."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from training.towns import ground, paving, streets, trees
from training.towns.canvas import Stencil, log_uniform, noise
from training.towns.plots import Plots
from training.towns.style import Style


@dataclass(frozen=True)
class Town:
    image: np.ndarray
    """(row, column, colour) in bytes, at 1 m."""
    streets: list[streets.Street]
    cover: dict[str, np.ndarray]
    """Where each of the `COVERS` is, from 0 to 1."""


def draw_town(rng: np.random.Generator) -> Town:
    style = Style.draw(rng)
    network = streets.grow(rng, style.streets, style.spacing, style.bend, style.width)
    taken, paths, rails, paved = (Stencil() for _ in range(4))
    picture = ground.land(rng, style)
    picture = ground.waters_and_ways(rng, style, picture, taken, paths, rails)
    for street in network:
        taken.line(street.points, street.width + 1)
        paved.line(street.points, street.width)
    plots = Plots(rng, style, taken)
    plots.build(network)
    paving.pave(rng, style, network, plots.surface, plots.details, paths)
    picture = plots.gardens.over(picture, 1 + 0.1 * noise(rng, 2, 5))
    dust = np.clip(1 - log_uniform(rng, 0.02, 0.3) * (1 + noise(rng, 4, 30)), 0.3, 1)
    picture = plots.surface.over(picture, 1 + log_uniform(rng, 0.015, 0.07) * noise(rng, 1.5, 6, 40), dust)
    picture = plots.details.over(picture, 1 + log_uniform(rng, 0.02, 0.08) * noise(rng, 1.5, 6))
    in_leaf, bare = trees.plant(rng, style, network, taken.array(), plots.cleared.array())
    picture, crowns, shadows = trees.add_trees_and_shadows(rng, picture, plots.heights.array(), in_leaf, bare)
    roofs = plots.heights.array() > 0
    yards = (plots.yards.array() > 0) & ~roofs
    open_ground = ~(roofs | yards) * (1 - paved.array()) * (1 - crowns)
    cover = {
        "path": paths.array() * (1 - rails.array()) * open_ground,
        "railway": rails.array() * open_ground,
        "paving": yards * (1 - crowns),
        "roof": roofs * (1 - crowns),
        "hidden": np.maximum(crowns, shadows * ~roofs),
    }
    return Town(_photograph(rng, picture), network, cover)


def _photograph(rng: np.random.Generator, picture: np.ndarray) -> np.ndarray:
    """Add a camera's blur or sharpening, its noise and its compression."""
    blur = log_uniform(rng, 0.25, 0.9)
    picture = ndimage.gaussian_filter(picture, (blur, blur, 0))
    if rng.random() < 0.4:
        picture += rng.uniform(0.3, 1.2) * (picture - ndimage.gaussian_filter(picture, (1, 1, 0)))
    picture += log_uniform(rng, 0.002, 0.02) * rng.standard_normal((*picture.shape[:2], rng.choice([1, 3])), np.float32)
    image = (np.clip(picture, 0, 1) * 255).astype(np.uint8)
    if rng.random() < 0.4:
        file = io.BytesIO()
        Image.fromarray(image).save(file, "JPEG", quality=int(rng.integers(45, 95)))
        return np.asarray(Image.open(file))
    return image
