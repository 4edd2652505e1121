"""What editing in place asks of a database's table."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import pyarrow as pa
import shapely

from roadgraph.maps.layer import Layer

Stored = dict[str, Any]
"""A row's values by column, exactly as the database holds them. They are what JSON can hold."""


class Table(Protocol):
    """A table of roads within one transaction, which nothing ends but `commit`."""

    name: str
    """What to call it in a message and in the log. It holds no password."""
    key: str
    geometry: str
    """The names of these two columns."""
    assigned: frozenset[str]
    """The columns for which the database has a default or a sequence."""

    @property
    def identity(self) -> str:
        """What tells it from any other table, as a part of a file's name."""

    def locked_rows(self, near: shapely.Geometry | None, where: str | None) -> Layer:
        """Keep others from writing until the end, and return the rows. `near` is in longitude and latitude."""

    def highest(self, columns: Iterable[str]) -> dict[str, int]:
        """Return the highest whole number in each column, over the whole table."""

    def stored(self, row: pa.Table, shape: shapely.Geometry | None) -> Stored:
        """Return one row of a layer's values, and its geometry if given, as the database takes them."""

    def shape_of(self, row: Stored) -> shapely.Geometry | None: ...

    def row(self, key: Any) -> Stored | None: ...

    def insert(self, row: Mapping[str, Any]) -> Any:
        """Return the new row's key."""

    def update(self, key: Any, values: Mapping[str, Any]) -> None: ...

    def delete(self, key: Any) -> None: ...

    def commit(self) -> None: ...


def quoted(name: str) -> str:
    """Return a name as SQL takes it, whatever is in it."""
    return '"' + name.replace('"', '""') + '"'
