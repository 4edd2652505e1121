"""Train the network of the second look. It needs PyTorch, and huggingface_hub to fetch the ResNet that it starts from.

    python -m training.second_look DATA WORK

WORK must hold the lessons of `training.prepare`, and drawn.safetensors from `training.pretrain --drawn-only`, whose
false finds are the hard examples. It writes WORK/second_look.safetensors, and goes on from WORK/second_look.pt.
"""

import argparse
import pickle
import time
from pathlib import Path

import huggingface_hub
import numpy as np
import safetensors.numpy
import safetensors.torch
import torch
from scipy import ndimage

from energies.arrays import Floats
from energies.likelihoods.neural.lessons import Lesson
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.neural.prediction import Predictor
from energies.likelihoods.neural.strip_network import SURFACES
from energies.likelihoods.samples import Scaling
from training.network import StripNetwork
from training.places import DRAWN
from training.pretrain import through_other_sensor
from training.strips import HELD_OUT_TOWN, Site, Strips

_RESNET = "timm/resnet18.a1_in1k"
_SHARES = {"pardubice-east": 0.52, "cologne": 0.06, "dubai": 0.12, "town": 0.3}
_STRIPS_PER_STEP = 14
_PEAK_RATE = 1e-3
_WARM_UP_STEPS = 200
_DECAY_SHARE = 0.7
_SHARE_BLURRED = 0.3
_SHARE_SHARPENED = 0.3
_STEPS_PER_CHECKPOINT = 500


def sites_of(kind: str, data: Path, work: Path) -> list[Site]:
    if not (path := work / f"sites-{kind}.pickle").exists():
        halves = safetensors.numpy.load_file(DRAWN)
        weights = {name: array.astype(np.float32) for name, array in halves.items()}
        finder = NeuralLikelihood(Scaling(np.zeros(3, np.float32), np.ones(3, np.float32)), Predictor(weights))
        if (case := data / "cases" / kind).exists():
            sites = [Site.of_town(case, finder, holds_out=kind == HELD_OUT_TOWN)]
        else:
            lessons = (Lesson(**np.load(each)) for each in sorted(work.glob(f"{kind}-*.npz")))
            whole = (each for each in lessons if each.image.shape[:2] == tuple(2 * np.array(each.cover.shape[:2])))
            sites = [Site.of_lesson(lesson, finder, is_drawn=kind == "town") for lesson in whole]
        path.write_bytes(pickle.dumps(sites))
    return pickle.loads(path.read_bytes())


def refocused(strip: Floats, rng: np.random.Generator) -> Floats:
    """Return a strip of fine imagery as it is, or as a coarser or a crisper camera takes it."""
    chance = rng.random()
    if chance > _SHARE_BLURRED + _SHARE_SHARPENED:
        return strip
    blur = rng.uniform(0.6, 1.4)
    blurred = ndimage.gaussian_filter(strip, (blur, blur, 0), truncate=2)
    return blurred if chance < _SHARE_BLURRED else strip + np.float32(rng.uniform(0.3, 1)) * (strip - blurred)


def loss_of(logits: torch.Tensor, allowed: np.ndarray) -> torch.Tensor:
    """Return the cross-entropy of (strip, station, surface) with labels that may each allow several surfaces."""
    is_allowed = torch.from_numpy(allowed[..., None] >> np.arange(len(SURFACES)) & 1 > 0)
    taught = is_allowed.any(-1)
    chances = logits.log_softmax(-1)[taught].masked_fill(~is_allowed[taught], -torch.inf).logsumexp(-1)
    return -chances.sum() / (taught.sum() + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=int, default=6_000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    network = StripNetwork()
    network.start_from(safetensors.torch.load_file(huggingface_hub.hf_hub_download(_RESNET, "model.safetensors")))
    network.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.05, fused=True)
    checkpoint = arguments.work / "second_look.pt"
    done = 0
    if checkpoint.exists():
        done, weights, moments = torch.load(checkpoint)
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    sources = [Strips(sites_of(kind, arguments.data, arguments.work)) for kind in _SHARES]
    has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
    losses = []
    for step in range(done + 1, arguments.steps + 1):
        rng = np.random.default_rng(step)
        drawn = [sources[each].draw(rng) for each in rng.choice(len(sources), _STRIPS_PER_STEP, p=[*_SHARES.values()])]
        strips = [through_other_sensor(refocused(strip, rng) if fine else strip, rng) for strip, _, fine in drawn]
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16):
            logits = network(torch.from_numpy(np.stack(strips)).permute(0, 3, 1, 2))
        loss = loss_of(logits.float()[..., 0].transpose(1, 2), np.stack([allowed for _, allowed, _ in drawn]))
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        rate = min(1, step / _WARM_UP_STEPS, (1 - step / arguments.steps) / _DECAY_SHARE)
        optimiser.param_groups[0]["lr"] = _PEAK_RATE * rate
        optimiser.step()
        losses.append(loss.item())
        if step % _STEPS_PER_CHECKPOINT == 0 or step == arguments.steps:
            torch.save((step, network.state_dict(), optimiser.state_dict()), checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").rename(checkpoint)
            halves = {key: array.astype(np.float16) for key, array in network.folded().items()}
            safetensors.numpy.save_file(halves, arguments.work / "second_look.safetensors")
            print(f"step {step}: loss {np.mean(losses):.3f} after {time.process_time():.0f} s of CPU", flush=True)
            losses.clear()


if __name__ == "__main__":
    main()
