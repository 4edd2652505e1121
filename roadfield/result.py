"""A finished run."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import geopandas as gpd

from cluster.runs.folder import APPLIED, MOSAIC, OUTPUTS, REPORT, RunFolder
from cluster.settings import require_known
from cluster.tables import html_table
from energies.errors import InputError
from energies.methods import METHODS
from roadfield.layers import RunLayers
from roadfield.messages import for_caller, names_arguments
from roadfield.outputs import Output
from roadfield.summary import summary_of
from roadfield.updated import APPLY_SUFFIXES, TASK_SUFFIXES, OldMap, UpdatedMap, has_own_row_ids
from roadgraph.databases import editing
from roadgraph.databases.editing import TableEdits
from roadgraph.maps.write import VECTOR_SUFFIXES
from tiler.cog import write_cog
from tiler.locations import Location, redacted
from tiler.mosaic import Mosaic

if TYPE_CHECKING:
    import folium
    import xarray as xr
    from matplotlib.axes import Axes

RASTER_SUFFIXES = (".tif", ".tiff")


class Result:
    """A finished run. Its layers are read from its folder each time, so decisions made in a review or in QGIS show.

    Args:
        folder: The run's folder or S3 URL.
        aoi: An area, as `update` takes it. A box is in degrees or in the working grid's CRS. The layers then hold only
            the rows that touch it, and only its changes are applied, with those that they need.

    Attributes:
        run: The content of `run.json`.

    Raises:
        InputError: The folder holds no finished run, or one of a newer Roadfield.

    Example:
        ```python
        result = roadfield.Result("out")
        result.changes.groupby("change")["length_m"].sum()
        ```
    """

    @names_arguments
    def __init__(self, folder: Location, *, aoi: Any = None) -> None:
        self._folder = RunFolder(folder)
        self.run: dict[str, Any] = self._folder.record()
        self._layers = RunLayers(self._folder, self.run, aoi)

    def __repr__(self) -> str:
        lengths = ", ".join(f"{length:.2f} km {kind}" for kind, length in self.run["kilometres"].items())
        return f"<Result {self._folder.files}: {lengths}; trust {self.run['self_check']['trust']}>"

    def _repr_html_(self) -> str:
        return html_table("Result", self.summary())

    def summary(self) -> dict[str, str]:
        """Return the lines that `roadfield update` prints at the end, by their headings."""
        return summary_of(self.run) | {"report": redacted(self.report)}

    @property
    def path(self) -> str:
        """The absolute path or the URL of the run's folder."""
        return self._folder.files.url

    @property
    def report(self) -> str:
        """The absolute path or the URL of `report.html`."""
        return (self._folder / REPORT).url

    @property
    def roads(self) -> gpd.GeoDataFrame:
        """The old map with the changes that the run suggested. `apply` gives the map after a review."""
        return self._layers.read("roads", has_own_row_ids(self._folder))

    @property
    def changes(self) -> gpd.GeoDataFrame:
        """One row for each change, with the fields that [Outputs](outputs.md#changes) lists."""
        return self._layers.changes()

    @property
    def unusable(self) -> gpd.GeoDataFrame:
        """The ground that clouds or a mask hid, as polygons. Nothing was changed there."""
        return self._layers.unusable()

    @property
    @names_arguments
    def surfaces(self) -> gpd.GeoDataFrame:
        """The network's region as polygons, which the method `directed` writes."""
        if not METHODS[method := self.run["parameters"]["method"]].outlined:
            raise InputError(f"The method {method} writes no polygons. Run with --method directed, or export the mask.")
        return self._layers.read("surfaces")

    @property
    @names_arguments
    def mosaic(self) -> "xr.Dataset":
        """The probability and the mask on the working grid. They are read lazily, and a lost chunk is an error."""
        import rioxarray  # noqa: F401 (gives the dataset its `rio`)
        import xarray as xr

        dataset: xr.Dataset = xr.open_zarr(self._mosaic().store, decode_coords="all", zarr_format=2)
        return dataset

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the updated map, with its changes coloured by kind. This needs the `notebook` extra.

        Args:
            ax: The Matplotlib axes to draw on. Default: those of a new figure.

        Returns:
            The axes.
        """
        from roadfield.views.figures import plot_changes

        return plot_changes(self.roads, self.changes, self.unusable, ax)

    def explore(self, **options: Any) -> "folium.Map":
        """Show the updated map and its changes on an interactive map. This needs the `notebook` extra.

        Args:
            **options: Passed on to `GeoDataFrame.explore`, such as `tiles=None`.

        Returns:
            A Folium map, which a notebook displays.
        """
        from roadfield.views.interactive import explore

        return explore(self.roads, self.changes, self.unusable, **options)

    @names_arguments
    def apply(
        self,
        out: Location | None = None,
        *,
        min_confidence: float | None = None,
        reviewed_only: bool = False,
        split: bool | None = None,
        overwrite: bool = False,
    ) -> gpd.GeoDataFrame:
        """Make the accepted changes, and no others, to the old map.

        A change that would leave roads cut off is not made, and a warning names it.

        Args:
            out: A file to write, in one of the formats of [`apply`][roadfield.apply].
            min_confidence: Leave out the changes whose confidence, from 0 to 1, is lower.
            reviewed_only: Leave out the changes that nobody has decided on.
            split: Whether to split a road at each new junction. Default: as the run did.
            overwrite: Whether to replace `out` if it exists.

        Returns:
            The reviewed map.

        Raises:
            InputError: `out` exists or names no format, or the run's layers are damaged.

        Example:
            ```python
            result.apply("reviewed.gpkg")
            ```
        """
        # Held in a name until the rows have been read, since it may own their files.
        updated = self._written(self._updated(min_confidence, reviewed_only, split), out, overwrite)
        return updated.applied.frame()

    @names_arguments
    def write(
        self,
        out: Location,
        *,
        min_confidence: float | None = None,
        reviewed_only: bool = False,
        split: bool | None = None,
        overwrite: bool = False,
    ) -> gpd.GeoDataFrame:
        """Write what `apply` would, a batch at a time. It suits a map that is too large for memory.

        Args:
            out: The file to write.
            min_confidence: Leave out the changes whose confidence, from 0 to 1, is lower.
            reviewed_only: Leave out the changes that nobody has decided on.
            split: Whether to split a road at each new junction. Default: as the run did.
            overwrite: Whether to replace `out` if it exists.

        Returns:
            The rows of `changes` that the file holds.

        Raises:
            InputError: `out` exists or names no format, or the run's layers are damaged.

        Example:
            ```python
            made = result.write("changes.osc")
            ```
        """
        return self._written(self._updated(min_confidence, reviewed_only, split), out, overwrite).written

    @names_arguments
    def write_edits(
        self,
        out: Location,
        *,
        min_confidence: float | None = None,
        reviewed_only: bool = False,
        split: bool | None = None,
        overwrite: bool = False,
    ) -> gpd.GeoDataFrame:
        """Write the inserts, updates and deletes that `apply` comes to, for a database of another kind.

        Args:
            out: The file to write, in any format of `apply` but OpenStreetMap's.
            min_confidence: Leave out the changes whose confidence, from 0 to 1, is lower.
            reviewed_only: Leave out the changes that nobody has decided on.
            split: Whether to split a road at each new junction. Default: as the run did.
            overwrite: Whether to replace `out` if it exists.

        Returns:
            The rows of `changes` that the edits make.

        Raises:
            InputError: `out` exists or names no format, or the run's layers are damaged.

        Example:
            ```python
            result.write_edits("edits.gpkg")
            ```
        """
        updated = self._updated(min_confidence, reviewed_only, split)
        updated.write_edits(self._output(out, overwrite, VECTOR_SUFFIXES))
        _warn(updated.warnings, stacklevel=4)
        return updated.written

    @names_arguments
    def apply_into(
        self,
        target: Location,
        *,
        layer: str | None = None,
        min_confidence: float | None = None,
        reviewed_only: bool = False,
        split: bool | None = None,
        dry_run: bool = False,
    ) -> TableEdits:
        """Make the accepted changes in the office's own table, in one transaction.

        Others' edits stay. A change to a line that was redrawn since the run is left out, and a warning names it.

        Args:
            target: The address of PostGIS, or a GeoPackage.
            layer: The table. Default: the one that the run read.
            min_confidence: Leave out the changes whose confidence, from 0 to 1, is lower.
            reviewed_only: Leave out the changes that nobody has decided on.
            split: Whether to split a road at each new junction. Default: as the run did.
            dry_run: Whether to roll it all back at the end.

        Returns:
            What was done to the table.

        Raises:
            InputError: The table cannot be opened, or refuses an edit. It is then as it was.

        Example:
            ```python
            result.apply_into("postgresql://gis.example.org/city", layer="public.roads").conflicts
            ```
        """
        done = self._updated(min_confidence, reviewed_only, split).edit(target, layer, dry_run)
        _warn(done.warnings, stacklevel=4)
        return done

    @names_arguments
    def revert(self, target: Location, *, layer: str | None = None, dry_run: bool = False) -> TableEdits:
        """Take back what `apply_into` has written. A change stays if someone has edited its rows since.

        Args:
            target: The address of PostGIS, or a GeoPackage.
            layer: The table. Default: the one that the run read.
            dry_run: Whether to roll it all back at the end.

        Returns:
            What was done to the table.

        Raises:
            InputError: The table cannot be opened, or refuses an edit. It is then as it was.

        Example:
            ```python
            result.revert("city.gpkg")
            ```
        """
        with OldMap(self._folder).table(target, layer) as table:
            done = editing.revert(table, self._folder / APPLIED, dry_run)
        _warn(done.warnings, stacklevel=4)
        return done

    @names_arguments
    def write_report(self, *, scenes: Sequence[Location] = (), before: Sequence[Location] = ()) -> str:
        """Write `report.html` again, with the decisions that have been made since.

        Args:
            scenes: The imagery, if it has moved or its URL needs a key. Default: what the run read.
            before: The same for the earlier imagery.

        Returns:
            The absolute path or the URL of the report.

        Raises:
            InputError: The run's layers are damaged.

        Example:
            ```python
            result.write_report()
            ```
        """
        from roadfield.report.reviewed import write_reviewed
        from roadfield.review.rasters import Imagery

        grid = self._mosaic().grid
        imagery, notice = Imagery.reopen(self.run, grid, [os.fspath(each) for each in scenes])
        earlier, other_notice = Imagery.reopen_earlier(self.run, grid, [os.fspath(each) for each in before])
        whole = RunLayers(self._folder, self.run)
        write_reviewed(self._folder, whole.changes(), whole.unusable(), imagery, earlier)
        _warn(filter(None, [notice, other_notice]), stacklevel=4)
        return self.report

    @names_arguments
    def export(
        self,
        out: Location,
        plane: str = "mask",
        *,
        format: Literal["cog", "maproulette"] = "cog",
        min_confidence: float | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a plane of the mosaic as a Cloud Optimized GeoTIFF, or the accepted changes as MapRoulette tasks.

        Args:
            out: The file to write.
            plane: For a GeoTIFF: `"mask"`, `"probability"`, or another array of `mosaic`.
            format: Which of the two to write.
            min_confidence: For tasks: leave out the changes whose confidence, from 0 to 1, is lower.
            overwrite: Whether to replace `out` if it exists.

        Raises:
            InputError: `out` exists or has the wrong extension, or the mosaic has no such plane.

        Example:
            ```python
            result.export("probability.tif", "probability")
            result.export("tasks.geojson", format="maproulette")
            ```
        """
        require_known([format], ("cog", "maproulette"), "--format")
        if format == "maproulette":
            if plane != "mask":
                raise InputError("--plane chooses a raster, but --format maproulette writes tasks. Leave one out.")
            target = self._output(out, overwrite, TASK_SUFFIXES)
            _warn(self._updated(min_confidence).write_tasks(target), stacklevel=4)
            return
        if min_confidence is not None:
            raise InputError(
                "--min-confidence chooses changes, not pixels. Leave it out, or give --format maproulette."
            )
        if plane not in (planes := self._mosaic().layers):
            raise InputError(f"The mosaic has no plane {plane!r}. Choose from: {', '.join(planes)}.")
        self._output(out, overwrite, RASTER_SUFFIXES).write(lambda path: write_cog(self._mosaic(), plane, path))

    def _updated(
        self, min_confidence: float | None, reviewed_only: bool = False, split: bool | None = None
    ) -> UpdatedMap:
        return UpdatedMap(OldMap(self._folder), self.changes, min_confidence, reviewed_only, split)

    def _written(self, updated: UpdatedMap, out: Location | None, overwrite: bool) -> UpdatedMap:
        _warn(
            updated.warnings if out is None else updated.write(self._output(out, overwrite, APPLY_SUFFIXES)),
            stacklevel=5,
        )
        return updated

    def _output(self, out: Location, overwrite: bool, suffixes: tuple[str, ...]) -> Output:
        return Output(out, overwrite, suffixes, [(self._folder / name).url for name in OUTPUTS])

    def _mosaic(self) -> Mosaic:
        if not (self._folder / MOSAIC).exists():
            raise InputError(f"{self._folder / MOSAIC} is missing. Restore it, or run again with --overwrite.")
        return Mosaic.open((self._folder / MOSAIC).url)


def _warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(for_caller(message), stacklevel=stacklevel)
