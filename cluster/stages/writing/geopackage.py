"""A town's outputs: `roads.gpkg` and `previous.gpkg`, each written by one worker."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from cluster.runs.folder import PREVIOUS, ROADS, STAMP
from cluster.stages.vectors.partitions import Partitions
from cluster.stages.writing.layers import Sums, Tables, Written
from roadgraph.changes.table import CHANGES, FOUND
from roadgraph.graph.tables import PartitionedTable
from roadgraph.maps.formats.ogr import layers_of
from roadgraph.maps.styles import add_styles
from roadgraph.maps.write import write_layer, write_rows


def write(partitions: Partitions, tables: Tables) -> Written:
    files = [ROADS, *([PREVIOUS] if tables.network else [])]
    written = dict(partitions.runner.map("write", _write, tables, files))[ROADS]
    assert written is not None
    return written


def _write(tables: Tables, name: str) -> Written | None:
    with TemporaryDirectory(prefix="roadfield-") as scratch:
        draft = Path(scratch, name)
        written = None
        if name == PREVIOUS and tables.features:
            write_rows(tables.features.rows(), draft, "roads", STAMP)
        else:
            written = _write_roads(tables, draft)
        (tables.folder / name).write(draft)
    return written


def _write_roads(tables: Tables, path: Path) -> Written:
    changes, applied = tables.made(pd.concat(map(FOUND.frame, [None, *tables.changes.partitions()])))
    applied.write(path, "roads", STAMP)
    write_layer(changes.drop(columns="pixels"), path, "changes", STAMP)
    polygons = tables.polygons()
    for name, frame in polygons.items():
        write_layer(frame, path, name, STAMP, empty="Polygon")
    layers = tuple(layers_of(path))
    add_styles(path)
    bounds = {"all": CHANGES.write(tables.work, "all", changes, tables.frame.crs)}
    table = PartitionedTable.of(CHANGES, tables.work, bounds)
    return Written(table, tables.frame.crs, layers, Sums.of(changes, polygons), tables.evaluation(applied.rows))
