"""Roadfield updates a road map from satellite imagery, in Dask tiles.

The names below, the command line and the output formats are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from energies.errors import InputError

__all__ = [
    "Evaluation",
    "Handle",
    "InputError",
    "Options",
    "Plan",
    "Progress",
    "Result",
    "Segmenter",
    "Session",
    "Status",
    "TableEdits",
    "apply",
    "evaluate",
    "extract",
    "fit",
    "likelihood",
    "open",
    "plan",
    "solve",
    "status",
    "update",
]

_MODULES = {
    "Evaluation": "roadgraph.evaluation.city",
    "Handle": "roadfield.session",
    "Options": "roadfield.options",
    "Plan": "cluster.plan",
    "Progress": "cluster.progress",
    "Result": "roadfield.result",
    "Segmenter": "energies.likelihoods.segmenter",
    "Session": "roadfield.session",
    "Status": "cluster.runs.folder",
    "TableEdits": "roadgraph.databases.editing",
    "likelihood": "roadfield.lazy",
    "solve": "roadfield.lazy",
}

if TYPE_CHECKING:
    from cluster.plan import Plan
    from cluster.progress import Progress
    from cluster.runs.folder import Status
    from energies.likelihoods.segmenter import Segmenter
    from roadfield import plots as plots
    from roadfield.api import apply, evaluate, extract, fit, open, plan, status, update
    from roadfield.lazy import likelihood, solve
    from roadfield.options import Options
    from roadfield.result import Result
    from roadfield.session import Handle, Session
    from roadgraph.databases.editing import TableEdits
    from roadgraph.evaluation.city import Evaluation

    __version__: str
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        """Import a name on first use, so that the command line's help does not wait for the scientific stack."""
        if name == "__version__":
            return import_module("importlib.metadata").version("roadfield")
        if name == "plots":
            return import_module("roadfield.plots")
        if name not in __all__:
            raise AttributeError(f"module 'roadfield' has no attribute {name!r}")
        return getattr(import_module(_MODULES.get(name, "roadfield.api")), name)


def __dir__() -> list[str]:
    return __all__
