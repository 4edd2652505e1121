"""`--where` for the formats that GDAL does not read for us, in the same SQL as for those that it does."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyogrio
import shapely

from roadgraph.maps.formats.ogr_files import for_pyogrio
from roadgraph.maps.formats.ogr_writing import write_ogr
from roadgraph.maps.layer import Layer


def selected(layer: Layer, where: str | None) -> Layer:
    """The rows for which the SQL condition holds."""
    if not where:
        return layer
    # Only the fields that the condition may name go through GDAL.
    named = pa.schema(field for field in layer.schema.fields if field.name.lower() in where.lower())
    schema = replace(layer.schema, fields=named, key=None, geometry_type="Point")
    anywhere = pa.scalar(shapely.Point(0, 0).wkb, pa.binary())

    def matching(batch: pa.Table) -> np.ndarray:
        rows = schema.batch(batch.select(named.names).columns, pa.repeat(anywhere, len(batch)))
        with TemporaryDirectory(prefix="roadfield-") as scratch:
            path = Path(scratch, "rows.fgb")
            write_ogr(Layer(schema, lambda: iter([rows])), path, "rows")
            try:
                return np.asarray(
                    pyogrio.raw.read(for_pyogrio(path), where=where, read_geometry=False, return_fids=True)[1]
                )
            except ValueError:
                # GDAL's own message names the scratch file's layer.
                raise ValueError(
                    f"{where!r} is no valid condition on its fields: {', '.join(layer.schema.fields.names)}"
                ) from None

    def batches() -> Iterator[pa.Table]:
        for batch in layer.batches():
            yield batch.take(matching(batch))

    return Layer(layer.schema, batches)
