"""Roadfield updates a road map from satellite imagery, in Dask tiles.

The names below, the command line and the output formats are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from energies.errors import InputError

if TYPE_CHECKING:
    from roadfield.api import apply, evaluate, extract, fit, open, plan, status, update
    from roadfield.result import Result
    from roadfield.session import Session

__all__ = ["InputError", "Result", "Session", "apply", "evaluate", "extract", "fit", "open", "plan", "status", "update"]

_HOMES = {"Result": "roadfield.result", "Session": "roadfield.session"}


def __getattr__(name: str) -> object:
    """Imported on first use, so that the command line's help does not wait for the scientific stack."""
    if name == "__version__":
        return import_module("importlib.metadata").version("roadfield")
    if name == "plots":
        return import_module("roadfield.plots")
    if name not in __all__:
        raise AttributeError(f"module 'roadfield' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "roadfield.api")), name)


def __dir__() -> list[str]:
    return __all__
