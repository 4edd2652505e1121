"""Data terms: each turns an image into the log-odds that a pixel is road."""

from energies.likelihoods.base import Likelihood
from energies.likelihoods.boosted import BoostedLikelihood
from energies.likelihoods.gaussian import GaussianLikelihood
from energies.likelihoods.indices import VegetationIndex, WaterIndex
from energies.likelihoods.mixture import MixtureLikelihood
from energies.likelihoods.multiscale import MultiscaleLikelihood
from energies.likelihoods.neural.likelihood import NeuralLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "network": NeuralLikelihood,
    "mixture": MixtureLikelihood,
    "multiscale": MultiscaleLikelihood,
    "gaussian": GaussianLikelihood,
    "boosted": BoostedLikelihood,
    "ndvi": VegetationIndex,
    "ndwi": WaterIndex,
}
