"""Train the starter network on the lessons that `training.prepare` wrote. It needs PyTorch.

    python -m training.pretrain WORK

It writes WORK/starter.safetensors, and goes on from WORK/starter.pt if that is there.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch
from scipy import ndimage
from torch.nn import functional

from energies.likelihoods.neural.architecture import COVER, DIRECTION, ROAD
from energies.likelihoods.neural.lessons import COVER_SHARE, DIRECTION_SHARE, Batch, Crops, Lesson
from training.muon import Muon
from training.network import UNet

_CROP = 128
_CROPS_PER_STEP = 12
_SHARES = {"town": 0.54, "pardubice-east": 0.31, "cologne": 0.04, "dubai": 0.11}
_PEAK_RATE = 4e-3
_WARM_UP_STEPS = 150
_DECAY_SHARE = 0.6
_SHARE_GREY = 0.2
_SHARE_COARSE = 0.15
_SHARE_STARK = 0.15
_STEPS_PER_CHECKPOINT = 250


def load_crops(work: Path, kind: str) -> Crops:
    return Crops([Lesson(**np.load(path)) for path in sorted(work.glob(f"{kind}-*.npz"))], _CROP, zoom=0.3)


def through_other_sensor(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a standardised crop with another colour balance, contrast and tone curve, or grey, or coarser."""
    if rng.random() < _SHARE_COARSE:
        blur = rng.uniform(0.5, 1.1)
        image = ndimage.gaussian_filter(image, (blur, blur, 0), truncate=2)
    if rng.random() < _SHARE_GREY:
        # A panchromatic band reaches into the infrared, where plants are bright: green beyond grey stands in for that.
        shares = rng.dirichlet([3, 3, 3]) + rng.uniform(0, 1.2) * np.array([-0.3, 1, -0.7])
        mixing = np.tile(shares[:, None], 3)
        bias = np.zeros(3)
    else:
        saturation = np.exp(rng.normal(0, 0.4))
        mixing = saturation * np.eye(3) + (1 - saturation) / 3 + rng.normal(0, 0.04, (3, 3))
        bias = rng.normal(0, 0.08, 3)
    image = image @ mixing.astype(np.float32)
    image += np.float32(rng.uniform(-0.08, 0.12)) * np.minimum(image * image, 9)
    image *= np.float32(np.exp(rng.normal(-0.1, 0.28)))
    if rng.random() < _SHARE_STARK:
        # Standardised over a scene of even forest or sand, a road lies many deviations from the mean.
        image -= np.median(image[::4, ::4], axis=(0, 1))
        image *= np.float32(rng.uniform(1.5, 3))
    image += (bias + rng.normal(0, 0.3)).astype(np.float32)
    return np.clip(image, -6, 6)


def loss_of(head: torch.Tensor, batch: Batch) -> torch.Tensor:
    """Return the same loss as the product's fine-tuning uses."""
    road, weight, direction, cover = (torch.from_numpy(each) for each in batch[1:])
    entropy = functional.binary_cross_entropy_with_logits(head[..., ROAD], road, weight, reduction="sum")
    found = torch.sigmoid(head[..., ROAD])
    dice = (2 * (found * road * weight).sum() + 1) / (((found + road) * weight).sum() + 1)
    on_road = (road * weight).mean(-1)
    turning = (on_road * (head[..., DIRECTION] - direction).square().sum(-1)).sum() / (on_road.sum() + 1)
    covering = functional.binary_cross_entropy_with_logits(head[..., COVER], cover, (cover >= 0).float())
    return 2 * entropy / (weight.sum() + 1) + 1 - dice + DIRECTION_SHARE * turning + COVER_SHARE * covering


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=int, default=22_000)
    parser.add_argument("--drawn-only", action="store_true", help="make WORK/drawn.safetensors, which saw no real town")
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop at the first checkpoint after this long")
    arguments = parser.parse_args()
    deadline = time.monotonic() + 60 * arguments.minutes
    name, shares = ("drawn", {"town": 1.0}) if arguments.drawn_only else ("starter", _SHARES)
    torch.manual_seed(0)
    network = UNet().to(memory_format=torch.channels_last)
    inner = {key: each for key, each in network.named_parameters() if each.ndim > 1 and ".head." not in key}
    others = [each for key, each in network.named_parameters() if key not in inner]
    optimisers = [Muon(inner.values()), torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)]
    checkpoint = arguments.work / f"{name}.pt"
    done = 0
    if checkpoint.exists():
        done, weights, moments = torch.load(checkpoint)
        network.load_state_dict(weights)
        for optimiser, state in zip(optimisers, moments, strict=True):
            optimiser.load_state_dict(state)
    sources = [load_crops(arguments.work, kind) for kind in shares]
    # Without instructions for it, bfloat16 is many times slower than float32.
    has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
    losses = []
    for step in range(done + 1, arguments.steps + 1):
        rng = np.random.default_rng(step)
        counts = rng.multinomial(_CROPS_PER_STEP, list(shares.values()))
        drawn = (source.draw(count, rng) for source, count in zip(sources, counts, strict=True))
        batch = Batch(*map(np.concatenate, zip(*drawn, strict=True)))
        images = np.stack([through_other_sensor(image, rng) for image in batch.images])
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16):
            head = network(torch.from_numpy(images).permute(0, 3, 1, 2))
        loss = loss_of(head.float().permute(0, 2, 3, 1), batch)
        network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        rate = _PEAK_RATE * min(1, step / _WARM_UP_STEPS, (1 - step / arguments.steps) / _DECAY_SHARE)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        losses.append(loss.item())
        if step % _STEPS_PER_CHECKPOINT == 0 or step == arguments.steps:
            moments = [optimiser.state_dict() for optimiser in optimisers]
            torch.save((step, network.state_dict(), moments), checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").rename(checkpoint)
            halves = {key: array.astype(np.float16) for key, array in network.folded().items()}
            safetensors.numpy.save_file(halves, arguments.work / f"{name}.safetensors")
            print(f"step {step}: loss {np.mean(losses):.3f} after {time.process_time():.0f} s of CPU", flush=True)
            losses.clear()
            if time.monotonic() > deadline:
                break


if __name__ == "__main__":
    main()
