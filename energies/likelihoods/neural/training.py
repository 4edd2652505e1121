"""Fitting one network, in stretches between which its labels may change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from energies.arrays import Floats
from energies.likelihoods.neural import unet
from energies.likelihoods.neural.crops import Batch, Crops
from energies.likelihoods.samples import Sample, Scaling

_PEAK_RATE = 6e-3
_WARM_UP_STEPS = 60
_DECAY_SHARE = 0.6
_MOMENT_MEMORY = 0.98

_OPTIMISER = optax.chain(
    optax.clip_by_global_norm(1.0),
    optax.scale_by_adam(b2=0.99),
    optax.add_decayed_weights(0.05, mask=lambda weights: {name: name.endswith("kernel") for name in weights}),
)


@dataclass(frozen=True)
class Training:
    """A network part of the way through its `steps`."""

    weights: unet.Weights
    moments: unet.Weights
    optimiser_state: Any
    seed: tuple[int, ...]
    steps: int
    done: int = 0

    @classmethod
    def start(cls, bands: int, steps: int, seed: tuple[int, ...]) -> "Training":
        weights = unet.initial_weights(bands, np.random.default_rng(seed))
        shapes = jax.eval_shape(unet.train_forward, weights, jnp.zeros((1, 32, 32, bands)))[1]
        moments = {name: jnp.zeros(shape.shape) for name, shape in shapes.items()}
        return cls(weights, moments, _OPTIMISER.init(weights), seed, steps)

    def advance(self, samples: Sequence[Sample], scaling: Scaling, until: int) -> "Training":
        crops = Crops(samples, scaling, np.random.default_rng([*self.seed, self.done]))
        state = self.weights, self.moments, self.optimiser_state
        for step in range(self.done, until):
            memory = min(_MOMENT_MEMORY, step / (step + 1))
            state = jax.block_until_ready(_step(*state, crops.draw(), self._rate(step), memory))
        weights, moments, optimiser_state = jax.device_get(state)
        return replace(self, weights=weights, moments=moments, optimiser_state=optimiser_state, done=until)

    def frozen(self) -> dict[str, Floats]:
        return {name: np.asarray(value) for name, value in unet.freeze(self.weights, self.moments).items()}

    def _rate(self, step: int) -> float:
        return _PEAK_RATE * min(1.0, (step + 1) / _WARM_UP_STEPS, (1 - step / self.steps) / _DECAY_SHARE)


def _loss(weights: unet.Weights, batch: Batch) -> tuple[jax.Array, unet.Weights]:
    """Cross-entropy plus Dice, which keeps the rare class in view."""
    log_odds, moments = unet.train_forward(weights, jnp.asarray(batch.images))
    trust = batch.weights
    labels = batch.labels
    found = jax.nn.sigmoid(log_odds)
    entropy = (trust * optax.sigmoid_binary_cross_entropy(log_odds, labels)).sum() / (trust.sum() + 1)
    dice = (2 * (found * labels * trust).sum() + 1) / (((found + labels) * trust).sum() + 1)
    return entropy + 1 - dice, moments


@jax.jit
def _step(
    weights: unet.Weights, moments: unet.Weights, state: Any, batch: Batch, rate: float, memory: float
) -> tuple[unet.Weights, unet.Weights, Any]:
    gradients, latest = jax.grad(_loss, has_aux=True)(weights, batch)
    updates, state = _OPTIMISER.update(gradients, state, weights)
    weights = {name: value - rate * updates[name] for name, value in weights.items()}
    return weights, {name: memory * value + (1 - memory) * latest[name] for name, value in moments.items()}, state
