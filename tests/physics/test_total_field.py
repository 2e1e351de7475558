from dataclasses import replace

import pytest
import torch

from bids_qsm.physics.grids.filters import interior, smooth
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.grids.integration import unwrap_least_squares
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.inversion.background import BoundaryValueFilter
from bids_qsm.physics.phase import step_field
from bids_qsm.physics.phase.bipolar import correct_bipolar
from bids_qsm.physics.phase.echo_fit import (
    combine_echo_maps,
    count_low_weight_echoes,
    fit_field,
    image_noise,
)
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.physics.phase.offsets import remove_offsets
from bids_qsm.physics.phase.reliability import reliable_mask
from bids_qsm.physics.phase.step_field import fit_step_field
from bids_qsm.physics.phase.unwrapped_field import fit_unwrapped_field
from bids_qsm.physics.phase.unwrapping import unwrap_best_path
from bids_qsm.physics.relaxation import fit_r2star
from tests.support import ball, coordinates, echoes_of, nrmse, sphere_field

SHAPE = (56, 56, 56)
MASK = ball(SHAPE, 25)
X, Y, Z = coordinates(SHAPE)
FIELD = 0.04 * X + 0.001 * Y * Z
TISSUE = sphere_field(SHAPE, 6, 0.15, (5, 2, 0))
OFFSET = 2.0 + 0.8 * torch.sin(Y / 20) + 0.0005 * Z**2


@pytest.mark.parametrize("without_wraps", [unwrap_best_path, unwrap_least_squares])
def test_unwrapping_adds_only_whole_turns(without_wraps):
    true = 0.7 * X + 0.01 * Y**2 - 1
    assert (without_wraps(wrap(true), MASK) - true)[MASK].abs().max() < 1e-4


@pytest.mark.parametrize(
    "times_s", [(0.004, 0.009), (0.005, 0.01, 0.015, 0.02), (0.0094, 0.013, 0.0215, 0.03)]
)
def test_field_is_found_despite_wraps_offset_and_uneven_echoes(times_s):
    total = fit_unwrapped_field(echoes_of(FIELD, times_s, OFFSET), MASK)
    assert (total.field_ppm - FIELD)[MASK].abs().mean() < 1e-3
    assert correct_bipolar(echoes_of(FIELD, times_s, OFFSET), MASK) is None


def local_error_percent(total, where=MASK):
    background = BoundaryValueFilter(interior(MASK), (1, 1, 1))
    return nrmse(background.solve(total.laplacian()), background(TISSUE), interior(MASK) & where)


@pytest.mark.parametrize(
    ("times_s", "offset_rad"),
    [
        ((0.02,), 1.0 + 0.3 * X),
        ((0.004, 0.009), OFFSET),
        ((0.005, 0.01, 0.015, 0.02), OFFSET + 1.2 * Z),
        ((0.0094, 0.013, 0.0215, 0.03), OFFSET),
    ],
)
def test_wrapped_steps_give_the_local_field_without_unwrapping(times_s, offset_rad):
    total = fit_step_field(echoes_of(FIELD + TISSUE, times_s, offset_rad), MASK)
    assert local_error_percent(total) < 3
    assert torch.equal(total.negated().laplacian(), -total.laplacian())


@pytest.mark.parametrize("planes", [1, 3, 4])
def test_the_steps_do_not_depend_on_how_many_planes_are_fitted_at_a_time(planes, monkeypatch):
    echoes = echoes_of(FIELD + TISSUE, (0.004, 0.009), OFFSET)
    monkeypatch.setattr(step_field, "SLAB_VOXELS", MASK.numel())
    whole = fit_step_field(echoes, MASK)
    monkeypatch.setattr(step_field, "SLAB_VOXELS", planes * MASK[0].numel())
    torch.testing.assert_close(fit_step_field(echoes, MASK).steps_ppm, whole.steps_ppm)


def noisy(echoes, sd=0.004):
    torch.manual_seed(0)
    noise = sd * torch.randn(echoes.phase_rad.shape, dtype=torch.cfloat)
    signal = torch.polar(echoes.magnitude, echoes.phase_rad) + noise
    return replace(echoes, magnitude=signal.abs(), phase_rad=signal.angle())


