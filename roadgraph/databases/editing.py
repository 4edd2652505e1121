"""Making a run's changes in a table that others have edited since, and taking them back.

The changes are made anew on the rows as they are today, so that others' edits stay. One is a conflict, and is left
out, if a line that it touches is no longer as the run saw it.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from tempfile import TemporaryDirectory

import numpy as np
import shapely
from pyproj import CRS

from energies.arrays import Bools
from energies.errors import InputError
from energies.graphs import components
from roadgraph.changes.applying import Applied, apply_changes
from roadgraph.changes.applying.applied import listed
from roadgraph.changes.applying.old_lines import TOLERANCE_M, OldLines
from roadgraph.databases.log import Entry, Log, fingerprint
from roadgraph.databases.table import Stored, Table
from roadgraph.lines import LinePoints
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.fields import FieldRoles, OwnersRules
from roadgraph.maps.layer import attributes_of, geometry_of
from tiler.crs import LONGITUDE_LATITUDE, reprojected
from tiler.files import Files

# A new road of which this share runs along lines that were drawn since is in the table already.
_DRAWN_SINCE = 0.6


@dataclass(frozen=True)
class TableEdits:
    """What was done to a table, or would be in a dry run.

    Attributes:
        table: Its name, without any password.
        inserted: The keys of the new rows. In a dry run, the database may give others next time.
        updated: The keys of the rows that were altered.
        deleted: The keys of the rows that were deleted.
        changes: The ids of the changes that were made, or taken back.
        unseen: How many of those nobody had reviewed.
        conflicts: For each change that was left out for someone else's edit, by id, what that was.
        warnings: Sentences that name these, and every other change that could not be made.
    """

    table: str
    inserted: list[object] = field(default_factory=list)
    updated: list[object] = field(default_factory=list)
    deleted: list[object] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    unseen: int = 0
    conflicts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, written: list[Entry], conflicts: dict[str, str], warnings: list[str]) -> "TableEdits":
        causes = [f"{change} is a conflict, and was left out: {cause}." for change, cause in conflicts.items()]
        return cls(
            table.name,
            [each.key for each in written if each.before is None],
            [each.key for each in written if each.before is not None and each.after is not None],
            [each.key for each in written if each.after is None],
            sorted({_id_of(change) for each in written for change in each.changes}),
            conflicts=conflicts,
            warnings=[*causes, *warnings],
        )


def edit(
    table: Table,
    logs: Files,
    planned: Applied,
    old: FeatureStore | None,
    rules: OwnersRules,
    where: str | None,
    dry_run: bool,
) -> TableEdits:
    """Make in the table those changes of `planned` that it lacks. That was made on `old`, the map that the run read."""
    changes = planned.changes
    rows = table.locked_rows(_extent(planned, old), where)
    if old and not CRS(rows.schema.crs).equals(old.crs, ignore_axis_order=True):
        raise InputError(
            f"{table.name} is in {CRS(rows.schema.crs).name}, and the run's map in {CRS(old.crs).name}. "
            "Give the table that the run read."
        )
    log = Log.of(logs, table)
    tokens = np.array(
        [
            f"{each} {fingerprint(line)}"
            for each, line in zip(changes["id"].fillna("new"), changes.geometry, strict=True)
        ],
        object,
    )
    written_before = {change for entry in log.entries for change in entry.changes}
    # One that was edited after it was written is not written again.
    is_done = (
        np.isin(tokens, [*written_before])
        | (changes["id"].isin([*map(_id_of, written_before)]) & ~changes["id"].duplicated(keep=False)).to_numpy()
    )
    warnings = []
    if len(outdated := np.flatnonzero(is_done & ~(planned.edits.made & np.isin(tokens, [*written_before])))):
        warnings.append(
            f"{listed(changes, outdated)} went into {table.name} before being rejected or redrawn. "
            "Take that back with --revert, and apply again."
        )

    with TemporaryDirectory(prefix="roadfield-") as scratch:
        today = FeatureStore.of_layer(Files(scratch), table.name, rows)
        conflicts = dict(_conflicts(planned, planned.edits.made & ~is_done, today, log, table)) if old else {}
        chosen = planned.edits.made & ~np.isin(np.arange(len(changes)), [*conflicts])
        roles = FieldRoles.of(today.schema, rules)
        highest = table.highest([*roles.unique, *(name for pair in roles.nodes for name in pair)])
        own_rules = replace(rules, highest=highest, reuses_own_fields=True)
        applied = apply_changes(today, changes[~is_done], chosen[~is_done], planned.edited[~is_done], own_rules)
        written = list(_written(table, applied, tokens[~is_done]))
    if written and not dry_run:
        log.commit(table, [*log.entries, *written], written)
    named = {listed(changes, [row]): cause for row, cause in conflicts.items()}
    done = TableEdits.of(table, written, named, list(dict.fromkeys([*warnings, *planned.warnings, *applied.warnings])))
    return replace(done, unseen=applied.unseen)


def revert(table: Table, logs: Files, dry_run: bool) -> TableEdits:
    """Take back what `edit` has written. A change stays whole if someone has built on any of its rows since."""
    table.locked_rows(None, None)
    log = Log.of(logs, table)
    rows: dict[object, Stored | None] = {}
    causes = {}
    for number, entry in reversed(list(enumerate(log.entries))):
        now = rows[entry.key] if entry.key in rows else table.row(entry.key)
        if cause := _in_the_way(entry, now, table):
            causes[number] = cause
        rows[entry.key] = entry.before and (now or {}) | _restored(entry, now)
    ties = [(number, tie) for number, entry in enumerate(log.entries) for tie in _ties(entry, table)]
    names = {name: number for number, name in enumerate({tie for _, tie in ties}, len(log.entries))}
    links = [(number, names[tie]) for number, tie in ties]
    group = components(np.array(links, int).reshape(-1, 2), len(log.entries) + len(names))
    blocked = {group[number]: cause for number, cause in causes.items()}

    written = []
    for number, entry in reversed(list(enumerate(log.entries))):
        if group[number] not in blocked:
            now = table.row(entry.key)
            if entry.before is None:
                table.delete(entry.key)
            elif now is None:
                table.insert(entry.before)
            else:
                table.update(entry.key, _restored(entry, now))
            written.append(Entry(entry.key, entry.changes, now, table.row(entry.key)))
    staying = {number: entry for number, entry in enumerate(log.entries) if group[number] in blocked}
    if written and not dry_run:
        log.commit(table, list(staying.values()), written)
    conflicts = {_id_of(change): blocked[group[number]] for number, each in staying.items() for change in each.changes}
    return TableEdits.of(table, written, conflicts, [])


def _ties(entry: Entry, table: Table) -> list[object]:
    """What entries share that must be taken back together: a row, a change, or a vertex of two new roads."""
    shape = table.shape_of(entry.after) if entry.before is None and entry.after else None
    return [entry.key, *entry.changes, *map(tuple, shapely.get_coordinates(shape).tolist())]


def _id_of(token: str) -> str:
    return token.rpartition(" ")[0]


def _extent(planned: Applied, old: FeatureStore | None) -> shapely.Geometry | None:
    """The ground of the changes, with the roads that may be the way round a removal, in longitude and latitude."""
    if not len(boxes := planned.edits.old.boxes):
        return None
    crs = old.crs if old else planned.changes.crs.to_wkt()
    [box] = planned.edits.old.ground.boxes(np.array([shapely.box(*shapely.total_bounds(boxes))]), 5000.0)
    return reprojected(np.array([shapely.segmentize(box, box.length / 64)]), crs, LONGITUDE_LATITUDE)[0].envelope


def _conflicts(
    planned: Applied, wanted: Bools, today: FeatureStore, log: Log, table: Table
) -> Iterator[tuple[int, str]]:
    """The rows of the changes that meet someone else's edit, each with what that is."""
    then = planned.edits.old
    now = OldLines.read(today, then.boxes, then.ground)
    present = Counter(map(fingerprint, now.table["geometry"]))
    # A line that Roadfield itself has edited is as good as it was, unless it has been redrawn since.
    own = set()
    latest = {entry.key: entry.after for entry in log.entries}
    for entry in log.entries:
        after = latest[entry.key]
        afterwards = [] if after is None else [*map(fingerprint, shapely.get_parts(table.shape_of(after)))]
        own |= {*afterwards}
        if entry.before and all(each in present for each in afterwards):
            present.update(map(fingerprint, shapely.get_parts(table.shape_of(entry.before))))

    touched = planned.edits.edited_by(counts_junctions=True)
    for road in planned.edits.new_roads:
        for attachment in road.attachments:
            touched[attachment.line].add(road.change)
    for line, changes in sorted(touched.items()):
        if fingerprint(then.table["geometry"].iat[then.index_of[line]]) not in present:
            yield from (
                (row, f"road {then.key_of(line)} was redrawn or deleted since the run")
                for row in changes
                if wanted[row]
            )

    known = own | {*map(fingerprint, then.table["geometry"])}
    is_new = now.is_road & np.array([fingerprint(line) not in known for line in now.table["geometry"]], bool)
    drawn = shapely.STRtree(now.in_metres[is_new])
    for road in (road for road in planned.edits.new_roads if wanted[road.change] and road.heir_of is None):
        points = shapely.points(LinePoints.along(np.array([road.line.in_metres]), 2.0).points)
        apart = ~shapely.dwithin(
            points,
            shapely.multilinestrings(
                then.in_metres[then.tree.query(road.line.in_metres, "dwithin", distance=TOLERANCE_M)]
            ),
            TOLERANCE_M,
        )
        point, line = drawn.query(points[apart], "dwithin", distance=TOLERANCE_M)
        if len(np.unique(point)) > _DRAWN_SINCE * apart.sum() > 0:
            yield (
                road.change,
                f"road {now.table['key'][is_new].iat[np.bincount(line).argmax()]} has been drawn there since the run",
            )


