"""A fit between two rounds, and the file from which it is resumed."""

from dataclasses import dataclass

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from energies.arrays import part_of, under
from energies.likelihoods.neural.architecture import Weights
from tiler.files import Files


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: bytes
    """A digest of all that decides the fit's result."""
    weights: Weights
    rounds: int = 0
    """How many are finished."""
    scores: tuple[float, ...] = ()
    """On hidden map, after each round."""

    def resumed(self, file: Files | None) -> "Checkpoint":
        """Return the checkpoint in `file` if that is of the same fit, and otherwise this one."""
        if file is None or not file.exists():
            return self
        try:
            arrays = safetensors.numpy.load(file.read())
        except SafetensorError:
            return self
        if "fingerprint" not in arrays or arrays["fingerprint"].tobytes() != self.fingerprint:
            return self
        scores = tuple(arrays["scores"].tolist())
        return Checkpoint(self.fingerprint, part_of(arrays, "weights"), int(arrays["rounds"][0]), scores)

    def save(self, file: Files) -> None:
        arrays = {
            "fingerprint": np.frombuffer(self.fingerprint, np.uint8),
            "rounds": np.array([self.rounds]),
            "scores": np.array(self.scores, float),
        }
        file.write(safetensors.numpy.save(arrays | under("weights", self.weights)))
