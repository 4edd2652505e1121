"""Comparing the old map with the image: how well its roads show, and the candidates to change them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of, window_named
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays, part_of, under
from roadgraph.changes import reclassed, removed
from roadgraph.changes.added import classes
from roadgraph.changes.measuring import Observer, Scale
from roadgraph.changes.moved import matching, quarters
from roadgraph.changes.pieces import Piece, pieces_of
from roadgraph.changes.policy import Policy
from roadgraph.changes.rebuilt import roundabouts
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.scoring import likely_length, rate_of
from roadgraph.changes.survey import SECTIONS, surveyed, with_neighbours
from roadgraph.changes.table import MOVED, REBUILT, RECLASSED, REMOVED
from roadgraph.graph import driving
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.sections import Sections
from roadgraph.graph.tables import PartitionedTable
from roadgraph.labels import spread_choice
from tiler.files import Files
from tiler.grid import Window

_TABLES = {MOVED: quarters.CANDIDATES, REMOVED: removed.CANDIDATES, RECLASSED: reclassed.CANDIDATES}
_EXAMPLE_BLOCKS = 16
# In pixels: by how much the registration may differ between two places close together.
_SLACK = 2.0


@dataclass(frozen=True)
class Comparison:
    """The old map laid over the rasters. It is small, and can be sent to a worker."""

    work: Files
    network: OldNetwork
    frame: MapFrame
    rasters: RasterSource
    sections: PartitionedTable
    """Each file has the name of the partition of `network.edges` that holds its sections' lowest edges."""
    length: float
    """Of the roads that have imagery, in road widths."""
    keeps_left: bool = False
    """The side of driving."""
    marks_bridges: bool = False
    """Whether the map says of any road that it is a bridge."""

    @property
    def windows(self) -> list[Window]:
        return [window_named(name) for name in self.sections.bounds]

    def observer(self) -> Observer:
        """A road that runs into an excluded area is still judged whole, or a misplaced one would be doubled outside."""
        return replace(self.rasters, restrictions=Restrictions()).observer()

    def edges_of(self, sections: pd.DataFrame) -> Sections:
        """Return these rows of `sections` with their edges."""
        edges = self.network.edges.near(self._onto_map(sections["pixels"].to_numpy()), _SLACK)
        registration = self.frame.registration
        return Sections.of(edges, registration).only(sections["id"].to_numpy(), registration)

    def pieces_of(self, sections: pd.DataFrame) -> dict[int, list[Piece]]:
        """Return the pieces of these rows of `sections`, by id."""
        whole = self.edges_of(sections)
        edges = list(whole.edges.itertuples(index=False))
        return {
            section: pieces_of([edges[row] for row in whole.rows_of(number)], self.frame)
            for number, section in enumerate(whole.ids.tolist())
        }

    def lines_near(self, pixels: np.ndarray, distance: float) -> pd.DataFrame:
        """Return the rows of `LINES` near these lines of the image."""
        return self.network.lines.near(self._onto_map(pixels), distance + _SLACK)

    def _onto_map(self, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(shapely.transform(pixels, self.frame.registration.onto_map))


def survey(
    partitions: Partitions, network: OldNetwork, frame: MapFrame, rasters: RasterSource, drive_on: str | None
) -> Comparison:
    """Store the old roads' sections. The result's `rasters` have the scale that those roads show."""
    blank = Comparison(partitions.work, network, frame, rasters, partitions.table(SECTIONS, []), 0.0)
    summaries = partitions.each("compare", _survey, blank, map(window_named, network.edges.bounds)).values()
    on_the_left, on_the_right = sum((each["oncoming"] for each in summaries), np.zeros(2, int))
    return replace(
        blank,
        keeps_left=drive_on == "left" if drive_on else bool(on_the_right > on_the_left),
        marks_bridges=any(each["bridges"] for each in summaries),
        rasters=replace(rasters, scale=Scale.of(summaries)),
        sections=partitions.table(SECTIONS, summaries),
        length=sum(int(each.get("seen", 0)) for each in summaries) / rasters.road_width,
    )


def find_candidates(
    partitions: Partitions, comparison: Comparison, policy: Policy
) -> tuple[dict[str, PartitionedTable], Policy]:
    """Return the scored candidates of each kind, and the policy that knows their rates."""
    windows = comparison.windows
    rings = partitions.each("roundabouts", _roundabouts, comparison, windows).values()
    rebuilt = partitions.table(roundabouts.CANDIDATES, rings)
    matched = partitions.each("match", _match, (comparison, rebuilt, None), windows).values()
    first = matching.FirstPass(comparison.sections, partitions.table(matching.MATCHES, matched))
    matched = partitions.each("match", _match, (comparison, rebuilt, first), windows, level=1).values()
    shared = comparison, partitions.table(matching.MATCHES, matched), policy
    summaries = partitions.each("candidates", _candidates, shared, windows).values()
    for kind in _TABLES:
        policy = policy.with_rate(kind, rate_of((part_of(each, kind) for each in summaries), comparison.length))
    return {kind: partitions.table(table, summaries) for kind, table in _TABLES.items()} | {REBUILT: rebuilt}, policy


def fit_classes(partitions: Partitions, comparison: Comparison, seed: int) -> classes.RoadClasses | None:
    """Learn how the map classes its roads, from blocks that are spread over the imagery."""
    scene = comparison.rasters.scene
    lengths = comparison.network.roads.length_by_block(scene.grid.window)
    imaged = {block: length for block, length in lengths.items() if any(block & each for each in scene.windows)}
    found = partitions.each("classes", _class_examples, comparison, spread_choice(imaged, _EXAMPLE_BLOCKS))
    examples = [each for each in found.values() if each]
    return partitions.once("classes", _fit_classes, (examples, seed)) if examples else None


def _survey(shared: Comparison, partition: Window) -> Arrays:
    edges = shared.network.edges
    sections = Sections.led_from(edges, edges.partition(name_of(partition)), shared.frame.registration)
    rows, counts = surveyed(sections, shared.observer().rasters)
    seen = np.rint(rows["seen"].to_numpy()).astype(np.int64).sum()
    width = shared.rasters.road_width
    one_ways = sections.edges[sections.edges["oneway"] != 0]
    oncoming = driving.oncoming(one_ways, edges.near(one_ways["pixels"].to_numpy(), driving.REACH * width), width)
    return {
        **counts,
        "seen": seen,
        "oncoming": oncoming,
        "bridges": sections.edges["bridge"].sum(),
        **stored(shared.work, SECTIONS, name_of(partition), rows),
    }


def _roundabouts(shared: Comparison, partition: Window) -> Arrays:
    observer = shared.observer()
    own = shared.sections.partition(name_of(partition))
    around = shared.sections.near(own["pixels"].to_numpy(), roundabouts.REACH * shared.rasters.road_width)
    rows = []
    for ring in roundabouts.rings_among(around, observer):
        if ring.section in own["id"].to_numpy():
            arms = around[shapely.intersects(around["pixels"].to_numpy(), ring.disc)]
            rows.append(
                roundabouts.candidate(ring, arms, shared.pieces_of(arms), shared.frame, observer, shared.keeps_left)
            )
    found = pd.DataFrame(filter(None, rows), columns=list(roundabouts.CANDIDATES.columns))
    return stored(shared.work, roundabouts.CANDIDATES, name_of(partition), found, shared.frame.crs)


def _match(shared: tuple[Comparison, PartitionedTable, matching.FirstPass | None], partition: Window) -> Arrays:
    comparison, rebuilt, first = shared
    own = comparison.sections.partition(name_of(partition))
    if first and (own := first.disturbed(own, comparison.rasters.road_width)).empty:
        return {}
    sections = with_neighbours(comparison.sections, own, matching.HOPS)
    matcher = matching.Matcher(sections, comparison.sections, first, rebuilt, comparison.observer())
    file = name_of(partition) if first else f"first-{name_of(partition)}"
    return stored(comparison.work, matching.MATCHES, file, matcher.matches(own["id"].to_numpy()))


def _candidates(shared: tuple[Comparison, PartitionedTable, Policy], partition: Window) -> Arrays:
    comparison, matches, policy = shared
    name = name_of(partition)
    observer = comparison.observer()
    own = pd.DataFrame(comparison.sections.partition(name))
    around = comparison.sections.near(own["pixels"].to_numpy(), comparison.rasters.road_width)
    absences = removed.absences(own, around, observer)
    found = {
        MOVED: _moves(comparison, matches, name, observer),
        REMOVED: absences.assign(
            geometry=shapely.transform(absences["pixels"].to_numpy(), comparison.frame.from_image)
        ),
        RECLASSED: _opened(comparison, own, observer),
    }
    summary: dict[str, np.ndarray] = {}
    for kind, rows in found.items():
        rows = rows.assign(score=policy.scorers[kind].score(rows))
        summary |= under(kind, likely_length(rows))
        summary |= stored(comparison.work, _TABLES[kind], name, rows, comparison.frame.crs)
    return summary


def _moves(comparison: Comparison, matches: PartitionedTable, name: str, observer: Observer) -> pd.DataFrame:
    """Those whose lowest match lies in this partition."""
    reach = quarters.CARRIED * comparison.rasters.road_width

    def sections_near(quarter: quarters.Quarter) -> pd.DataFrame:
        pixels = quarter.matches["pixels"].to_numpy()
        return comparison.sections.near(pixels, 2 * reach if quarter.carries_paths else reach / 2)

    whole = [(each, sections_near(each)) for each in quarters.Quarter.led_from(name, matches, observer) if each.matters]
    if not (whole := [(quarter, near) for quarter, near in whole if not quarter.lies_in_a_median(near)]):
        return quarters.CANDIDATES.frame()
    found = [quarter for quarter, _ in whole]
    moving = pd.concat([quarter.matches for quarter in found])
    touched = comparison.sections.near(moving["pixels"].to_numpy(), _SLACK)
    pieces = comparison.pieces_of(touched[touched["id"].isin(moving["section"])])
    rows = []
    for quarter, near in whole:
        pixels = quarter.matches["pixels"].to_numpy()
        lines = comparison.lines_near(pixels if quarter.carries_paths else pixels[:0], reach)
        rows.append(quarter.shape_features(near) | quarter.courses(pieces, near, lines, comparison.frame))
    return pd.DataFrame(rows).join(quarters.measured(found, observer))


def _opened(comparison: Comparison, own: pd.DataFrame, observer: Observer) -> pd.DataFrame:
    """Among the lines that come to a road. Each belongs to the partition of the lowest section that it comes to."""
    reach = reclassed.REACH * comparison.rasters.road_width
    lines = comparison.lines_near(own["pixels"].to_numpy(), reach)
    lines = lines[lines["reclassable"]]
    lines = lines.assign(pixels=comparison.frame.registration.onto_image(lines["pixels"].to_numpy()))
    roads = comparison.sections.near(lines["pixels"].to_numpy(), reach)
    line, road = shapely.STRtree(roads["pixels"].to_numpy()).query(
        lines["pixels"].to_numpy(), "dwithin", distance=reach
    )
    lowest = roads["id"].iloc[road].groupby(line).min()
    return reclassed.opened(lines.iloc[lowest.index[lowest.isin(own["id"])]], roads["pixels"].to_numpy(), observer)


def _class_examples(shared: Comparison, block: Window) -> Arrays:
    near = shared.sections.near(block)
    middles = shapely.get_coordinates(shapely.line_interpolate_point(near["pixels"].to_numpy(), 0.5, normalized=True))
    own = near[block.holds(middles)]
    around = shared.sections.near(own["pixels"].to_numpy(), shared.rasters.road_width)
    return classes.examples(own, around, shared.observer().rasters)


def _fit_classes(shared: tuple[list[Arrays], int]) -> classes.RoadClasses | None:
    examples, seed = shared
    columns = (np.concatenate([each[name] for each in examples]) for name in ("numbers", "continues", "classes"))
    numbers, continues, names = columns
    return classes.RoadClasses.fit(numbers, continues, names, seed)
