"""Warning of a file that the others hide. Most likely it is the same place at another date."""

import re
import warnings
from dataclasses import replace

import numpy as np
import shapely

from energies.arrays import imaged
from tiler.grid import Window
from tiler.scenes.scene import Scene

# In pixels: a rim that shows of a file which is otherwise hidden, and the squares that are read to make sure.
_RIM = 16
_SQUARE = 32
_SQUARES_ACROSS = 3
_MOST_READ = 8
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?:-?[01]\d-?[0-3]\d)?(?!\d)")
_ADVICE = "If one is of an earlier date, give it as --before."


def warn_of_hidden_files(scene: Scene) -> None:
    """Warn of the first file of which nothing shows. A catalogue's items are meant to overlap, and are left alone."""
    files = [number for number, stack in enumerate(scene.stacks) if scene.windows[number] and not stack[0].acquisition]
    for stack in (scene.stacks[number] for number in files):
        if len(stack) == 2 and stack[0].name != stack[1].name and len({_YEAR.sub("", one.name) for one in stack}) == 1:
            warnings.warn(f"{stack[0].name} and {stack[1].name} are read as two bands. {_ADVICE}", stacklevel=2)
            break
    boxes = np.array([scene.windows[number].box for number in files], object)
    tree = shapely.STRtree(boxes)
    covered = []
    for place, box in enumerate(boxes):
        above = [other for other in tree.query(box).tolist() if other < place]
        inner = box.buffer(-min(_RIM, min(scene.windows[files[place]].shape) / 4))
        if above and shapely.union_all(boxes[above]).covers(inner):
            covered.append((files[place], files[max(above, key=lambda other: (boxes[other] & box).area)]))
    for hidden, hiding in covered[:_MOST_READ]:
        if not _shows(scene, hidden):
            warnings.warn(
                f"{scene.stacks[hidden][0].name} is wholly hidden by {scene.stacks[hiding][0].name}, which comes "
                f"first, and shows only where that has clouds. {_ADVICE}",
                stacklevel=2,
            )
            return


def _shows(scene: Scene, number: int) -> bool:
    """Return whether the file has imagery at any of a few places where those before it have none."""
    above, own = (
        replace(scene, stacks=stacks, aoi=None) for stacks in (scene.stacks[:number], (scene.stacks[number],))
    )
    window = scene.windows[number]
    shares = (np.arange(_SQUARES_ACROSS) + 0.5) / _SQUARES_ACROSS
    for row in (window.top + shares * window.shape[0]).astype(int).tolist():
        for column in (window.left + shares * window.shape[1]).astype(int).tolist():
            square = Window(row, column, row, column).grown(_SQUARE // 2)
            lacking = ~imaged(above.read(square))
            if lacking.mean() > 0.5 and imaged(own.read(square))[lacking].any():
                return True
    return False
