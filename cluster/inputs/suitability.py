"""Whether a likelihood or a saved model can be used on a scene."""

import numpy as np

from cluster.inputs.model import Model
from cluster.settings import Settings
from energies.errors import InputError
from energies.likelihoods import LIKELIHOODS
from tiler.locations import redacted
from tiler.scenes.bands import COLOURS, roles_of
from tiler.scenes.scene import Scene


def require_bands(likelihood: str, scene: Scene) -> None:
    needed: tuple[str, ...] = getattr(LIKELIHOODS[likelihood], "roles", ())
    if not set(needed) <= set(scene.roles):
        raise InputError(
            f"{likelihood} needs the bands {' and '.join(needed)}, but those of {scene.name} are called "
            f"{', '.join(scene.band_names)}. Say which they are, as in --bands {needed[0]}=1,{needed[1]}=2."
        )


def require_suitable(model: Model, scene: Scene, settings: Settings) -> None:
    name = redacted(str(settings.model))
    refit = "Fit a model on this imagery with roadfield fit, or leave out --model."
    theirs = roles_of(model.band_names)
    ours = scene.roles
    if len(theirs) != len(ours) or (theirs != ours and {*theirs, *ours} <= set(COLOURS)):
        raise InputError(
            f"{name} was fitted on {len(theirs)} band(s) ({', '.join(theirs)}) but {scene.name} has {len(ours)} "
            f"({', '.join(ours)}). {refit}"
        )
    if {model.dtype, scene.sources[0].dtype} in ({"uint8", "uint16"}, {"uint8", "int16"}):
        raise InputError(
            f"{name} was fitted on {model.dtype} imagery but {scene.name} is {scene.sources[0].dtype}. {refit}"
        )
    if not np.isclose(scene.grid.resolution, model.resolution, rtol=0.25):
        raise InputError(
            f"{name} was fitted at {model.resolution:g} m, not {scene.grid.resolution:g} m. Leave out --resolution."
        )
    if settings.likelihood not in (None, model.likelihood):
        raise InputError(f"{name} is a {model.likelihood} model, not {settings.likelihood}. Leave out --likelihood.")
