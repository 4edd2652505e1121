"""The layers of a run, made from what its stages have stored, and the tables that are published as they are."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cluster.runner import Runner
from cluster.runs.folder import NETWORK, NETWORK_TABLES, ROADS, RunFolder
from cluster.stages import probability
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.outlining import surfaces_of
from roadgraph.changes.applying import Applied, apply_changes
from roadgraph.changes.applying.sharing import Share
from roadgraph.changes.table import KINDS, REMOVED, UNVERIFIED, change_table
from roadgraph.evaluation.city import BUFFER, evaluate_maps
from roadgraph.evaluation.matching import Figures
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.formats.frames import to_frame
from roadgraph.maps.layer import Layer
from roadgraph.maps.read import RoadMap
from tiler.crs import reprojected
from tiler.files import Files


@dataclass(frozen=True)
class Tables:
    """What the stages have stored."""

    folder: RunFolder
    work: Files
    network: OldNetwork | None
    changes: PartitionedTable
    """Of `FOUND`."""
    outlines: PartitionedTable | None
    frame: MapFrame
    rules: OwnersRules
    truth: RoadMap | None
    road_width: float
    """In metres, for the evaluation."""

    @property
    def features(self) -> FeatureStore | None:
        return self.network.features if self.network else None

    def made(self, found: pd.DataFrame, share: Share | None = None) -> tuple[gpd.GeoDataFrame, Applied]:
        """Return these rows as the layer `changes`, with `pixels`, and the map with the ticked ones made."""
        changes = change_table(found, self.frame.crs, self.frame.grid)
        ticked = changes["accept"].to_numpy(copy=True)
        applied = apply_changes(self.features, changes.drop(columns="pixels"), ticked, rules=self.rules, share=share)
        # The layer's ticks say exactly what was made.
        is_withheld = changes.index.isin(applied.withheld.index)
        changes.loc[is_withheld, ["accept", "suggested"]] = False
        only_links = is_withheld & (changes["change"] == REMOVED)
        changes.loc[only_links, ["change", "reason"]] = UNVERIFIED, "not in the image, but the only link to other roads"
        return changes, applied

    def polygons(self) -> dict[str, gpd.GeoDataFrame]:
        """Return the layers `surfaces` and `unusable`, if the run has them."""
        layers = {"surfaces": surfaces_of(self.outlines, self.frame)} if self.outlines else {}
        return layers | ({"unusable": unusable} if len(unusable := self._unusable()) else {})

    def evaluation(self, roads: Layer) -> Figures | None:
        if not self.truth:
            return None
        maps = {"truth": self.truth, "proposal": RoadMap(ROADS, to_frame(roads))}
        if self.features:
            maps["old"] = RoadMap(self.features.name, to_frame(self.features.rows()))
        return evaluate_maps(maps, BUFFER, self.road_width, None, None).figures

    def _unusable(self) -> gpd.GeoDataFrame:
        """The ground that clouds or a mask hide."""
        pieces = probability.obscured_areas(self.folder)
        grid = self.frame.grid
        whole = shapely.normalize(shapely.simplify(shapely.normalize(shapely.union_all(pieces)), 0))
        areas = shapely.simplify(shapely.get_parts(whole), 2 * grid.resolution) if pieces else np.empty(0, object)
        placed = reprojected(areas, grid.crs, self.frame.crs)
        return gpd.GeoDataFrame({"area_m2": shapely.area(areas).round()}, geometry=placed, crs=self.frame.crs)


@dataclass(frozen=True)
class Sums:
    """What the record tells of the layers. Those of their parts can be added."""

    ticked_m: Counter[str] = field(default_factory=Counter)
    """Of the ticked changes of each kind, and of the unverified roads."""
    unticked_m: float = 0.0
    ticked: int = 0
    likely_wrong: float = 0.0
    """The sum of the ticked changes' chances of being wrong."""
    unusable_m2: float = 0.0

    @classmethod
    def of(cls, changes: pd.DataFrame, polygons: Mapping[str, pd.DataFrame]) -> "Sums":
        is_unticked = ~changes["accept"] & (changes["change"] != UNVERIFIED)
        doubts = 1 - changes.loc[changes["accept"], "confidence"]
        return cls(
            Counter(changes[~is_unticked].groupby("change")["length_m"].sum().to_dict()),
            float(changes["length_m"][is_unticked].sum()),
            len(doubts),
            float(doubts.sum()),
            float(polygons["unusable"]["area_m2"].sum()) if "unusable" in polygons else 0.0,
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def description(self) -> dict[str, object]:
        """Return its entries in `run.json`."""
        return {
            "kilometres": {kind: round(self.ticked_m[kind] / 1000, 3) for kind in KINDS},
            "unticked_km": round(self.unticked_m / 1000, 3),
            "unusable_km2": round(self.unusable_m2 / 1e6, 3),
        }


@dataclass(frozen=True)
class Written:
    changes: PartitionedTable
    """The layer `changes`, with `pixels`."""
    crs: str
    layers: tuple[str, ...]
    """Of `roads.gpkg`. A partitioned run has none."""
    sums: Sums
    evaluation: Figures | None


def publish_tables(
    runner: Runner, folder: RunFolder, network: OldNetwork | None, candidates: list[PartitionedTable]
) -> None:
    """Copy `network` and `candidates` into the run's folder."""
    copies = [
        (table.files / file, folder / file)
        for table in candidates
        for file in (f"{table.table.name}/{name}.parquet" for name in table.bounds)
    ]
    for table in NETWORK_TABLES if network else ():
        assert network is not None
        names = (name for name in (network.files / table).names() if not name.startswith("."))
        copies += [(network.files / table / name, folder / NETWORK / table / name) for name in names]
    list(runner.map("write", _copy, None, copies))


def _copy(_: None, files: tuple[Files, Files]) -> None:
    source, target = files
    target.write(source.read())
