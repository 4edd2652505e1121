"""The network in PyTorch, with batch normalisation, which is folded into the weights that are shipped."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from energies.likelihoods.neural import architecture


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.ModuleDict()
        self.norms = nn.ModuleDict()
        for layer, (size, inputs, outputs) in architecture.kernel_shapes(bands=3).items():
            stride = 2 if size == 4 else 1
            # Normalising the stem's large output would take a fifth of the time.
            plain = layer in ("stem", "head")
            self.convolutions[layer] = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2, bias=plain)
            if not plain:
                self.norms[layer] = nn.BatchNorm2d(outputs, momentum=0.02)
        nn.init.constant_(self.convolutions["head"].bias[architecture.ROAD], -2)
        nn.init.constant_(self.convolutions["head"].bias[architecture.COVER], -2.5)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return architecture.forward(self, self.convolutions, images)

    def convolve(self, layer: str, features: torch.Tensor, stride: int = 1) -> torch.Tensor:
        features = self.convolutions[layer](features)
        return self.norms[layer](features) if layer in self.norms else features

    def relu(self, features: torch.Tensor) -> torch.Tensor:
        return features.relu_()

    def add(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return first + second

    def halve(self, features: torch.Tensor) -> torch.Tensor:
        return functional.avg_pool2d(features, 2)

    def double(self, features: torch.Tensor) -> torch.Tensor:
        return functional.interpolate(features, scale_factor=2.0)

    @torch.no_grad()
    def folded(self) -> architecture.Weights:
        """Return plain kernels and biases that give what this network gives when it is not training."""
        weights = {}
        for layer, convolution in self.convolutions.items():
            kernel = convolution.weight.permute(2, 3, 1, 0)
            bias = convolution.bias
            if layer in self.norms:
                norm = self.norms[layer]
                scale = norm.weight / torch.sqrt(norm.running_var + norm.eps)
                kernel = kernel * scale
                bias = norm.bias - norm.running_mean * scale
            weights[f"{layer}.kernel"] = np.ascontiguousarray(kernel.detach().numpy())
            weights[f"{layer}.bias"] = bias.detach().numpy().copy()
        return weights
