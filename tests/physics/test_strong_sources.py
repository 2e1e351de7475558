"""Sources without signal must be measured from the field around them, and taken out of it."""

import math
from dataclasses import replace

import pytest
import torch
from torch.nn import functional

from bids_qsm.methods.local_field import boundary_value_field
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import point_dipole_kernel
from bids_qsm.physics.inversion.strong_sources import find_strong_sources
from bids_qsm.physics.phase.step_field import fit_step_field
from bids_qsm.physics.phase.unwrapped_field import fit_unwrapped_field
from tests.support import ball, coordinates, echoes_of, sphere_field

FINE_SHAPE, FINE_MM = (96, 96, 96), (0.5, 0.5, 0.5)


def scan_of(spheres, voxel_mm=(1, 1, 1), times_s=(0.005, 0.011, 0.017), signal=0.03):
    """Each voxel sums the signal of finer ones, so it is dephased beside a source."""
    field_ppm, density = 0.004 * coordinates(FINE_SHAPE, FINE_MM)[0], torch.ones(FINE_SHAPE)
    for radius_mm, chi_ppm, centre in spheres:
        field_ppm += sphere_field(FINE_SHAPE, radius_mm, chi_ppm, centre, FINE_MM)
        density[ball(FINE_SHAPE, radius_mm, centre, FINE_MM)] = signal
    fine = echoes_of(field_ppm, times_s)
    spins, factors = (
        torch.polar(fine.magnitude * density, fine.phase_rad),
        [2 * n for n in voxel_mm],
    )
    images = torch.complex(*(functional.avg_pool3d(p, factors) for p in (spins.real, spins.imag)))
    torch.manual_seed(0)
    images += 0.01 * torch.randn_like(images)
    echoes = replace(fine, magnitude=images.abs(), phase_rad=images.angle(), grid=Grid(voxel_mm))
    return echoes, ball(images.shape[1:], 22, voxel_mm=voxel_mm)


def sources_in(echoes, mask):
    return find_strong_sources(echoes, fit_step_field(echoes, mask))


def moment_ppm_mm3(radius_mm, chi_ppm):
    return 4 / 3 * math.pi * radius_mm**3 * chi_ppm


@pytest.mark.parametrize("voxel_mm", [(1, 1, 1), (1, 1, 3)])
def test_a_voxels_field_is_a_dipoles_and_does_not_ring(voxel_mm):
    shape, direction = (48, 48, 48 // voxel_mm[2]), (0.0, 0.6, 0.8)
    kernel = point_dipole_kernel(shape, Grid(voxel_mm, direction), torch.device("cpu"))
    found = apply_kernel(ball(shape, 0, voxel_mm=voxel_mm).float(), kernel)
    strength = math.prod(voxel_mm) / moment_ppm_mm3(1, 1)
    wanted = sphere_field(shape, 1, strength, voxel_mm=voxel_mm, b0=direction)
    shell = ball(shape, 20, voxel_mm=voxel_mm) & ~ball(shape, 8, voxel_mm=voxel_mm)
    assert (found - wanted)[shell].norm() < 0.05 * wanted[shell].norm()


@pytest.mark.parametrize(
    ("radius_mm", "chi_ppm", "voxel_mm", "times_s"),
    [
        (2.8, -3.0, (1, 1, 1), (0.005, 0.011, 0.017)),
        (1.7, -2.0, (1, 1, 1), (0.005, 0.011, 0.017)),
        (6.0, -1.5, (1, 1, 1), (0.005, 0.011, 0.017)),
        (2.0, 2.5, (1, 1, 1), (0.005, 0.011, 0.017)),
        (2.8, -3.0, (1, 1, 3), (0.0094, 0.0197)),
        (2.8, -3.0, (1, 1, 1), (0.015,)),
    ],
)
def test_a_silent_sources_moment_is_found(radius_mm, chi_ppm, voxel_mm, times_s):
    sources = sources_in(*scan_of([(radius_mm, chi_ppm, (1, 0.5, 0.7))], voxel_mm, times_s))
    found = float(sources.chi_ppm.sum()) * math.prod(voxel_mm)
    assert found == pytest.approx(moment_ppm_mm3(radius_mm, chi_ppm), rel=0.15)


def test_blood_beside_calcium_keeps_its_own_sign():
    spheres = [(2.5, -2.5, (-4, 0, 0)), (2.5, 2.0, (4, 0, 0))]
    chi_ppm = sources_in(*scan_of(spheres)).chi_ppm
    for (radius_mm, own_ppm, _), half in zip(spheres, chi_ppm.chunk(2), strict=True):
        assert float(half.sum()) == pytest.approx(moment_ppm_mm3(radius_mm, own_ppm), rel=0.2)


def test_refitting_around_a_source_equals_a_new_fit():
    echoes, mask = scan_of([(2.8, -3.0, (9, 8, 0.7))])
    total = fit_step_field(echoes, mask)
    sources = find_strong_sources(echoes, total)
    anew, inner = fit_step_field(sources.removed_from(echoes), mask), ball(mask.shape, 20)
    before = (total.steps_ppm - anew.steps_ppm)[:, inner].norm()
    sources.take_out_of(total, echoes)
    assert (total.steps_ppm - anew.steps_ppm)[:, inner].norm() < 0.03 * before
    assert torch.equal(total.echoes.magnitude, anew.echoes.magnitude)
    assert (total.echoes.phase_rad - anew.echoes.phase_rad).float().cos().min() > 0.999


def test_only_a_void_at_the_surface_is_open():
    echoes, mask = scan_of([(4.0, -2.5, (19, 0, 0)), (2.8, -3.0, (-8, 0, 0))])
    sources, outer = sources_in(echoes, mask), coordinates(mask.shape)[0] > 0
    assert sources.voids[outer].any()
    assert sources.voids[~outer].any()
    assert torch.equal(sources.open_voids(mask), sources.voids & outer)


def test_the_noise_in_a_ridge_of_bone_does_not_reach_the_tissues_field():
    echoes, _ = scan_of([(4.0, -2.5, (x_mm, 0, 0)) for x_mm in (12, 20)], signal=0)
    mask = ball(echoes.phase_rad.shape[1:], 14)
    sources = find_strong_sources(echoes, fit_unwrapped_field(echoes, mask))
    total = fit_unwrapped_field(sources.removed_from(echoes), mask)
    noisier = replace(total, field_ppm=total.field_ppm + 0.5 * sources.voids)
    assert boundary_value_field(noisier).ppm[~sources.voids].abs().max() > 0.1
    local_ppm, noisier_ppm = (
        boundary_value_field(one.ignoring(sources.open_voids(mask))).ppm for one in (total, noisier)
    )
    assert torch.equal(local_ppm, noisier_ppm)
    assert local_ppm[mask & ~sources.voids].abs().mean() < 0.003


@pytest.mark.parametrize(("chi_ppm", "signal"), [(0.0, 0.03), (0.4, 0.03), (0.8, 0.7)])
def test_a_mere_void_venous_blood_and_a_microbleed_with_signal_are_left_alone(chi_ppm, signal):
    assert sources_in(*scan_of([(2.5, chi_ppm, (0, 0, 0))], signal=signal)) is None
