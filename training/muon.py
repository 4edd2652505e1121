"""Muon (Jordan et al., 2024) for convolution kernels. PyTorch's own takes only matrices, and works in bfloat16."""

from collections.abc import Iterable

import torch

_MOMENTUM = 0.93
_WEIGHT_DECAY = 0.04
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_ADAM_STEP = 0.2
"""The root mean square of a typical step of Adam. Matching it lets both share a learning rate."""


class Muon(torch.optim.Optimizer):
    def __init__(self, kernels: Iterable[torch.Tensor]) -> None:
        super().__init__(kernels, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        [group] = self.param_groups
        for kernel in group["params"]:
            momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
            momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
            matrix = kernel.grad.lerp(momentum, _MOMENTUM).flatten(1)
            update = _orthogonalised(matrix) * _ADAM_STEP * max(matrix.shape) ** 0.5
            kernel.mul_(1 - group["lr"] * _WEIGHT_DECAY).sub_(update.view(kernel.shape), alpha=group["lr"])


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """Return the matrix with all its singular values brought near to 1."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
