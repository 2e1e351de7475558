import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm.physics.grids.filters import centred, smooth
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.physics.inversion.classical import tv_weight_for
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.data_step import DataStep
from bids_qsm.physics.inversion.dipole import dipole_field, dipole_kernel
from bids_qsm.physics.inversion.noise_level import OFF_CONE_SHARES, measure_noise
from bids_qsm.simulation.shapes import smooth_noise, white_noise
from tests.support import ball, coordinates, nrmse, sphere_field

SHAPE = (80, 80, 80)
MASK, CORE = ball(SHAPE, 34), ball(SHAPE, 26)
KERNEL = dipole_kernel(SHAPE, Grid())
NOISE = white_noise(np.random.default_rng(1), SHAPE)
TEXTURE = 0.02 * smooth_noise(np.random.default_rng(2), SHAPE, 1.5) * MASK


def steps_for(field_ppm, complete=False, **options):
    model = FieldModel(MASK, Grid())
    local_ppm = field_ppm * MASK if complete else model.remove_background(field_ppm)
    return DataStep(model, local_ppm, MASK.float(), complete=complete, **options)


@pytest.mark.parametrize("grid", [Grid(), Grid((0.8, 0.8, 1.6), (0.0, 0.6, 0.8))])
@pytest.mark.parametrize("mask", [MASK, MASK & (coordinates(SHAPE)[2].abs() < 15)])
def test_the_ratio_of_noise_to_signal_is_read_from_a_whole_field_or_a_slab(grid, mask):
    clean_ppm = dipole_field(0.02 * white_noise(np.random.default_rng(3), SHAPE), grid)
    for ratio in (0.1, 0.3):
        field_ppm = clean_ppm + 0.02 * ratio**0.5 * NOISE
        noise = measure_noise(field_ppm, mask.float(), dipole_kernel(SHAPE, grid), grid)
        shares = np.array([noise.middle, noise.fine]) / OFF_CONE_SHARES / ratio
        # A slab's faces spread some signal onto the cone, which errs on the cautious side.
        assert 0.7 < shares.min() <= shares.max() < 1.5


def test_a_bleed_does_not_pass_for_signal_everywhere():
    field_ppm = dipole_field(TEXTURE, Grid()) + 0.01 * NOISE
    bleed_ppm = dipole_field(1.0 * ball(SHAPE, 3, (12, 0, 0)), Grid())
    without, with_bleed = (steps_for(f).noise.middle for f in (field_ppm, field_ppm + bleed_ppm))
    assert 0.6 < with_bleed / without < 1.5


@pytest.mark.parametrize("complete", [False, True])
def test_a_right_proposal_loses_nothing(complete):
    nucleus = ball(SHAPE, 2.5)
    chi_ppm = TEXTURE + 0.2 * nucleus
    steps = steps_for(dipole_field(chi_ppm, Grid()) + 0.002 * NOISE, complete)
    assert steps.first().update[nucleus].mean() < 0.85 * chi_ppm[nucleus].mean()
    assert 0.98 < steps.finish(chi_ppm)[nucleus].mean() / chi_ppm[nucleus].mean() < 1.02


@pytest.mark.parametrize("complete", [False, True])
def test_nuclei_that_a_proposal_shrank_are_refitted(complete):
    nuclei = ball(SHAPE, 6, (9, 0, 0)) | ball(SHAPE, 4, (-12, 3, 5))
    chi_ppm = TEXTURE + 0.2 * nuclei
    steps = steps_for(dipole_field(chi_ppm, Grid()) + 0.01 * NOISE, complete, strength=4)
    stepped, refitted = (
        float(end(TEXTURE + 0.17 * nuclei)[nuclei].mean() / chi_ppm[nuclei].mean())
        for end in (steps.step, steps.finish)
    )
    assert stepped < 0.95 < 0.97 < refitted < 1.02


@pytest.mark.parametrize(("noise_ppm", "gain"), [(0, 1.4), (0.06, 0.6)])
def test_the_slow_trend_is_raised_in_a_clean_field_and_lowered_in_a_noisy_one(noise_ppm, gain):
    field_ppm = dipole_field(TEXTURE, Grid()) + noise_ppm * NOISE
    plain, scaled = (steps_for(field_ppm, trend_gains=gains) for gains in ((1, 1), (1.4, 0.6)))
    slope_ppm, bleed = 0.001 * coordinates(SHAPE)[0] * MASK, ball(SHAPE, 5)
    sizes = [
        (steps.finish(TEXTURE + slope_ppm) * slope_ppm)[CORE].sum() for steps in (plain, scaled)
    ]
    assert float(sizes[1] / sizes[0]) == pytest.approx(gain, abs=0.1)
    halo_ppm = scaled.finish(TEXTURE + 2 * bleed) - plain.finish(TEXTURE + 2 * bleed)
    assert halo_ppm[CORE & ~bleed].abs().max() < 0.004


