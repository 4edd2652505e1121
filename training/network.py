"""The networks in PyTorch, with batch normalisation, which is folded into the weights that are shipped."""

from collections.abc import Container, Mapping

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from energies.likelihoods.neural import architecture, strip_network


class Layers(nn.Module):
    """The operations of either architecture. `shapes` has each layer's rows, columns, inputs and outputs."""

    def __init__(self, shapes: Mapping[str, tuple[int, int, int, int]], unnormalised: Container[str]) -> None:
        super().__init__()
        self.convolutions = nn.ModuleDict()
        self.norms = nn.ModuleDict()
        for layer, (rows, columns, inputs, outputs) in shapes.items():
            self.convolutions[layer] = nn.Conv2d(inputs, outputs, (rows, columns), bias=layer in unnormalised)
            if layer not in unnormalised:
                self.norms[layer] = nn.BatchNorm2d(outputs, momentum=0.02)

    def convolve(self, layer: str, features: torch.Tensor, stride: int = 1) -> torch.Tensor:
        padding = [(size - 1) // 2 for size in self.convolutions[layer].kernel_size]
        return self._applied(layer, features, stride, padding)

    def across(self, layer: str, features: torch.Tensor) -> torch.Tensor:
        return self._applied(layer, features, 1, [0, 0])

    def relu(self, features: torch.Tensor) -> torch.Tensor:
        return features.relu_()

    def add(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return first + second

    def halve(self, features: torch.Tensor) -> torch.Tensor:
        return functional.avg_pool2d(features, 2)

    def pool(self, features: torch.Tensor) -> torch.Tensor:
        return functional.max_pool2d(features, 3, 2, 1)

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

    def _applied(self, layer: str, features: torch.Tensor, stride: int, padding: list[int]) -> torch.Tensor:
        convolution = self.convolutions[layer]
        features = functional.conv2d(features, convolution.weight, convolution.bias, stride, padding)
        return self.norms[layer](features) if layer in self.norms else features


class UNet(Layers):
    def __init__(self) -> None:
        shapes = {layer: (size, size, *channels) for layer, (size, *channels) in architecture.kernel_shapes(3).items()}
        # Normalising the stem's large output would take a fifth of the time.
        super().__init__(shapes, unnormalised=("stem", "head"))
        nn.init.constant_(self.convolutions["head"].bias[architecture.ROAD], -2)
        nn.init.constant_(self.convolutions["head"].bias[architecture.COVER], -2.5)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return architecture.forward(self, self.convolutions, images)


class StripNetwork(Layers):
    def __init__(self) -> None:
        super().__init__(strip_network.kernel_shapes(), unnormalised=("head",))

    def forward(self, strips: torch.Tensor) -> torch.Tensor:
        return strip_network.forward(self, strips)

    def start_from(self, resnet: Mapping[str, torch.Tensor]) -> None:
        """Take the first layers from a ResNet-18, whose weights have their usual names."""
        names = {"stem": ("conv1", "bn1")}
        blocks = ("layer1.0", "layer1.1", "layer2.0", "layer2.1", "layer3.0")
        for own, block in zip(strip_network.BLOCKS, blocks, strict=True):
            names[f"{own}_first"] = f"{block}.conv1", f"{block}.bn1"
            names[f"{own}_second"] = f"{block}.conv2", f"{block}.bn2"
            names[f"{own}_skip"] = f"{block}.downsample.0", f"{block}.downsample.1"
        for layer in names.keys() & self.norms.keys():
            convolution, norm = names[layer]
            # Normalised, a kernel of any size gives the same. At a new one's size, one learning rate suits all.
            shrinking = self.convolutions[layer].weight.norm().item() / resnet[f"{convolution}.weight"].norm().item()
            self.convolutions[layer].load_state_dict({"weight": resnet[f"{convolution}.weight"] * 2 * shrinking})
            state = {key: resnet[f"{norm}.{key}"] for key in ("weight", "bias")}
            self.norms[layer].load_state_dict(state, strict=False)
