import pytest
import torch

from bids_qsm.physics.grids.axial import AxialGrid
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.grids.poisson import PoissonSolver, laplacian
from bids_qsm.physics.inversion import background
from bids_qsm.physics.inversion.classical import invert_tkd, invert_tv
from bids_qsm.physics.inversion.consistency import FieldModel
from tests.support import ball, coordinates, nrmse, sphere_field

SHAPE = (64, 64, 64)
MASK = ball(SHAPE, 25)
LOCAL = sphere_field(SHAPE, 5, 0.2)


@pytest.mark.parametrize("voxel_mm", [(1, 1, 1), (0.8, 0.8, 2)])
def test_poisson_solver_recovers_a_known_solution(voxel_mm):
    radius = coordinates(SHAPE, voxel_mm).norm(dim=0)
    solution = (400 - radius**2).clamp(min=0)
    solved = PoissonSolver(radius < 20, voxel_mm).solve(laplacian(solution, voxel_mm))
    assert nrmse(solved, solution, radius < 20) < 1


@pytest.mark.parametrize("name", ["lbv", "resharp", "vsharp"])
def test_an_air_cavitys_field_is_removed_and_the_tissues_kept(name):
    total = LOCAL + sphere_field(SHAPE, 10, 9.0, (0, 12, -42)) + 0.01 * coordinates(SHAPE)[0]
    assert nrmse(total, LOCAL, MASK) > 1000
    if name == "lbv":
        local, valid = background.BoundaryValueFilter(MASK, (1, 1, 1))(total), MASK
    else:
        local, valid = getattr(background, name)(total, MASK, (1, 1, 1))
    assert valid.sum() > 0.75 * MASK.sum()
    assert nrmse(local, LOCAL, valid) < 15


@pytest.mark.parametrize("name", ["resharp", "vsharp"])
@pytest.mark.parametrize("voxel_mm", [(1, 1, 2), (0.8, 0.8, 3), (3, 2, 2)])
def test_a_curved_background_is_removed_from_oblong_voxels(name, voxel_mm):
    shape = tuple(round(60 / mm) for mm in voxel_mm)
    x, y, z = coordinates(shape, voxel_mm)
    harmonic_ppm = 1e-4 * (3 * z**2 - x**2 - 2 * y**2)
    mask = x**2 + y**2 + z**2 < 24**2
    local, valid = getattr(background, name)(harmonic_ppm, mask, voxel_mm)
    assert valid.sum() > 0.6 * mask.sum()
    assert local[valid].std() < 0.001 * harmonic_ppm[valid].std()


@pytest.mark.parametrize("b0", [(0, 0, 1), (0, 0.6, 0.8)])
def test_inversions_recover_a_spheres_susceptibility(b0):
    field, grid = sphere_field(SHAPE, 7, 0.2, b0=b0), Grid(b0_direction=b0)
    for chi in (invert_tkd(field, grid), invert_tv(field, MASK.float(), grid, tv_weight=1e-4)):
        assert chi[ball(SHAPE, 5)].mean() - chi[MASK & ~ball(SHAPE, 10)].mean() == pytest.approx(
            0.2, rel=0.1
        )


def test_the_axial_grid_has_b0_along_its_third_axis():
    grid = Grid((0.8, 0.8, 2.0), (0.0, 0.6, 0.8))
    shape = (60, 60, 24)
    height = torch.tensordot(
        torch.tensor(grid.b0_direction), coordinates(shape, grid.voxel_mm), dims=1
    )
    axial = AxialGrid(shape, grid)
    resampled, centre = axial.from_native(height), ball(axial.shape, 12)
    slopes = [float(axis[centre].mean()) for axis in torch.gradient(resampled)]
    assert slopes == pytest.approx([0, 0, 1], abs=1e-3)
    assert nrmse(axial.to_native(resampled), height, ball(shape, 15, voxel_mm=grid.voxel_mm)) < 0.1


def test_tv_does_not_hang_on_where_its_iterations_stop(scan):
    grid, mask = scan.echoes.grid, scan.brain
    local_ppm = background.BoundaryValueFilter(mask, grid.voxel_mm)(scan.local_ppm)
    early, late = (
        invert_tv(local_ppm, mask.float(), grid, tv_weight=8e-5, iterations=n) for n in (24, 30)
    )
    assert nrmse(early, late, mask) < 7


def test_one_echos_filter_takes_the_coils_phase_and_leaves_a_nucleus():
    shape, grid = (80, 96, 80), Grid((2.0, 2.0, 2.0))
    mask, (x, y, z) = ball(shape, 70, voxel_mm=grid.voxel_mm), coordinates(shape, grid.voxel_mm)
    plain, filtered = (
        FieldModel(mask, grid, high_pass=on).remove_background for on in (False, True)
    )
    coil = torch.cos(x / 35) * torch.cos(y / 45 + 1) * torch.cos(z / 40)
    assert filtered(coil)[mask].std() < 0.05 * plain(coil)[mask].std()
    nucleus = sphere_field(shape, 6, 0.1, voxel_mm=grid.voxel_mm)
    assert nrmse(filtered(nucleus), plain(nucleus), ball(shape, 10)) < 15
