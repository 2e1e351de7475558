import numpy as np
import pytest
import torch

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import dilate
from tests.support import ball, coordinates, dice


@pytest.mark.parametrize("hardship", ["none", "bias field", "bright scalp", "stripped", "slab"])
def test_the_mask_follows_the_brain(scan, hardship):
    magnitude, truth = Volume(scan.echoes.magnitude[0].clone(), scan.affine), scan.brain
    x, y, z = coordinates(truth.shape, (2, 2, 2))
    if hardship == "bias field":
        magnitude.data.mul_(torch.exp(y / 150 + (x**2 + z**2) / 9000))
    elif hardship == "bright scalp":
        magnitude.data[~dilate(truth, (2, 2, 2), 4)] *= 3
    elif hardship == "stripped":
        magnitude.data.mul_(truth)
    elif hardship == "slab":
        window = np.s_[:, :, 34:50]
        magnitude, truth = magnitude.window(window), truth[window]
    mask, guided = extract_brain(magnitude)
    assert guided
    assert dice(mask, truth) > 0.95


def test_a_dark_bleed_at_the_surface_stays_in_the_mask(scan):
    edge = int(scan.brain[:, 51, 55].nonzero()[-1])
    bleed = ball(scan.brain.shape, 4, (edge - 42 - 4, 0, 12)) & scan.brain
    mask, _ = extract_brain(Volume(torch.where(bleed, 0.05, scan.echoes.magnitude[0]), scan.affine))
    assert mask[bleed].float().mean() > 0.9


def test_tissue_without_an_edge_is_all_kept_and_noise_is_no_brain():
    torch.manual_seed(0)
    mask, guided = extract_brain(Volume(1 + 0.05 * torch.randn(40, 40, 30), np.eye(4)))
    assert mask.all()
    assert not guided
    assert not extract_brain(Volume(torch.zeros(40, 40, 30), np.eye(4)))[0].any()
