"""A fitted likelihood and its file: safetensors, which holds arrays and text and can run no code."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

import fsspec
import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from energies.arrays import Floats
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import Likelihood
from roadgraph.changes.trust import HeldOut
from tiler.grid import Grid, Window
from tiler.locations import redacted

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Squares:
    """Places on the ground."""

    crs: str = ""
    corners: tuple[tuple[float, ...], ...] = ()
    """The x and y of each square's upper left corner, then of its lower right one."""

    @classmethod
    def of(cls, windows: Iterable[Window], grid: Grid) -> "Squares":
        pixels = (np.reshape(window.box.bounds, (2, 2)) for window in windows)
        return cls(grid.crs, tuple(tuple(grid.to_world(each).ravel().tolist()) for each in pixels))

    def on(self, grid: Grid) -> list[Window]:
        """Return the parts of the squares that lie on `grid`. A grid in another CRS has none."""
        if grid.crs != self.crs:
            return []
        windows = (Window.around(*grid.to_pixels(np.reshape(each, (2, 2))).ravel()) for each in self.corners)
        return [part for window in windows if (part := window & grid.window)]


@dataclass(frozen=True)
class Model:
    likelihood: str
    members: tuple[Likelihood, ...]
    band_names: tuple[str, ...]
    dtype: str
    resolution: float
    road_widths: tuple[float, ...]
    held_out: HeldOut
    hidden: Squares = field(default_factory=Squares)
    """Where the map was hidden from the likelihood. Format 1 did not record it."""

    @classmethod
    def load(cls, url: str) -> "Model":
        try:
            with fsspec.open(url) as file:
                return cls._parse(file.read(), redacted(url))
        except FileNotFoundError:
            raise InputError(
                f"{redacted(url)} does not exist. Check the path, or make it with roadfield fit."
            ) from None
        except InputError:
            raise
        except (OSError, SafetensorError, ValueError, LookupError, TypeError):
            raise InputError(f"{redacted(url)} is not a whole Roadfield model. Make one with roadfield fit.") from None

    def to_bytes(self) -> bytes:
        arrays = {
            f"{number}/{name}": np.ascontiguousarray(array)
            for number, member in enumerate(self.members)
            for name, array in member.to_arrays().items()
        }
        about = self.description() | {"hidden": asdict(self.hidden)}
        return safetensors.numpy.save(arrays, {"roadfield": json.dumps(about)})

    def description(self) -> dict[str, object]:
        return {
            "format_version": FORMAT_VERSION,
            "likelihood": self.likelihood,
            "members": len(self.members),
            "band_names": self.band_names,
            "dtype": self.dtype,
            "resolution": self.resolution,
            "road_widths": self.road_widths,
            "held_out": asdict(self.held_out),
        }

    def log_odds(self, image: Floats) -> Floats:
        return np.asarray(np.mean([member.log_odds(image) for member in self.members], axis=0))

    @classmethod
    def _parse(cls, content: bytes, name: str) -> "Model":
        arrays = safetensors.numpy.load(content)
        # The library reads metadata from local files only. They are in the JSON header that follows its length.
        about = json.loads(
            json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]["roadfield"]
        )
        if about["format_version"] > FORMAT_VERSION or about["likelihood"] not in LIKELIHOODS:
            raise InputError(f"{name} was fitted by a newer Roadfield. Upgrade Roadfield, or fit the model again.")
        members = tuple(
            LIKELIHOODS[about["likelihood"]].from_arrays(
                {key.partition("/")[2]: array for key, array in arrays.items() if key.startswith(f"{number}/")}
            )
            for number in range(about["members"])
        )
        names = tuple(about["band_names"])
        widths = tuple(about["road_widths"])
        held_out = HeldOut(**about["held_out"])
        hidden = Squares()
        if about["format_version"] > 1:
            hidden = Squares(about["hidden"]["crs"], tuple(map(tuple, about["hidden"]["corners"])))
        return cls(about["likelihood"], members, names, about["dtype"], about["resolution"], widths, held_out, hidden)
