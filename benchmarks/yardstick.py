"""How long the published iQSM and iQFM take when they are run plainly."""

import time
from collections.abc import Sequence

import torch
from torch import nn

from benchmarks.harness import ROOT
from bids_qsm.networks.unet import UNet
from bids_qsm.training.recipe import read_recipe

NETWORKS = 2


def _with_stock_layers(module: nn.Module) -> nn.Module:
    """The app's layers are quicker than PyTorch's own, which the authors use."""
    for name, child in module.named_children():
        if isinstance(child, nn.Conv3d | nn.ConvTranspose3d):
            kind = nn.Conv3d if isinstance(child, nn.Conv3d) else nn.ConvTranspose3d
            sizes = (child.kernel_size, child.stride, child.padding)
            setattr(module, name, kind(child.in_channels, child.out_channels, *sizes))  # type: ignore[arg-type]
        else:
            _with_stock_layers(child)
    return module


@torch.inference_mode()
def published_seconds(shape: Sequence[int], echoes: int) -> float:
    """Both networks on each echo's whole volume in float32. One pass is timed, and multiplied.

    The weights are random, which costs the same.
    """
    spec = read_recipe(ROOT / "models" / "published" / "iqsm.toml").network
    stencils = nn.Conv3d(1, spec.learnable_kernels + 1, 3, padding=1)
    unet = UNet(stencils.out_channels, 1, spec.widths)
    _with_stock_layers(unet).eval()
    phase_rad, skips = torch.rand(1, 1, *shape), []
    started = time.perf_counter()
    sine, cosine = phase_rad.sin(), phase_rad.cos()
    features = cosine * stencils(sine) - sine * stencils(cosine)
    for block in unet.down:
        skips.append(block(features))
        features = nn.functional.max_pool3d(skips[-1], 2)
    features = unet.middle(features)
    for upsample, block in zip(unet.up, unet.merge, strict=True):
        features = block(torch.cat([upsample(features), skips.pop()], 1))
    unet.head(features)
    return NETWORKS * echoes * (time.perf_counter() - started)
