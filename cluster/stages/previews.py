"""What the report shows: an overview with the roads on it, and a chip around each of the foremost changes.

Its size is bounded, whatever the size of the scene and the map.
"""

import io
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import shapely
from PIL import Image

from cluster.runs.journal import Journal
from cluster.stages.earlier import Earlier
from cluster.stages.vectors.partitions import Partitions
from roadgraph.changes.table import UNVERIFIED, accepted, rejected, ticks
from roadgraph.graph.tables import PartitionedTable
from tiler.grid import Window
from tiler.pictures import Stretch, overview, overview_step, shown_bands
from tiler.registration import Registration
from tiler.scenes.scene import Scene

MOST_CHIPS = 150
_MOST_CHANGES = 5_000
_MOST_OLD_LINES = 20_000
_CHIP_SIDES = (120, 480)
_CHIP_PIXELS = 240
_CHIPS_AT_ONCE = 20
_UNSEEN_REASONS = ("no imagery", "cloud or mask")


@dataclass(frozen=True)
class Picture:
    window: Window
    jpeg: bytes


@dataclass(frozen=True)
class Pictures:
    """Their geometry is in the image's pixels."""

    overview: Picture | None
    old: np.ndarray
    """The old roads. Of a large map, the longest."""
    unusable: np.ndarray
    """Polygons that clouds or a mask hide."""
    table: pd.DataFrame
    """The foremost rows of the layer `changes`, numbered from 0 and without geometry."""
    changes: np.ndarray
    """Their lines."""
    totals: pd.DataFrame
    """Of the whole layer: the `count` and the `km` of each `change` in each `state`."""
    chips: dict[int, Picture] = field(default_factory=dict)
    """By row of the `table`."""
    earlier_chips: dict[int, Picture] = field(default_factory=dict)
    """The same ground in the earlier imagery."""

    @classmethod
    def of(cls, overview: Picture | None, old: np.ndarray, unusable: np.ndarray, changes: pd.DataFrame) -> "Pictures":
        """`changes` is the layer, with its `pixels`."""
        is_ticked = ticks(changes, "accept")
        states = {
            UNVERIFIED: (changes["change"] == UNVERIFIED).to_numpy(),
            "accepted": accepted(changes),
            "rejected": rejected(changes),
            "to check in the field": ticks(changes, "check_in_field"),
            "ticked": is_ticked,
        }
        table = pd.DataFrame(changes).assign(
            accept=is_ticked, state=np.select([*states.values()], [*states], "not ticked")
        )
        totals = table.groupby(["change", "state"])["length_m"].agg(count="size", km="sum").reset_index()
        foremost = table.sort_values("change", key=lambda kind: kind == UNVERIFIED, kind="stable")
        foremost = foremost[:_MOST_CHANGES].reset_index(drop=True)
        lines = np.asarray(foremost["pixels"], object)
        return cls(
            overview,
            old,
            unusable,
            foremost.drop(columns=["geometry", "pixels"]),
            lines,
            totals.assign(km=totals["km"] / 1000),
        )

    def chip_windows(self) -> tuple[tuple[Window, int], ...]:
        """Return the ground around each change that gets a card, with its row. Neighbours follow each other."""
        rows = self.table.index[~self.table["reason"].isin(_UNSEEN_REASONS)][:MOST_CHIPS]
        return tuple(sorted((_chip_window(self.changes[row]), int(row)) for row in rows))

    def with_chips(self, chips: Iterable[tuple[int, Picture]], earlier: Iterable[tuple[int, Picture]]) -> "Pictures":
        return replace(self, chips=dict(chips), earlier_chips=dict(earlier))


@dataclass(frozen=True)
class Previewing:
    scene: Scene
    tiles: Journal
    """Of the likelihood, whose entries hold the thumbnails."""
    edges: PartitionedTable | None
    changes: PartitionedTable
    registration: Registration
    earlier: Earlier | None


def pictures(partitions: Partitions, shared: Previewing) -> Pictures:
    shown, stretch = partitions.once("pictures", _overview, shared)
    windows = shown.chip_windows()
    batches = [windows[start : start + _CHIPS_AT_ONCE] for start in range(0, len(windows), _CHIPS_AT_ONCE)]

    def chips(*imagery: object) -> list[tuple[int, Picture]]:
        return [chip for _, found in partitions.runner.map("pictures", chips_of, imagery, batches) for chip in found]

    earlier = shared.earlier
    before = chips(earlier.scene, earlier.stretch, earlier.registration) if earlier else []
    return shown.with_chips(chips(shared.scene, stretch, Registration.none()), before)


def _overview(shared: Previewing) -> tuple[Pictures, Stretch]:
    scene = shared.scene
    entries = {tile: shared.tiles.recall(tile) for tile in sorted(shared.tiles.finished())}
    whole = overview(((tile, entry["thumbnail"]) for tile, entry in entries.items()), scene)
    stretch = Stretch.of(whole)
    step = overview_step(scene)
    areas = np.array(
        [shapely.from_wkb(each["obscured"].tobytes()) for each in entries.values() if "obscured" in each], object
    )
    unusable = shapely.get_parts(shapely.union_all(shapely.transform(areas, scene.grid.to_pixels)))

    edges = (partition["pixels"].to_numpy() for partition in (shared.edges.partitions() if shared.edges else ()))
    shown = Pictures.of(
        Picture(scene.grid.window.aligned(step), _jpeg(stretch(whole))),
        shared.registration.onto_image(longest_lines(edges, scene.grid.window, step / 4)),
        shapely.simplify(unusable, step),
        next(shared.changes.partitions(), shared.changes.table.frame()),
    )
    return shown, stretch


def longest_lines(batches: Iterable[np.ndarray], extent: Window, tolerance: float) -> np.ndarray:
    """Return as many of the lines in `extent` as a page can hold, simplified."""
    kept = np.empty(0, object)
    for lines in batches:
        kept = np.concatenate([kept, shapely.simplify(lines[shapely.intersects(lines, extent.box)], tolerance)])
        kept = kept[np.argsort(-shapely.length(kept), kind="stable")[:_MOST_OLD_LINES]]
    return kept


def _chip_window(line: shapely.Geometry) -> Window:
    left, top, right, bottom = line.bounds
    side = 1.3 * max(right - left, bottom - top)
    middle = (line.envelope.centroid if side <= _CHIP_SIDES[1] else line.interpolate(0.5, normalized=True)).coords[0]
    column, row = (round(value) for value in middle)
    return Window(row, column, row, column).grown(math.ceil(np.clip(side, *_CHIP_SIDES) / 2))


def chips_of(
    shared: tuple[Scene, Stretch, Registration], windows: tuple[tuple[Window, int], ...]
) -> list[tuple[int, Picture]]:
    """Return the picture of each window, with its row. The registration says where the scene shows that ground."""
    scene, stretch, registration = shared
    chips = []
    for window, row in windows:
        image = scene.read_unscreened(registration.shifted(window))
        chips.append((row, Picture(window, _jpeg(stretch(image[..., shown_bands(scene)]), _CHIP_PIXELS))))
    return chips


def _jpeg(pixels: np.ndarray, longest_side: int | None = None) -> bytes:
    image = Image.fromarray(pixels)
    buffer = io.BytesIO()
    if longest_side:
        image.thumbnail((longest_side, longest_side))
    image.save(buffer, "JPEG", quality=78)
    return buffer.getvalue()
