"""A small U-Net, such as a user brings."""

import torch
from torch import nn


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(nn.Conv2d(3, 6, 3, padding=1), nn.BatchNorm2d(6), nn.ReLU())
        self.bottom = nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(6, 6, 3, padding=1), nn.ReLU(), nn.Upsample(None, 2))
        self.up = nn.Conv2d(12, 1, 3, padding=1)

    def forward(self, images):
        near = self.down(images)
        return self.up(torch.cat([near, self.bottom(near)], dim=1))


def trained_u_net(image, is_road):
    """It is left in training mode, as people do."""
    torch.manual_seed(0)
    images = torch.tensor(image[:96, :96]).permute(2, 0, 1)[None]
    labels = torch.tensor(is_road[:96, :96]).float()[None, None]
    network = UNet()
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(network(images), labels).backward()
        optimiser.step()
    return network