def test_a_bowl_that_no_field_shows_gets_its_own_gain_and_a_bleed_makes_none():
    field_ppm = dipole_field(TEXTURE, Grid())
    plain, scaled = (steps_for(field_ppm, bowl_gain=gain) for gain in (1, 0.25))
    bowl_ppm = centred(3e-5 * sum(axis**2 for axis in coordinates(SHAPE)), MASK)
    pattern = bowl_ppm / bowl_ppm.square().sum()
    kept = [
        float(((steps.finish(TEXTURE + bowl_ppm) - steps.finish(TEXTURE)) * pattern).sum())
        for steps in (plain, scaled)
    ]
    assert kept == pytest.approx([1, 0.25], abs=0.1)
    bleed = ball(SHAPE, 5)
    halo_ppm = scaled.finish(TEXTURE + 2 * bleed) - plain.finish(TEXTURE + 2 * bleed)
    assert halo_ppm[CORE & ~bleed].abs().max() < 0.004


def test_a_complete_field_keeps_its_bowl():
    field_ppm = dipole_field(TEXTURE, Grid())
    plain, scaled = (steps_for(field_ppm, complete=True, bowl_gain=gain) for gain in (1, 0))
    assert torch.equal(scaled.finish(TEXTURE), plain.finish(TEXTURE))


def test_the_data_rule_away_from_the_cone_and_the_proposal_on_it():
    steps = steps_for(dipole_field(TEXTURE, Grid()))
    wrong = TEXTURE.roll(9, 0) * MASK
    result = steps.finish(wrong)
    for chosen, winner, loser in (
        (KERNEL.abs() > 0.3, TEXTURE, wrong),
        (KERNEL.abs() < 0.01, wrong, TEXTURE),
    ):
        near, far = (apply_kernel(result - x, chosen.float())[CORE].std() for x in (winner, loser))
        assert 3 * near < far


def test_noise_and_strength_both_weaken_the_step():
    def taken(noise_ppm, strength):
        field_ppm = dipole_field(TEXTURE, Grid()) + noise_ppm * NOISE
        result = steps_for(field_ppm, strength=strength).finish(torch.zeros(SHAPE))
        return float((result * TEXTURE).sum() / TEXTURE.square().sum())

    assert taken(0.03, 1) < 0.8 * taken(0, 1) > taken(0, 8)


def test_a_harmonic_field_is_evidence_only_in_a_complete_field():
    field_ppm, outside = dipole_field(TEXTURE, Grid()), sphere_field(SHAPE, 4, 1.0, (0, 0, 44))
    changes = [
        nrmse(steps_for(field_ppm + outside, complete).finish(TEXTURE), TEXTURE, MASK)
        for complete in (False, True)
    ]
    assert changes[0] < 3 < 10 < changes[1]


def test_tv_takes_its_weight_from_the_noise_and_the_scale():
    def weight(noise_ppm, scale=1):
        field_ppm = scale * (dipole_field(TEXTURE, Grid()) + noise_ppm * NOISE)
        return float(tv_weight_for(field_ppm, MASK.float(), Grid()))

    assert weight(0.015) > 3 * weight(0)
    assert weight(0.015, scale=3) == pytest.approx(3 * weight(0.015), rel=0.01)


def test_the_working_box_keeps_its_cells_whatever_the_masks_outermost_voxel():
    x = coordinates(SHAPE)[0]
    masks = [MASK & (x > edge) for edge in range(-34, -24)]
    boxes = [
        box for m in masks for box in (Box.around(m, (1, 1, 1)), Box.within(m, (1, 1, 1), 3.0))
    ]
    assert {start % 4 for box in boxes for start in box.start} == {0}
    assert all(box.crop(masks[-1]).sum() == masks[-1].sum() for box in boxes)


@pytest.mark.parametrize("sigma_mm", [0.5, 2.0, 15.0])
def test_smoothing_is_the_textbook_gaussian(sigma_mm):
    volume = NOISE[:, :53, :30]
    expected = ndimage.gaussian_filter(volume, sigma_mm / np.array([1, 1, 2]), mode="constant")
    np.testing.assert_allclose(smooth(volume, (1, 1, 2), sigma_mm), expected, atol=2e-4)
