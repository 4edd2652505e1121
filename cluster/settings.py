"""Every option of a run, checked once, by pydantic. `roadfield.Options` says what each one means."""

import difflib
import operator
import os
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, field, fields
from typing import Annotated, Any, Literal, TypeVar

import shapely
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass

from energies.errors import InputError
from roadgraph.maps.fields import USUAL_NAMES, OwnersRules

DEFAULT_ROAD_WIDTH = 7.0
SMALLEST_TILE = 16
LARGEST_TILE = 16384

PATH_OPTIONS = (
    *("model", "probability", "truth", "aoi", "labels", "start_from"),
    *("mask", "before", "dem", "exclude", "reviewed", "context"),
)
"""The options that may name files or folders."""

TABLES = ("tuning", "rules", "fields", "segmenter")
_EXCLUSIVE = (
    ("model", "probability"),
    ("likelihood", "probability"),
    ("labels", "model"),
    ("labels", "probability"),
    ("start_from", "model"),
    ("start_from", "probability"),
    ("workers", "scheduler"),
)

Tunable = TypeVar("Tunable")


def _plain(value: Any) -> Any:
    """Return a path as text and a NumPy number as Python's own. Anything else is left for pydantic to judge."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, bool) or getattr(value, "ndim", 0) > 0:
        return value
    try:
        return operator.index(value)
    except TypeError:
        return float(value) if hasattr(value, "__float__") and not isinstance(value, str) else value


def _several(value: Any) -> tuple[Any, ...]:
    """Return one value, or a list of them, as a tuple."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    is_list = is_list and not hasattr(value, "geometry") and not is_array(value)
    return tuple(value) if is_list else (value,)


def is_array(value: object) -> bool:
    """Return whether it is one of xarray's objects, without importing that."""
    return hasattr(value, "dims") and hasattr(value, "coords")


def _raster(value: Any) -> Any:
    if not (isinstance(value, str | os.PathLike) or is_array(value)):
        raise ValueError("neither a path nor an array")
    return value if is_array(value) else os.fspath(value)


def _path_or_segmenter(value: Any) -> Any:
    if not (value is None or isinstance(value, str | os.PathLike) or callable(value)):
        raise ValueError("neither a path nor a segmenter")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _area(value: Any) -> Any:
    if value is None or isinstance(value, shapely.Geometry) or hasattr(value, "geometry") or hasattr(value, "geom"):
        return value
    return TypeAdapter(_Text | tuple[_Number, ...]).validate_python(value)


def _band_names(value: Any) -> Any:
    """Return "red,nir" or {"red": 3} as a tuple of names, each with its band number if it has one."""
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(","))
    if isinstance(value, Mapping):
        return tuple(f"{role}={number}" for role, number in value.items())
    return value


def _height_as_text(value: Any) -> Any:
    value = _plain(value)
    return str(value) if type(value) in (int, float) else value


def _path_or_frame(value: Any) -> Any:
    if value is None or isinstance(value, str | os.PathLike):
        return _plain(value)
    if not hasattr(value, "geometry"):
        raise ValueError("neither a path nor a GeoDataFrame")
    return value


# A field's description ends the sentence "... but must be", in the error for a wrong value.
def _between(lowest: float, highest: float, noun: str = "a number") -> Any:
    return Field(ge=lowest, le=highest, description=f"{noun} from {lowest:,} to {highest:,}")


_Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_plain)]
_Whole = Annotated[int, Field(strict=True), BeforeValidator(_plain)]
_Text = Annotated[str, Field(strict=True), BeforeValidator(_plain)]
_OptionalText = Annotated[_Text | None, Field(description="text")]
_Switch = Annotated[bool, Field(strict=True, description="true or false")]
_Table = Annotated[Mapping[str, Any], Field(description="a table of numbers")]
_Features = Annotated[Any, AfterValidator(_path_or_frame), Field(description="a file or a GeoDataFrame")]
_RoadWidths = Annotated[
    tuple[Annotated[_Number, Field(ge=0.1, le=10_000)], ...],
    BeforeValidator(_several),
    Field(description="a number from 0.1 to 10,000, or a list of them"),
]
_Area = Annotated[Any, AfterValidator(_area), Field(description="polygons, their file, or west, south, east, north")]
_Rasters = Annotated[
    tuple[Annotated[Any, AfterValidator(_raster)], ...],
    BeforeValidator(_several),
    Field(description="a raster file, a URL or an array of xarray, or a list of them"),
]
_Model = Annotated[Any, AfterValidator(_path_or_segmenter), Field(description="a model's file, or a Segmenter")]
_Bands = Annotated[tuple[_Text, ...], BeforeValidator(_band_names), Field(description="a list of names")]
_Folders = Annotated[tuple[_Text, ...], BeforeValidator(_several), Field(description="a folder, or a list of them")]
_FieldNames = Annotated[
    Mapping[str, Annotated[tuple[_Text, ...], BeforeValidator(_several)]],
    Field(description="a table with the name of a field, or a list of them, for each role"),
]
_Layers = Annotated[
    tuple[_Features, ...], BeforeValidator(_several), Field(description="a file or a GeoDataFrame, or a list of them")
]