ROUGH_OFFSETS = {
    "faint patch": 0.3 * ball(SHAPE, 12, (-8, 10, 4)),
    "patch of half a turn": 3.1 * ball(SHAPE, 12, (-8, 10, 4)),
    "soft patch": 1.5 * torch.exp(-((X + 5) ** 2 + Y**2 + Z**2) / 30),
    "a ramp for each slice": 0.05 * X * torch.sin(Z**2),
    "each voxel its own": 3 * torch.sin(1e3 * (X + 0.37 * Y**2 + 0.11 * Z**3)),
}


@pytest.mark.parametrize("fit", [fit_step_field, fit_unwrapped_field])
@pytest.mark.parametrize("times_s", [(0.0094, 0.0197), (0.005, 0.012, 0.019, 0.026)])
@pytest.mark.parametrize("shape", ROUGH_OFFSETS)
def test_an_offset_of_any_shape_cancels(fit, times_s, shape):
    echoes = echoes_of(FIELD + TISSUE, times_s, OFFSET + ROUGH_OFFSETS[shape])
    background = BoundaryValueFilter(interior(MASK), (1, 1, 1))
    error_ppm = background.solve(fit(echoes, MASK).laplacian()) - background(TISSUE)
    # Thermal noise at an SNR of 30 leaves as much. Taken for smooth, the faint patch leaves 0.03.
    assert error_ppm[interior(MASK)].std() < 0.002


