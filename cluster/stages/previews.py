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

from cluster.runs.folder import RunFolder
from cluster.runs.journal import Journal
from cluster.stages.earlier import Earlier
from cluster.stages.probability import obscured_areas
from cluster.stages.vectors.partitions import Partitions
from energies.arrays import Floats
from roadgraph.changes.table import CHANGES, UNVERIFIED, accepted, most_confident_first, rejected, ticks
from roadgraph.graph.tables import GEOMETRY, PartitionedTable, Table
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
# From this many tiles on, several workers gather what the overview shows.
_MANY_TILES = 64
_LONGEST = Table("longest", {"pixels": GEOMETRY})
_FOREMOST = replace(CHANGES, name="foremost")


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
        table = _with_states(changes)
        foremost = _foremost(table).reset_index(drop=True)
        lines = np.asarray(foremost["pixels"], object)
        return cls(overview, old, unusable, foremost.drop(columns=["geometry", "pixels"]), lines, _totals(table))

    def chip_windows(self) -> tuple[tuple[Window, int], ...]:
        """Return the ground around each change that gets a card, with its row. Neighbours follow each other."""
        rows = self.table.index[~self.table["reason"].isin(_UNSEEN_REASONS)][:MOST_CHIPS]
        return tuple(sorted((_chip_window(self.changes[row]), int(row)) for row in rows))

    def with_chips(self, chips: Iterable[tuple[int, Picture]], earlier: Iterable[tuple[int, Picture]]) -> "Pictures":
        return replace(self, chips=dict(chips), earlier_chips=dict(earlier))


def _with_states(changes: pd.DataFrame) -> pd.DataFrame:
    is_ticked = ticks(changes, "accept")
    states = {
        UNVERIFIED: (changes["change"] == UNVERIFIED).to_numpy(),
        "accepted": accepted(changes),
        "rejected": rejected(changes),
        "to check in the field": ticks(changes, "check_in_field"),
        "ticked": is_ticked,
    }
    return pd.DataFrame(changes).assign(accept=is_ticked, state=np.select([*states.values()], [*states], "not ticked"))


def _totals(table: pd.DataFrame) -> pd.DataFrame:
    totals = table.groupby(["change", "state"])["length_m"].agg(count="size", km="sum").reset_index()
    return totals.assign(km=totals["km"] / 1000)


def _foremost(changes: pd.DataFrame) -> pd.DataFrame:
    return changes.sort_values("change", key=lambda kind: kind == UNVERIFIED, kind="stable")[:_MOST_CHANGES]


@dataclass(frozen=True)
class Previewing:
    scene: Scene
    folder: RunFolder
    tiles: Journal
    """Of the likelihood, whose entries hold the thumbnails."""
    edges: PartitionedTable | None
    changes: PartitionedTable
    registration: Registration
    earlier: Earlier | None


def pictures(partitions: Partitions, shared: Previewing) -> Pictures:
    totals = None
    if len(tiles := sorted(shared.tiles.finished())) >= _MANY_TILES:
        shared, totals = _condensed(partitions, shared, tiles)
    shown, stretch = partitions.once("pictures", _overview, shared)
    shown = shown if totals is None else replace(shown, totals=totals)
    windows = shown.chip_windows()
    batches = [windows[start : start + _CHIPS_AT_ONCE] for start in range(0, len(windows), _CHIPS_AT_ONCE)]

    def chips(*imagery: object) -> list[tuple[int, Picture]]:
        return [chip for _, found in partitions.runner.map("pictures", chips_of, imagery, batches) for chip in found]

    earlier = shared.earlier
    before = chips(earlier.scene, earlier.stretch, earlier.registration) if earlier else []
    return shown.with_chips(chips(shared.scene, stretch, Registration.none()), before)


def _condensed(partitions: Partitions, shared: Previewing, tiles: list[Window]) -> tuple[Previewing, pd.DataFrame]:
    """Return what gives the same overview from a few files, and the totals of all the changes."""
    tops = sorted({tile.top for tile in tiles})
    count = min(len(tops), math.isqrt(len(tiles) // 16))
    rows = [set(each.tolist()) for each in np.array_split(tops, count)]
    bands = Journal(partitions.work, "overview")

    def own(number: int) -> tuple[object, ...]:
        return ([tile for tile in tiles if tile.top in rows[number]],)

    found = dict(partitions.runner.map("pictures", _condense, (shared, bands, count), range(count), own))
    longest, foremost = (
        PartitionedTable.of(table, bands.work, {str(number): each[place] for number, each in found.items()})
        for place, table in enumerate((_LONGEST, _FOREMOST))
    )
    totals = pd.concat([found[number][2] for number in range(count)]).groupby(["change", "state"]).sum().reset_index()
    return replace(shared, tiles=bands, edges=longest, changes=foremost), totals


def _condense(
    everything: tuple[Previewing, Journal, int], number: int, tiles: list[Window]
) -> tuple[Floats, Floats, pd.DataFrame]:
    """Store one band of the overview, and the best of every `count`th partition. Returns their bounds, and totals."""
    shared, bands, count = everything
    scene = shared.scene
    band = Window(tiles[0].top, 0, tiles[-1].bottom, scene.grid.width)
    thumbnails = ((tile, shared.tiles.recall(tile)["thumbnail"]) for tile in tiles)
    top, bottom = (math.ceil(row / overview_step(scene)) for row in (band.top, band.bottom))
    bands.record(band, {"thumbnail": overview(thumbnails, scene)[top:bottom]})

    def dealt(table: PartitionedTable | None) -> Iterable[pd.DataFrame]:
        return map(table.partition, list(table.bounds)[number::count]) if table else ()

    totals = [_totals(_with_states(CHANGES.frame()))]
    foremost = CHANGES.frame()
    for changes in dealt(shared.changes):
        totals.append(_totals(_with_states(changes)))
        foremost = _foremost(_merged([foremost, changes]))
    lines = pd.DataFrame({"pixels": _longest_edges(dealt(shared.edges), scene)})
    name = str(number)
    return _LONGEST.write(bands.work, name, lines), _FOREMOST.write(bands.work, name, foremost), pd.concat(totals)


def _merged(changes: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return most_confident_first(pd.concat(map(CHANGES.frame, [None, *changes])))


def _longest_edges(partitions: Iterable[pd.DataFrame], scene: Scene) -> np.ndarray:
    lines = (partition["pixels"].to_numpy() for partition in partitions)
    return longest_lines(lines, scene.grid.window, overview_step(scene) / 4)


def _overview(shared: Previewing) -> tuple[Pictures, Stretch]:
    scene = shared.scene
    tiles = sorted(shared.tiles.finished())
    whole = overview(((tile, shared.tiles.recall(tile)["thumbnail"]) for tile in tiles), scene)
    stretch = Stretch.of(whole)
    step = overview_step(scene)
    areas = shapely.transform(np.array(obscured_areas(shared.folder), object), scene.grid.to_pixels)
    shown = Pictures.of(
        Picture(scene.grid.window.aligned(step), _jpeg(stretch(whole))),
        shared.registration.onto_image(_longest_edges(shared.edges.partitions() if shared.edges else (), scene)),
        shapely.simplify(shapely.get_parts(shapely.union_all(areas)), step),
        _merged(shared.changes.partitions()),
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
