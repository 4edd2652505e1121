"""A fitted likelihood and its file: safetensors, which holds arrays and text and can run no code."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from energies.arrays import Floats
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import Likelihood
from energies.likelihoods.neural.architecture import knows_cover
from energies.likelihoods.neural.likelihood import NeuralLikelihood, Prediction
from energies.likelihoods.neural.prediction import Predictor
from energies.likelihoods.neural.starter import for_bands
from energies.likelihoods.samples import Scaling
from energies.likelihoods.segmenter import ALL_FLIPS
from roadgraph.changes.trust import HeldOut
from tiler.files import Files
from tiler.grid import Grid, Window
from tiler.locations import absolute, redacted
from tiler.scenes.bands import roles_of

FORMAT_VERSION = 3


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
    """A fitted likelihood, with what it was fitted on."""

    likelihood: str
    """Its name in `LIKELIHOODS`."""
    members: tuple[Likelihood, ...]
    """Their log-odds are averaged. There is only one, except for a network of format 1."""
    band_names: tuple[str, ...]
    dtype: str
    resolution: float
    """Of the working grid, in metres."""
    road_widths: tuple[float, ...]
    """In metres."""
    held_out: HeldOut
    hidden: Squares = field(default_factory=Squares)
    """Where the map was hidden from the likelihood, to tune the run on. Format 1 did not record it."""

    @classmethod
    def load(cls, url: str) -> "Model":
        try:
            content = Files(url).read()
        except FileNotFoundError:
            raise InputError(
                f"{redacted(url)} does not exist. Check the path, or make it with roadfield fit."
            ) from None
        except IsADirectoryError:
            raise InputError(f"{redacted(url)} is a folder. Name the model file in it, model.safetensors.") from None
        try:
            return cls._parse(content, redacted(url))
        except InputError:
            raise
        except (SafetensorError, ValueError, LookupError, TypeError):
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

    @property
    def halo(self) -> int:
        """A pixel's log-odds depend on nothing farther away, in pixels."""
        return self.members[0].halo

    @property
    def stride(self) -> int:
        """The edges of the images that it is given must lie on multiples of this."""
        return self.members[0].stride

    def log_odds(self, image: Floats) -> Floats:
        """Return the log-odds of road for an image of (row, column, band)."""
        each = [member.log_odds(image) for member in self.members]
        return each[0] if len(each) == 1 else np.asarray(np.mean(each, axis=0))

    def with_passes(self, passes: int) -> "Model":
        """Return the model that averages this many mirror images. Only a network of format 2 on has the choice."""
        first, *others = self.members
        if isinstance(first, NeuralLikelihood) and not others:
            return replace(self, members=(replace(first, flips=ALL_FLIPS[:passes]),))
        return self

    @property
    def knew_roads(self) -> bool:
        """Whether it started from a network that knew roads. Those of format 1, which are several, did not."""
        return self.likelihood == "network" and len(self.members) == 1

    @property
    def knows_cover(self) -> bool:
        return isinstance(first := self.members[0], NeuralLikelihood) and knows_cover(first.weights)

    def predict(self, image: Floats) -> Prediction:
        """Return the log-odds, with the cover of the ground if this likelihood knows it."""
        first, *others = self.members
        if isinstance(first, NeuralLikelihood) and not others:
            return first.predict(image)
        return Prediction(self.log_odds(image))

    @property
    def scaling(self) -> Scaling | None:
        """The mean and deviation of the imagery that it was fitted on. A band index needs and keeps none."""
        arrays = {name.removeprefix("level0."): array for name, array in self.members[0].to_arrays().items()}
        return Scaling(arrays["centre"], arrays["spread"]) if {"centre", "spread"} <= arrays.keys() else None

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


def starting_network(start_from: str | None, scaling: Scaling, roles: Sequence[str]) -> NeuralLikelihood:
    """Return the network of the model `start_from`, or else the starter, made to read bands with these `roles`."""
    if not start_from:
        return NeuralLikelihood.starter(scaling, roles)
    model = Model.load(absolute(start_from))
    if not isinstance(network := model.members[0], NeuralLikelihood):
        raise InputError(
            f"{redacted(start_from)} is a {model.likelihood} model, and only a network can go on learning. "
            "Give it as --model, or leave out --start-from."
        )
    return NeuralLikelihood(scaling, Predictor(for_bands(network.weights, roles_of(model.band_names), roles)))


def require_same_range(model: Model, name: str, scaling: Scaling, scene: str) -> None:
    """Raise `InputError` if the imagery of `scene`, which has this `scaling`, is not in the model's range of values."""
    if (own := model.scaling) is None or own.suits(scaling):
        return
    fitted, given = (f"{each.centre.mean():.4g} ± {each.spread.mean():.3g}" for each in (own, scaling))
    remedy = "Give it as --start-from instead" if model.likelihood == "network" else "Fit a model on this imagery"
    raise InputError(
        f"{redacted(name)} was fitted on values of about {fitted}, but those of {scene} are {given}: another bit "
        f"depth, gain or offset. {remedy}, or leave out --model."
    )
