import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm.physics.grids.filters import apply_along_axes, dilate, erode, resample, smooth
from bids_qsm.physics.grids.geometry import block_means

SHAPE = (41, 60, 33)
VOXELS_MM = [(1, 1, 1), (0.7, 0.9, 2.5)]


@pytest.mark.parametrize("voxel_mm", VOXELS_MM)
@pytest.mark.parametrize("radius_mm", [0.5, 2.0, 7.0])
def test_dilation_is_by_a_ball_of_at_least_one_voxel(voxel_mm, radius_mm):
    seeds = np.random.default_rng(0).random(SHAPE) < 3e-4
    seeds[0, 0, 0] = seeds[-1, 30, -1] = True
    steps = [mm / max(radius_mm, mm) for mm in voxel_mm]
    expected = ndimage.distance_transform_edt(~seeds, steps) ** 2 <= 1.001
    np.testing.assert_array_equal(dilate(torch.from_numpy(seeds), voxel_mm, radius_mm), expected)
    np.testing.assert_array_equal(erode(torch.from_numpy(~seeds), voxel_mm, radius_mm), ~expected)


@pytest.mark.parametrize("voxel_mm", VOXELS_MM)
@pytest.mark.parametrize("sigma_mm", [1.0, 4.0, 12.0])
def test_narrow_and_wide_blurs_are_gaussian(voxel_mm, sigma_mm):
    volume = np.random.default_rng(1).random(SHAPE, np.float32)
    expected = ndimage.gaussian_filter(volume, sigma_mm / np.array(voxel_mm), mode="constant")
    found = smooth(torch.from_numpy(volume), voxel_mm, sigma_mm)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize("stride", [0.5, 1, 2])
def test_resampling_by_blocks_misses_no_entry_of_the_band(stride):
    torch.manual_seed(0)
    volume, matrices = torch.rand(SHAPE), []
    for size in SHAPE:
        centres = (torch.arange(round(size / stride))[:, None] + 0.5) * stride - 0.5
        matrices.append((max(stride, 1) - (centres - torch.arange(size)).abs()).clamp(min=0))
    expected = apply_along_axes(volume, [matrix.T for matrix in matrices])
    torch.testing.assert_close(resample(volume, matrices, [stride] * 3), expected)


@pytest.mark.parametrize("factors", [(1, 1, 1), (2, 3, 1), (4, 4, 7)])
def test_a_last_block_that_is_cut_short_has_the_mean_of_its_own_voxels(factors):
    volume = torch.rand(9, 12, 7)
    pooled = torch.nn.functional.avg_pool3d(volume[None], factors, ceil_mode=True)[0]
    torch.testing.assert_close(block_means(volume, factors), pooled)
