"""Data terms: each turns an image into the log-odds that a pixel is road."""

from energies.likelihoods.base import Likelihood
from energies.likelihoods.mixture import MixtureLikelihood
from energies.likelihoods.network.likelihood import NetworkLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {"network": NetworkLikelihood, "mixture": MixtureLikelihood}
