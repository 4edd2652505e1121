"""The networks that are shipped with Roadfield, and how a network is made to read other bands than its own."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import numpy as np
import safetensors.numpy

from energies.arrays import Floats
from energies.likelihoods.neural.architecture import Weights

STARTER_ROLES = ("red", "green", "blue")


def starter_weights() -> Weights:
    """Return the weights that `training.pretrain` made. They read standardised red, green and blue."""
    return shipped_weights("starter")


@cache
def shipped_weights(name: str) -> Weights:
    stored = safetensors.numpy.load((files(__package__) / f"{name}.safetensors").read_bytes())
    return {key: array.astype(np.float32) for key, array in sorted(stored.items())}


def for_bands(weights: Weights, own: Sequence[str], roles: Sequence[str]) -> Weights:
    """Return the network that reads the bands `own`, changed to read the bands `roles`.

    A band that is missing is replaced by grey. One that is new starts with no weight, and gains some in fine-tuning.
    """
    stem = np.einsum("rcio,ib->rcbo", weights["stem.kernel"], _mixing(own, roles))
    return weights | {"stem.kernel": stem.astype(np.float32)}


def _mixing(own: Sequence[str], roles: Sequence[str]) -> Floats:
    """Return the matrix (own band, new band) that makes each of the network's own bands from the new ones."""
    if tuple(own) == tuple(roles) or (len(own) == len(roles) and set(own).isdisjoint(roles)):
        return np.eye(len(own))
    # Sensors list their bands by wavelength, so the first ones are the visible ones.
    visible = [band for band, role in enumerate(roles) if role in STARTER_ROLES]
    visible = visible or list(range(len(roles)))[: len(roles) // 2 + 1]
    mixing = np.zeros((len(own), len(roles)))
    for shares, role in zip(mixing, own, strict=True):
        # A name such as band2 says nothing of the colour.
        bands = [roles.index(role)] if role in roles and not role.startswith("band") else visible
        shares[bands] = 1 / len(bands)
    return mixing
