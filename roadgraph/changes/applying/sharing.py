"""Making one map's changes in several shares, each on its own worker.

Changes that bear on each other are tied together, and must be in one share. So no two shares edit one feature, and each
can be made by `apply_changes` as if it were all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Ints
from energies.graphs import components
from roadgraph.changes.applying.identifiers import FreshIds
from roadgraph.changes.applying.old_lines import TOLERANCE_M
from roadgraph.changes.applying.stranding import SEARCH_RADII_M
from roadgraph.changes.table import ADDED, OFFERED, REBUILT, RECLASSED, REMOVED, UNVERIFIED
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import FieldRoles, OwnersRules
from roadgraph.maps.layer import attributes_of
from roadgraph.maps.vocabulary import Vocabulary


@dataclass(frozen=True)
class Conventions:
    """What only a look at the whole map can tell. One look serves all shares."""

    own_words: dict[str, Any]
    ids: FreshIds

    @classmethod
    def of(cls, features: FeatureStore, rules: OwnersRules) -> "Conventions":
        rows = features.rows()
        words = Vocabulary(rows.schema.fields, map(attributes_of, rows.batches())).own_words()
        return cls(words, FreshIds.of(rows, FieldRoles.of(rows.schema, rules), rules.highest))

    def shared(self, number: int, count: int) -> "Conventions":
        return replace(self, ids=self.ids.shared(number, count))


@dataclass(frozen=True)
class Share:
    """What one share must know of the map and of the other shares."""

    conventions: Conventions
    removals_elsewhere: Callable[[np.ndarray], pd.DataFrame]
    """Returns the other shares' ticked removals in some boxes of the map, which are no way round for its own."""


def ties_of(own: pd.DataFrame, found: PartitionedTable, lines: PartitionedTable | None, frame: MapFrame) -> Ints:
    """Return pairs of a change's id and of something that ties it to others: a change, an edge or a feature.

    `own` are some rows of `found`, and `lines` are those of the old map.
    """
    ids, kinds, ticked = (own[name].to_numpy() for name in ("id", "change", "suggested"))
    old_courses = shapely.from_wkt(own["old_wkt"].to_numpy(object, na_value=None))
    pixel = frame.grid.resolution
    ties = [np.column_stack([ids, ids])]

    def pairs(shapes: np.ndarray, table: PartitionedTable, metres: float) -> tuple[Ints, pd.DataFrame]:
        near = table.near(shapes[shapely.is_geometry(shapes)], metres / pixel + 1)
        shape, row = shapely.STRtree(near["pixels"].to_numpy()).query(shapes, "dwithin", distance=metres / pixel + 1)
        return shape, near.iloc[row]

    for shapes in (own["pixels"].to_numpy(), shapely.transform(old_courses, frame.to_image)):
        change, others = pairs(shapes, found, 2 * TOLERANCE_M)
        # A doubt changes nothing, and only makes a group with other doubts.
        is_alike = (kinds[change] == UNVERIFIED) == (others["change"] == UNVERIFIED).to_numpy()
        ties.append(np.column_stack([ids[change], others["id"]])[is_alike])
    # A new road may be the way round one that is removed.
    removes = ticked & np.isin(kinds, [REMOVED, REBUILT])
    change, others = pairs(own["pixels"].where(removes, None).to_numpy(), found, SEARCH_RADII_M[0])
    is_new = others["suggested"] & others["change"].isin([ADDED, RECLASSED])
    ties.append(np.column_stack([ids[change], others["id"]])[is_new.to_numpy()])

    for row in own[own["change"].isin(OFFERED)].itertuples():
        edges = [int(edge) for edge in f"{row.edges},{row.needs}".split(",") if edge]
        ties.append(np.column_stack([np.full(len(edges), row.id), np.array(edges, np.int64)]))
    for courses in (own["geometry"].to_numpy(), old_courses) if lines else ():
        assert lines is not None
        change, edited = pairs(shapely.transform(np.where(ticked, courses, None), frame.to_grid), lines, TOLERANCE_M)
        # No id is negative.
        ties.append(np.column_stack([ids[change], -1 - edited["row"]]))
    return np.unique(np.concatenate(ties, dtype=np.int64), axis=0)


def shares_of(ties: Sequence[Ints]) -> list[dict[int, Ints]]:
    """Return the shares, each as the ids that it takes from each file. `ties` are those of each file's changes.

    Changes that are tied together go with the first file that has one of them.
    """
    file = np.repeat(np.arange(len(ties)), [len(each) for each in ties])
    pairs = np.concatenate([np.empty((0, 2), np.int64), *ties])
    things, links = np.unique(pairs, return_inverse=True)
    cluster = components(links.reshape(-1, 2), len(things))[links.reshape(-1, 2)[:, 0]]
    changes = pd.DataFrame({"id": pairs[:, 0], "file": file, "cluster": cluster}).drop_duplicates(["id", "file"])
    changes["share"] = changes.groupby("cluster")["file"].transform("min")
    shares: dict[int, dict[int, Ints]] = {}
    for (share, source), rows in changes.groupby(["share", "file"]).indices.items():
        shares.setdefault(share, {})[int(source)] = changes["id"].to_numpy()[rows]
    return [shares[share] for share in sorted(shares)]