def _written(table: Table, applied: Applied, tokens: np.ndarray) -> Iterator[Entry]:
    """Write the edits, and yield an entry for each. Only the values that differ are sent."""
    edits = applied.updated.row_edits
    for number, change in enumerate([*edits.updated, *edits.deleted]):
        source = attributes_of(change.before)
        key = table.stored(source.select([table.key]), None)[table.key]
        before = table.row(key)
        if number >= len(edits.updated):
            table.delete(key)
        else:
            differing = [
                name for name in source.column_names if change.after[name].to_pylist() != source[name].to_pylist()
            ]
            [shape] = geometry_of(change.after)
            is_redrawn = not shapely.equals_exact(shape, geometry_of(change.before)[0])
            table.update(key, table.stored(change.after.select(differing), shape if is_redrawn else None))
        if (after := table.row(key)) != before:
            yield Entry(key, tokens[change.changes].tolist(), before, after)
    renewed = {table.key, *applied.updated.unique} & table.assigned
    for change in edits.inserted:
        # A piece of a road has that road's values, even those that are null. A new road gets the table's defaults.
        names = [
            name
            for name in applied.updated.old_fields
            if name not in renewed and (change.is_inherited or change.after[name].null_count == 0)
        ]
        key = table.insert(table.stored(change.after.select(names), geometry_of(change.after)[0]))
        yield Entry(key, tokens[change.changes].tolist(), None, table.row(key))


def _in_the_way(entry: Entry, now: Stored | None, table: Table) -> str | None:
    """Why an entry cannot be taken back, if its row is as it is `now`."""
    if entry.after is None:
        return None if now is None else f"key {entry.key} has been given to another row"
    if now is None:
        return f"row {entry.key} has been deleted since"
    # What was typed into a new row would be lost with it.
    compared = entry.after if entry.before is None else [table.geometry]
    return (
        f"row {entry.key} has been edited since"
        if any(now.get(name) != entry.after[name] for name in compared)
        else None
    )


def _restored(entry: Entry, now: Stored | None) -> Stored:
    """The values that an entry replaced, but for those that someone has changed again."""
    before, after = entry.before or {}, entry.after or {}
    if now is None:
        return before
    return {name: value for name, value in before.items() if value != after.get(name) == now.get(name)}
