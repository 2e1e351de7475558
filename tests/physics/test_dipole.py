import numpy as np
import pytest
import qsm_forward
import torch
from scipy.spatial.transform import Rotation

from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.grids.geometry import Box, Grid, slab_thickness_mm
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echo_fit import fit_field, image_noise
from bids_qsm.physics.phase.echoes import Echoes
from tests.support import ball, coordinates, nrmse, sphere_field


@pytest.mark.parametrize(
    ("voxel_mm", "b0"),
    [((1, 1, 1), (0, 0, 1)), ((1, 1, 1), (0, 0.6, 0.8)), ((0.8, 0.8, 1.6), (0.28, 0, 0.96))],
)
def test_sphere_matches_the_analytic_field(voxel_mm, b0):
    shape = (72, 72, 64)
    # Blurring takes away the voxels' steps, and leaves the field outside a sphere as it is.
    field = dipole_field(
        smooth(ball(shape, 9, voxel_mm=voxel_mm).float(), voxel_mm, 1.2), Grid(voxel_mm, b0)
    )
    away = ~ball(shape, 13, voxel_mm=voxel_mm)
    assert nrmse(field, sphere_field(shape, 9, 1.0, voxel_mm=voxel_mm, b0=b0), away) < 6
    assert field[ball(shape, 5, voxel_mm=voxel_mm)].mean().abs() < 0.01


@pytest.mark.parametrize("angle_deg", [0, 35, 90])
def test_cylinder_matches_the_analytic_field(angle_deg):
    x, y, _ = coordinates((160, 160, 4))
    angle, radius = np.radians(angle_deg), torch.hypot(x, y)
    field = dipole_field(
        (radius <= 8).float(), Grid(b0_direction=(np.sin(angle), 0, np.cos(angle))), padding=0
    )
    inside = (3 * np.cos(angle) ** 2 - 1) / 6
    outside = 0.5 * np.sin(angle) ** 2 * (8 / radius) ** 2 * torch.cos(2 * torch.atan2(y, x))
    assert field[radius < 5].mean() == pytest.approx(inside, abs=0.005)
    assert (field - outside)[(radius > 12) & (radius < 40)].abs().max() < 0.012


def test_sign_and_units_are_those_of_qsm_forward():
    chi = 0.3 * ball((40, 40, 40), 6).double().numpy()
    field = qsm_forward.generate_field(chi)
    times_s, mask = (0.005, 0.015, 0.025), ball(chi.shape, 17)
    signal = np.stack([qsm_forward.generate_signal(field, B0=3, TE=time_s) for time_s in times_s])
    echoes = Echoes(
        torch.tensor(np.abs(signal)).float(),
        torch.tensor(np.angle(signal)).float(),
        times_s,
        3.0,
        Grid(),
    )
    fitted = fit_field(echoes, mask, image_noise(echoes, mask)).field_ppm
    assert nrmse(fitted, field, mask) < 0.5
    assert nrmse(dipole_field(torch.tensor(chi).float(), Grid()), fitted, mask) < 3


def test_b0_is_the_scanners_z_axis_in_voxel_axes():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("x", 30, degrees=True).as_matrix() * (0.5, 0.5, 2)
    grid = Grid.from_affine(affine)
    assert grid.b0_direction == pytest.approx((0, 0.5, np.sqrt(3) / 2))
    assert grid.voxel_mm == (0.5, 0.5, 2)
    assert grid.tilt_deg == pytest.approx(30)


def test_a_slab_gets_room_against_wrap_around():
    mask = ball((50, 50, 20), 20)
    box = Box.around(mask, (1, 1, 1))
    assert slab_thickness_mm(mask, (1, 1, 2)) == 40
    assert box.shape[2] >= 20 + 40
    assert all(side % 16 == 0 for side in box.shape)
    assert torch.equal(box.restore(box.crop(mask)), mask)