@dataclass(frozen=True)
class Settings:
    """The options of a run. Lengths are in metres, and None leaves the choice to Roadfield."""

    method: Annotated[_Text, Field(description="text")] = "phase-field"
    likelihood: _OptionalText = None
    model: _Model = None
    """A path, a URL or a `Segmenter`."""
    probability: _Rasters = ()
    """Like `mask` and `before`, it may hold arrays until `roadfield.inputs` has made files of them."""
    road_width: _RoadWidths = ()
    resolution: Annotated[_Number | None, _between(0.01, 1000)] = None
    steps: Annotated[_Whole | None, _between(1, 10**6, "a whole number")] = None
    seed: Annotated[_Whole, _between(0, 2**32 - 1, "a whole number")] = 0
    max_offset: Annotated[_Number, _between(0, 1000)] = 20.0
    cautious: _Switch = True
    crs: _OptionalText = None
    aoi: _Area = None
    layer: _OptionalText = None
    where: _OptionalText = None
    truth: _OptionalText = None
    tile: Annotated[_Whole | None, _between(SMALLEST_TILE, LARGEST_TILE, "a whole number")] = None
    workers: Annotated[_Whole | None, _between(0, 1024, "a whole number")] = None
    worker_memory: _OptionalText = None
    scheduler: _OptionalText = None
    overwrite: _Switch = False
    tuning: _Table = field(default_factory=dict)
    """Fields of the method."""
    rules: _Table = field(default_factory=dict)
    """Fields of `roadgraph.changes.rules.Rules`."""
    labels: _Features = None
    """A path, a URL or a GeoDataFrame."""
    bands: _Bands = ()
    start_from: _OptionalText = None
    mask: _Rasters = ()
    find_clouds: _Switch = True
    dem: Annotated[_Text | None, BeforeValidator(_height_as_text), Field(description="a raster or a height")] = None
    """A raster, or one height in metres, as text."""
    move: _Switch = True
    class_field: _OptionalText = None
    exclude: _Features = None
    """A path, a URL or a GeoDataFrame."""
    reviewed: _Folders = ()
    passes: Annotated[_Whole | None, _between(1, 4, "a whole number")] = None
    context: _Layers = ()
    """Paths, URLs or GeoDataFrames."""
    drive_on: Annotated[Literal["left", "right"] | None, Field(description="left or right")] = None
    split: _Switch = False
    fields: _FieldNames = field(default_factory=dict)
    """By role. See `roadgraph.maps.fields`."""
    before: _Rasters = ()
    segmenter: _Table = field(default_factory=dict)
    """Fields of `SegmenterSettings`."""
    exist_ok: _Switch = False
    partitioned: _Switch = False

    @property
    def owners_rules(self) -> OwnersRules:
        return OwnersRules(self.fields, self.class_field, self.split)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Return the settings that a user's `options` ask for, or raise `InputError`. None means "not given"."""
        require_known(options, [each.name for each in fields(cls)], "option")
        given = {name: value for name, value in options.items() if value is not None}
        try:
            settings = cls(**given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            wanted = cls.__pydantic_fields__[name].description  # type: ignore[attr-defined]
            raise InputError(f"{_flag(name)} is {_shown(given[name])}, but must be {wanted}.") from None
        require_known(settings.fields, USUAL_NAMES, "key of [fields]")
        SegmenterSettings.of(settings.segmenter)
        for first, second in _EXCLUSIVE:
            if first in given and second in given:
                raise InputError(f"{_flag(first)} and {_flag(second)} exclude each other. Give one of them.")
        return settings


_PerBand = Annotated[tuple[_Number, ...], BeforeValidator(_several), Field(min_length=1)]


@dataclass(frozen=True)
class SegmenterSettings:
    """How a user's model takes its images, and what it returns. docs/evidence.md says what each key means."""

    scale: Annotated[_Number | None, _between(1e-6, 10**9)] = None
    mean: Annotated[_PerBand, Field(description="a number, or one for each band")] = (0.0,)
    std: Annotated[
        tuple[Annotated[_Number, Field(gt=0)], ...],
        BeforeValidator(_several),
        Field(min_length=1, description="a positive number, or one for each band"),
    ] = (1.0,)
    bands: Annotated[
        tuple[_Whole | _Text, ...],
        BeforeValidator(lambda value: _several(_band_names(value))),
        Field(description="a list of names or numbers"),
    ] = ()
    resolution: Annotated[_Number | None, _between(0.01, 1000)] = None
    size: Annotated[_Whole | None, _between(16, 8192, "a whole number")] = None
    halo: Annotated[_Whole | None, _between(0, 2048, "a whole number")] = None
    activation: Annotated[
        Literal["none", "sigmoid", "softmax"] | None, Field(description="none, sigmoid or softmax")
    ] = None
    road_class: Annotated[_Whole | None, _between(0, 10_000, "a whole number")] = None
    """The key `class`."""

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "SegmenterSettings":
        require_known(table, cls().as_table(), "key of [segmenter]")
        given = {"road_class" if key == "class" else key: value for key, value in table.items() if value is not None}
        try:
            return cls(**given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            wanted = cls.__pydantic_fields__[name].description  # type: ignore[attr-defined]
            key = name.removeprefix("road_")
            raise InputError(f"segmenter.{key} is {_shown(given[name])}, but must be {wanted}.") from None

    def as_table(self) -> dict[str, Any]:
        return {name.removeprefix("road_"): value for name, value in asdict(self).items()}


def tuned(kind: type[Tunable], values: Mapping[str, float], table: str, **fixed: object) -> Tunable:
    """Return the dataclass `kind` with the user's `values`, from the table named `table`, in place of its defaults."""
    defaults = {each.name: each.default for each in fields(kind) if each.name not in fixed}  # type: ignore[arg-type]
    require_known(values, defaults, f"key of [{table}]")
    checked = {}
    for name, value in values.items():
        whole = isinstance(defaults[name], int)
        limits = _between(-10_000, 100_000, "a whole number" if whole else "a number")
        number: Any = Annotated[_Whole, limits] if whole else Annotated[_Number, limits]
        try:
            checked[name] = TypeAdapter(number).validate_python(value)
        except ValidationError:
            raise InputError(f"{table}.{name} is {_shown(value)}, but must be {limits.description}.") from None
    return kind(**fixed, **checked)


def require_known(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise `InputError` for the first of `names` that is not `known`, suggesting the nearest one that is."""
    known = sorted(known)
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(str(name).lower(), known, 1, cutoff=0.5)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."
            raise InputError(f"{name!r} is not a known {what}. {hint}")


def _flag(name: str) -> str:
    return name if name in TABLES else "--" + name.replace("_", "-")


def _shown(value: object) -> str:
    """Return a wrong value as a message shows it: short, and a list of one as that one."""
    if isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    return reprlib.repr(value)