@pytest.mark.parametrize(("fit", "jump_rad"), [(fit_step_field, 0.35), (fit_unwrapped_field, 0.25)])
def test_patches_that_hardly_stand_out_of_the_noise_mostly_cancel(fit, jump_rad):
    patches_rad, voxel_mm = jump_rad * ((X // 12 + Y // 12 + Z // 12) % 2), (2, 2, 2)
    echoes = noisy(echoes_of(0 * FIELD, (0.005, 0.012), OFFSET + patches_rad), 0.06)
    total = fit(replace(echoes, grid=Grid(voxel_mm)), MASK)
    local_ppm = BoundaryValueFilter(interior(MASK), voxel_mm).solve(total.laplacian())
    # The noise alone leaves 0.0013. Judged voxel by voxel, the patches leave 0.0035.
    assert smooth(local_ppm, voxel_mm, 2.0)[ball(SHAPE, 18)].std() < 0.003


def test_the_offset_at_the_masks_edge_is_not_off_by_a_turn_of_the_field():
    offset_rad = OFFSET + ROUGH_OFFSETS["each voxel its own"]
    found = remove_offsets(echoes_of(FIELD, (0.0094, 0.0197), offset_rad), MASK)
    wanted = echoes_of(FIELD, (0.0094, 0.0197))
    assert wrap(found.phase_rad - wanted.phase_rad)[:, MASK].abs().max() < 0.01


@pytest.mark.parametrize("fit", [fit_step_field, fit_unwrapped_field])
def test_a_smooth_offset_adds_no_noise_of_its_own(fit):
    echoes = noisy(echoes_of(0 * FIELD, (0.005, 0.01, 0.015, 0.02), OFFSET))
    gains = echoes.magnitude[:, 28, 28, 28] * torch.tensor(echoes.rad_per_ppm)
    least_ppm = 42**0.5 * 0.004 / 2**0.5 / gains.norm()
    assert fit(echoes, MASK).laplacian()[ball(SHAPE, 20)].std() < 1.1 * least_ppm


def test_noise_in_a_silent_lesion_does_not_spread():
    echoes, lesion = echoes_of(FIELD + TISSUE, (0.005, 0.01, 0.015)), ball(SHAPE, 4, (-12, 0, 0))
    torch.manual_seed(0)
    noise = 0.01 * torch.randn(echoes.phase_rad.shape, dtype=torch.cfloat)
    signal = torch.polar(echoes.magnitude * ~lesion, echoes.phase_rad) + noise
    total = fit_step_field(replace(echoes, magnitude=signal.abs(), phase_rad=signal.angle()), MASK)
    assert total.weight[lesion].max() < 0.1
    assert local_error_percent(total, ~ball(SHAPE, 6, (-12, 0, 0))) < 25


def test_an_echos_own_error_shows_in_its_laplacian():
    echoes = echoes_of(0 * FIELD, (0.005, 0.01, 0.015, 0.02))
    echoes.phase_rad[2] += 0.005 * ball(SHAPE, 5)
    powers = echoes.magnitude[:, 0, 0, 0] ** 2 * torch.tensor(echoes.rad_per_ppm) ** 2
    left_ppm = 0.005 * ball(SHAPE, 5) * (1 - powers[2] / powers.sum()) / echoes.rad_per_ppm[2]
    found = fit_step_field(echoes, MASK).echo_laplacian(2)
    assert nrmse(found, laplacian(left_ppm, (1, 1, 1)), ball(SHAPE, 10)) < 5


def test_a_very_large_mask_is_unwrapped_through_coarser_voxels(monkeypatch):
    monkeypatch.setattr("bids_qsm.physics.phase.unwrapping.LARGEST_PATH_VOXELS", 0)
    echoes = replace(echoes_of(FIELD, (0.008, 0.016)), grid=Grid((0.5, 0.5, 1.0)))
    assert (fit_unwrapped_field(echoes, MASK).field_ppm - FIELD)[MASK].abs().max() < 0.01


def test_a_pole_in_the_coils_phase_does_not_reach_the_field():
    total = fit_unwrapped_field(
        echoes_of(FIELD, (0.004, 0.009, 0.014), torch.atan2(Y - 0.5, X - 0.5)), MASK
    )
    assert (total.field_ppm - FIELD)[MASK].abs().quantile(0.99) < 0.01


@pytest.mark.parametrize("times_s", [(0.005, 0.012, 0.019), (0.004, 0.008, 0.012, 0.016, 0.02)])
def test_bipolar_offset_is_found_and_removed(times_s):
    signs = torch.tensor([(-1) ** n for n in range(len(times_s))])[:, None, None, None]
    echoes = correct_bipolar(echoes_of(FIELD, times_s, OFFSET + signs * (0.03 * Y + 0.2)), MASK)
    total = fit_unwrapped_field(echoes, MASK)
    assert (total.field_ppm - FIELD)[MASK].std() < 1e-3
    assert total.residual_rad < 0.02


def test_an_error_in_the_first_echo_alone_is_not_called_bipolar():
    echoes = echoes_of(FIELD, (0.004, 0.008, 0.012, 0.016))
    echoes.phase_rad[0] += 0.01 * Y
    assert correct_bipolar(echoes, MASK) is None


def test_noise_map_matches_the_fields_real_error():
    echoes = echoes_of(FIELD, (0.005, 0.01, 0.015, 0.02))
    torch.manual_seed(0)
    signal = torch.polar(echoes.magnitude, echoes.phase_rad) + 0.02 * 2**0.5 * torch.randn(
        echoes.phase_rad.shape, dtype=torch.cfloat
    )
    mended = remove_offsets(replace(echoes, magnitude=signal.abs(), phase_rad=signal.angle()), MASK)
    fit = fit_field(mended, MASK, image_noise(mended, MASK))
    assert fit.noise_ppm[MASK].median() == pytest.approx(
        float((fit.field_ppm - FIELD)[MASK].std()), rel=0.2
    )
    assert laplacian(fit.field_ppm, (1, 1, 1)).isfinite().all()


def test_r2star_is_the_decay_rate():
    assert fit_r2star(echoes_of(FIELD, (0.004, 0.01, 0.023), r2star=37.0), MASK)[
        MASK
    ].numpy() == pytest.approx(37, abs=0.01)


def test_echo_maps_combine_by_equation_4():
    echoes = echoes_of(torch.zeros(1, 1, 1), (0.005, 0.01, 0.02))
    values, times = torch.tensor([1.0, 2.0, 4.0]), torch.tensor(echoes.times_s)
    weights = echoes.magnitude.flatten().diag()
    expected = (times @ weights @ (times * values)) / (times @ weights @ times)
    assert float(combine_echo_maps(iter(values[:, None, None, None]), echoes)) == pytest.approx(
        float(expected)
    )


@pytest.mark.parametrize(
    ("times_ms", "tesla", "count"),
    [
        ((20,), 3, 0),
        ((3, 25), 3, 0),
        ((15, 20, 25), 3, 1),
        ((2, 4, 30), 3, 1),
        ((5, 10, 15, 20, 25), 3, 3),
        ((5, 10, 15, 20, 25), 7, 2),
    ],
)
def test_only_early_echoes_of_little_weight_are_slight(times_ms, tesla, count):
    echoes = echoes_of(torch.zeros(1, 1, 1), [ms / 1000 for ms in times_ms], tesla=tesla)
    assert count_low_weight_echoes(echoes) == count


@pytest.mark.parametrize("depth_mm", [25, 9])
def test_a_bleed_without_signal_stays_in_and_a_sliver_of_bone_does_not(depth_mm):
    echoes = echoes_of(FIELD, (0.005, 0.01))
    bleed, bone = ball(SHAPE, 6, (25 - depth_mm, 0, 0)), ball(SHAPE, 3, (-25, 0, 0))
    torch.manual_seed(0)
    echoes.magnitude[:, bleed | bone] = 0.01
    echoes.phase_rad[:, bleed | bone] = 6 * torch.rand(2, int((bleed | bone).sum()))
    reliable = reliable_mask(echoes, MASK)
    assert reliable[bleed].float().mean() > 0.85
    assert not reliable[bone].any()


def test_a_ridge_of_bone_goes_although_the_brain_mask_reaches_far_beyond_it():
    echoes, tissue = echoes_of(FIELD, (0.005, 0.01)), ball(SHAPE, 19)
    bone = ~tissue | ((Y.abs() < 2) & (X > 13))
    torch.manual_seed(0)
    echoes.magnitude[:, bone] = 0.01
    echoes.phase_rad[:, bone] = 6 * torch.rand(2, int(bone.sum()))
    reliable = reliable_mask(echoes, MASK)
    assert not reliable[bone].any()
    assert reliable[ball(SHAPE, 9)].all()


@pytest.mark.parametrize(("slice_mm", "is_lost"), [(3.0, True), (1.0, False)])
def test_thick_slices_lose_the_tissue_whose_echo_leaves_k_space(slice_mm, is_lost):
    # Towards the bottom the second echo's step stays at its limit, and the first one's catches up.
    echoes, ramp_rad = echoes_of(torch.zeros(SHAPE), (0.01, 0.02)), 1.2
    steps_rad = (-0.15 * (Z + 5)).clamp(min=0)
    for phase, step_rad in zip(echoes.phase_rad, (steps_rad / 1.4, steps_rad), strict=True):
        phase.copy_(wrap((step_rad.clamp(max=2.6) + ramp_rad).cumsum(2)))
    reliable = reliable_mask(replace(echoes, grid=Grid((1.0, 1.0, slice_mm))), MASK)
    assert reliable[MASK & (Z < -21)].any() != is_lost
    assert reliable[interior(MASK) & (Z > -12)].all()


def test_a_dark_vein_at_the_surface_stays_in():
    echoes, vein = echoes_of(FIELD, (0.005, 0.01)), ball(SHAPE, 2, (-23, 0, 0))
    echoes.magnitude[:, vein] *= 0.2
    assert reliable_mask(echoes, MASK)[vein].float().mean() > 0.8


def test_the_rim_goes_only_where_it_shares_its_signal_with_bone():
    echoes, rim = echoes_of(FIELD, (0.005, 0.01)), MASK & ~interior(MASK)
    x = coordinates(SHAPE)[0]
    echoes.magnitude[:, rim & (x < 0)] *= 0.6
    reliable = reliable_mask(echoes, MASK)
    assert not reliable[rim & (x < -6)].any()
    assert reliable[rim & (x > 6)].all()
