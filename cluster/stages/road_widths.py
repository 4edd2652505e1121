"""Finding whether a scene has wide roads as well as narrow ones, from the image under the old map."""

import numpy as np
import shapely
from shapely.ops import substring

from cluster.runner import Runner
from energies.arrays import Floats
from energies.widths import paved_width, width_classes
from roadgraph.labels import spread_choice
from roadgraph.lines import Roads, line_parts
from tiler.grid import Window
from tiler.scenes.scene import Scene

_MOST_BLOCKS = 12
_MOST_STRETCHES_IN_BLOCK = 20
# In road widths. Kerbs are sought up to 2.5 guesses from the line.
_STRETCH = 16
_GUESS = 1.6


def measure_widths(runner: Runner, scene: Scene, roads: Roads, road_width: float) -> tuple[float, ...]:
    """Return the paved width of the narrow roads and, if there are enough, of the wide ones. All are in pixels.

    The result is empty if the image shows too few kerbs.
    """
    blocks = imaged_road_blocks(scene, roads, _MOST_BLOCKS)
    if not blocks:
        return ()
    found = dict(runner.map("widths", _widths_in, (scene, roads, road_width), blocks))
    return width_classes(np.concatenate(list(found.values())))


def imaged_road_blocks(scene: Scene, roads: Roads, count: int) -> list[Window]:
    """Return up to `count` blocks that have both imagery and roads, spread over the scene."""
    lengths = roads.length_by_block(scene.grid.window)
    imaged = {block: length for block, length in lengths.items() if any(block & each for each in scene.windows)}
    return spread_choice(imaged, count)


def _widths_in(shared: tuple[Scene, Roads, float], block: Window) -> Floats:
    scene, roads, road_width = shared
    guess = _GUESS * road_width
    lines = roads.near(block)
    step = _STRETCH * road_width
    stretches = [
        substring(line, start, start + step)
        for line in line_parts(shapely.clip_by_rect(lines, *block.box.bounds))[0]
        for start in np.arange(0, line.length - step / 2, step)
    ]
    window = block.grown(round(3 * guess))
    image = scene.read(window)
    widths = []
    for stretch in stretches[:: len(stretches) // _MOST_STRETCHES_IN_BLOCK + 1]:
        width = paved_width(image, shapely.get_coordinates(stretch) - window.origin, guess)
        # Paving that the map draws as two lines is two carriageways, not one wide road.
        mapped = shapely.length(shapely.intersection(lines, stretch.buffer(width / 2, cap_style="flat"))).sum()
        if width != guess and mapped < 1.7 * stretch.length:
            widths.append(width)
    return np.array(widths)
