"""Writing `roads.gpkg`, `previous.gpkg` and the published tables. Workers do it, so the client never holds the map."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cluster.runs.folder import CANDIDATES, FORMAT_VERSION, NETWORK, NETWORK_TABLES, PREVIOUS, ROADS, RunFolder
from cluster.stages import probability
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.outlining import surfaces_of
from cluster.stages.vectors.partitions import Partitions
from roadgraph.changes.applying import apply_changes
from roadgraph.changes.table import CHANGES, FOUND, KINDS, REMOVED, UNVERIFIED, change_table
from roadgraph.evaluation.city import BUFFER, evaluate_maps
from roadgraph.evaluation.matching import Figures
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.formats.frames import to_frame
from roadgraph.maps.formats.ogr import layers_of
from roadgraph.maps.read import RoadMap
from roadgraph.maps.styles import add_styles
from roadgraph.maps.write import write_layer, write_rows
from tiler.crs import reprojected
from tiler.files import Files

_STAMP = {"ROADFIELD_FORMAT_VERSION": str(FORMAT_VERSION)}


@dataclass(frozen=True)
class Tables:
    """What the stages have stored."""

    folder: RunFolder
    network: OldNetwork | None
    changes: PartitionedTable
    candidates: list[PartitionedTable]
    outlines: PartitionedTable | None
    frame: MapFrame
    rules: OwnersRules


@dataclass(frozen=True)
class Written:
    changes: PartitionedTable
    """The layer `changes` as one partition, with `pixels`."""
    crs: str
    layers: tuple[str, ...]
    """Of `roads.gpkg`."""
    kilometres: dict[str, float]
    """Of the ticked changes of each kind, and of the unverified roads."""
    unticked_km: float
    ticked: int
    likely_wrong: float
    """The sum of the ticked changes' chances of being wrong."""
    unusable_km2: float
    evaluation: Figures | None


def write(partitions: Partitions, tables: Tables, truth: RoadMap | None, road_width: float) -> Written:
    """Write the vector outputs. With a `truth`, they are evaluated as roads of `road_width` metres."""
    outputs = [ROADS, CANDIDATES, *([PREVIOUS, NETWORK] if tables.network else [])]
    written = dict(partitions.runner.map("write", _write, (tables, partitions.work, truth, road_width), outputs))[ROADS]
    assert written is not None
    return written


def _write(shared: tuple[Tables, Files, RoadMap | None, float], output: str) -> Written | None:
    tables = shared[0]
    if output == ROADS:
        return _write_roads(*shared)
    if output == CANDIDATES:
        _copy_candidates(tables.candidates, tables.folder)
        return None
    assert tables.network is not None
    (_write_previous if output == PREVIOUS else _copy_network)(tables.network, tables.folder)
    return None


def _write_roads(tables: Tables, work: Files, truth: RoadMap | None, road_width: float) -> Written:
    frame = tables.frame
    features = tables.network.features if tables.network else None
    rows = [FOUND.frame(), *map(pd.DataFrame, tables.changes.partitions())]
    changes = change_table(pd.concat(map(FOUND.frame, rows)), frame.crs, frame.grid)
    applied = apply_changes(features, changes.drop(columns="pixels"), changes["accept"].to_numpy(), rules=tables.rules)
    changes = _with_withheld_unticked(changes, applied.withheld.index)
    unusable = _unusable(tables)

    with TemporaryDirectory(prefix="roadfield-") as scratch:
        roads = Path(scratch, ROADS)
        applied.write(roads, "roads", _STAMP)
        write_layer(changes.drop(columns="pixels"), roads, "changes", _STAMP)
        if tables.outlines:
            write_layer(surfaces_of(tables.outlines, frame), roads, "surfaces", _STAMP, empty="Polygon")
        if len(unusable):
            write_layer(unusable, roads, "unusable", _STAMP)
        layers = tuple(layers_of(roads))
        add_styles(roads)
        (tables.folder / ROADS).write(roads)

    evaluation = None
    if truth:
        maps = {"truth": truth, "proposal": RoadMap(ROADS, applied.frame())}
        if features:
            maps["old"] = RoadMap(features.name, to_frame(features.rows()))
        evaluation = evaluate_maps(maps, BUFFER, road_width, None, None).figures
    table = PartitionedTable.of(CHANGES, work, {"all": CHANGES.write(work, "all", changes, frame.crs)})
    unusable_km2 = round(float(unusable["area_m2"].sum()) / 1e6, 3)
    is_unticked = ~changes["accept"] & (changes["change"] != UNVERIFIED)
    kilometres = {kind: _kilometres(changes[~is_unticked & (changes["change"] == kind)]) for kind in KINDS}
    doubts = 1 - changes.loc[changes["accept"], "confidence"]
    ticks = _kilometres(changes[is_unticked]), len(doubts), float(doubts.sum())
    return Written(table, frame.crs, layers, kilometres, *ticks, unusable_km2, evaluation)


def _with_withheld_unticked(changes: gpd.GeoDataFrame, withheld: pd.Index) -> gpd.GeoDataFrame:
    """So that the layer's ticks say exactly what was made."""
    changes = changes.copy()
    changes.loc[withheld, ["accept", "suggested"]] = False
    only_links = changes.index.isin(withheld) & (changes["change"] == REMOVED)
    changes.loc[only_links, ["change", "reason"]] = UNVERIFIED, "not in the image, but the only link to other roads"
    return changes


def _unusable(tables: Tables) -> gpd.GeoDataFrame:
    """The layer `unusable`: the ground that clouds or a mask hide."""
    journal = tables.folder.journal(probability.STAGE)
    entries = (journal.recall(tile) for tile in sorted(journal.finished()))
    pieces = [shapely.from_wkb(entry["obscured"].tobytes()) for entry in entries if "obscured" in entry]
    grid = tables.frame.grid
    whole = shapely.normalize(shapely.simplify(shapely.normalize(shapely.union_all(pieces)), 0))
    areas = shapely.simplify(shapely.get_parts(whole), 2 * grid.resolution) if pieces else np.empty(0, object)
    placed = reprojected(areas, grid.crs, tables.frame.crs)
    return gpd.GeoDataFrame({"area_m2": shapely.area(areas).round()}, geometry=placed, crs=tables.frame.crs)


def _write_previous(network: OldNetwork, folder: RunFolder) -> None:
    with TemporaryDirectory(prefix="roadfield-") as scratch:
        write_rows(network.features.rows(), Path(scratch, PREVIOUS), "roads", _STAMP)
        (folder / PREVIOUS).write(Path(scratch, PREVIOUS))


def _copy_network(network: OldNetwork, folder: RunFolder) -> None:
    for table in NETWORK_TABLES:
        for name in (network.files / table).names():
            if not name.startswith("."):
                (folder / NETWORK / table / name).write((network.files / table / name).read())


def _copy_candidates(tables: list[PartitionedTable], folder: RunFolder) -> None:
    for table in tables:
        for file in (f"{table.table.name}/{name}.parquet" for name in table.bounds):
            (folder / file).write((table.files / file).read())


def _kilometres(changes: pd.DataFrame) -> float:
    return round(float(changes["length_m"].sum()) / 1000, 3)
