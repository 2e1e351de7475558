"""A lead must be found by its dark track alone, and no vessel or membrane may pass for one."""

import numpy as np
import pytest
import torch

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.checks.large_sources import describe_sources
from bids_qsm.physics.grids.geometry import block_means
from tests.support import ball, coordinates

SHAPE = (132, 132, 132)
POINTS_MM = torch.stack(torch.broadcast_tensors(*coordinates(SHAPE)), -1)
BRAIN = ball(SHAPE, 62)


def rod(start_mm, end_mm, radius_mm=1.8):
    start, end = torch.tensor([start_mm, end_mm]).float()
    along = ((POINTS_MM - start) @ (end - start) / (end - start).square().sum()).clamp(0, 1)
    return (POINTS_MM - torch.lerp(start, end, along[..., None])).norm(dim=-1) < radius_mm


def images_with(dark, voxel_mm=(2, 2, 2)):
    brain, signal = (block_means(volume, voxel_mm) for volume in (BRAIN, BRAIN & ~dark))
    torch.manual_seed(0)
    magnitude = (signal + 0.05 * torch.randn_like(signal)).abs()
    inside = brain > 0.5
    return ScanImages(np.diag([*voxel_mm, 1]), inside, inside, torch.zeros_like(signal), magnitude)


@pytest.mark.parametrize("voxel_mm", [(1, 1, 1), (2, 2, 2), (1, 1, 3)])
def test_leads_that_the_map_does_not_show_are_found_to_their_tips(voxel_mm):
    leads = rod((11, -4, -14), (30, 25, 50)) | rod((-11, -4, -14), (-16, 6, 60))
    images = images_with(leads, voxel_mm)
    assert [source.kind for source in describe_sources(images)] == ["implant"] * 2
    near = images.strong_sources.near_implants(voxel_mm)
    assert near[block_means(leads & (POINTS_MM[..., 2] < 30), voxel_mm) > 0].all()


def test_a_lead_to_the_pallidum_is_found_though_it_passes_far_from_the_centre():
    images = images_with(rod((22, 17, -13), (26, 30, 45)))
    assert [source.kind for source in describe_sources(images)] == ["implant"]


X, Y, Z = POINTS_MM.unbind(-1)
NO_LEADS = {
    "straight sinus": rod((0, -10, 12), (0, -50, -16), 2.5),
    "straight sinus of a turned head": rod((4, -10, 12), (21, -46, -16), 2.5),
    "short vein": rod((20, 0, 0), (35, 10, 24)),
    "straight vein that points at no nucleus": rod((33, -26, 28), (35, 24, 30)),
    "curved vein": (X - 25).square() + ((Y**2 + Z**2).sqrt() - 28).square() < 1.8**2,
    "membrane": ((Z + 0.5 * X + 0.2 * Y).abs() < 1.8) & (X > 10),
    "haematoma": ball(SHAPE, 24, (25, 0, 0)),
}


@pytest.mark.parametrize("name", NO_LEADS)
def test_what_else_is_dark_is_no_lead(name):
    assert images_with(NO_LEADS[name]).strong_sources.sources == ()
