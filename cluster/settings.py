"""Every option of a run, checked once. It imports nothing heavy, so that the command line's help is quick."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from energies.errors import InputError

DEFAULT_ROAD_WIDTH = 7.0
SMALLEST_TILE = 16
LARGEST_TILE = 16384

_EXCLUSIVE = (
    ("model", "probability"),
    ("likelihood", "probability"),
    ("labels", "model"),
    ("labels", "probability"),
    ("workers", "scheduler"),
)

Tunable = TypeVar("Tunable")


@dataclass(frozen=True)
class Settings:
    method: str = "phase-field"
    likelihood: str | None = None
    model: str | None = None
    probability: str | None = None
    road_width: tuple[float, ...] = ()
    resolution: float | None = None
    steps: int | None = None
    seed: int = 0
    max_offset: float = 20.0
    cautious: bool = True
    crs: str | None = None
    aoi: str | tuple[float, ...] | None = None
    layer: str | None = None
    where: str | None = None
    truth: str | None = None
    tile: int | None = None
    workers: int | None = None
    worker_memory: str | None = None
    scheduler: str | None = None
    overwrite: bool = False
    tuning: Mapping[str, float] = field(default_factory=dict)
    """Fields of the method."""
    rules: Mapping[str, float] = field(default_factory=dict)
    """Fields of `roadgraph.tracing.rules.Rules`."""
    labels: Any = None
    """A path, a URL or a GeoDataFrame."""
    bands: tuple[str, ...] = ()
    start_from: str | None = None
    mask: str | None = None
    dem: str | None = None
    move: bool = True
    class_field: str | None = None
    exclude: Any = None
    reviewed: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        require_known(options, [each.name for each in fields(cls)], "option")
        given = {name: value for name, value in options.items() if value is not None}
        for name in {"road_width", "aoi"} & given.keys():
            if not isinstance(given[name], str):
                given[name] = tuple(given[name]) if isinstance(given[name], Iterable) else (given[name],)
        if isinstance(bands := given.get("bands"), str):
            given["bands"] = tuple(each.strip() for each in bands.split(","))
        elif isinstance(bands, Mapping):
            given["bands"] = tuple(f"{role}={number}" for role, number in bands.items())
        elif isinstance(bands, list):
            given["bands"] = tuple(bands)
        return cls(**given)

    def __post_init__(self) -> None:
        for name in (
            "method",
            "likelihood",
            "model",
            "probability",
            "crs",
            "layer",
            "where",
            "truth",
            "worker_memory",
            "scheduler",
        ):
            _require(name, getattr(self, name), str | None, "text")
        for name in ("cautious", "overwrite"):
            _require(name, getattr(self, name), bool, "true or false")
        for name in ("tuning", "rules"):
            _require(name, getattr(self, name), Mapping, "a table of numbers")
        if not hasattr(self.labels, "geometry"):
            _require("labels", self.labels, str | None, "a file or a GeoDataFrame")
        _require("bands", self.bands, tuple, "a list of names")
        for band in self.bands:
            _require("A name in bands", band, str, "text")
        _require("road_width", self.road_width, tuple, "one or two numbers")
        for width in self.road_width:
            _require_number("road_width", width, 0.1, 10_000)
        _require_number("resolution", self.resolution, 0.01, 1000)
        _require_number("max_offset", self.max_offset, 0, 1000)
        _require_number("steps", self.steps, 1, 10**6, whole=True)
        _require_number("seed", self.seed, 0, 2**32 - 1, whole=True)
        _require_number("tile", self.tile, SMALLEST_TILE, LARGEST_TILE, whole=True)
        _require_number("workers", self.workers, 0, 1024, whole=True)
        for first, second in _EXCLUSIVE:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"--{first} and --{second} exclude each other. Give one of them.")


def tuned(kind: type[Tunable], values: Mapping[str, float], table: str, **fixed: object) -> Tunable:
    """The dataclass `kind` with the user's `values` in place of its defaults."""
    defaults = {each.name: each.default for each in fields(kind) if each.name not in fixed}  # type: ignore[arg-type]
    require_known(values, defaults, f"key of [{table}]")
    for name, value in values.items():
        _require_number(f"{table}.{name}", value, -1e4, 1e5, whole=isinstance(defaults[name], int))
    return kind(**fixed, **values)


def require_known(names: Iterable[str], known: Iterable[str], what: str) -> None:
    known = sorted(known)
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, 1, cutoff=0.5)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."
            raise InputError(f"{name!r} is not a known {what}. {hint}")


def _require(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is {value!r}, but must be {wanted}.")


def _require_number(name: str, value: Any, lowest: float, highest: float, whole: bool = False) -> None:
    if value is None:
        return
    numeric = hasattr(value, "__index__" if whole else "__float__") and not isinstance(value, bool)
    if not (numeric and lowest <= value <= highest and math.isfinite(value)):
        raise InputError(f"{name} is {value!r}, but must be a {'whole ' * whole}number from {lowest:,} to {highest:,}.")
