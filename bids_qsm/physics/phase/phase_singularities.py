"""Poles of the phase: lines around which it gains a whole turn, and at which fringe lines end."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.physics.grids.filters import dilate, erode, interior, smooth
from bids_qsm.physics.grids.poisson import PoissonSolver
from bids_qsm.physics.phase.echoes import Echoes, wrap

SIGMA_MM = 1.5
# Noise, vessels and bleeds make rings of residues that are shorter than this, or less deep.
LENGTH_MM, DEPTH_MM = 30.0, 12.0
# Those of a large clot close within the brain, or fill it: more than this many to a voxel's length.
LARGEST_THICKNESS = 5.0
TUBE_RADIUS_MM = 5.0
# A pole that moves leaves a field around it that is this many times the tissue's own.
MOVED_FIELD_RATIO, TISSUE_SIGMA_MM = 3.0, 8.0
POISSON_ITERATIONS = 12


def residues(phase_rad: Tensor) -> Tensor:
    """The corners of the squares around which the phase gains a turn (Goldstein et al. 1988)."""
    found = torch.zeros_like(phase_rad, dtype=torch.bool)
    for a, b in itertools.combinations(range(3), 2):
        curl = wrap(phase_rad.diff(dim=a)).diff(dim=b) - wrap(phase_rad.diff(dim=b)).diff(dim=a)
        found[tuple(map(slice, curl.shape))] |= curl.abs() > torch.pi
    return found


def find_poles(
    magnitude: Tensor, phase_rad: Tensor, brain: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor | None:
    """A tube around every long line of residues, on the CPU; None if there is no such line."""
    signal = smooth(torch.polar(magnitude.sqrt(), phase_rad), voxel_mm, SIGMA_MM)
    found = (residues(signal.angle()) & brain).cpu().numpy()
    parts, _ = ndimage.label(found, np.ones((3, 3, 3)))
    deep, lines = erode(brain, voxel_mm, DEPTH_MM).cpu().numpy(), np.zeros_like(found)
    surface = ~interior(interior(brain)).cpu().numpy()
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        line = parts[box] == number
        deep_voxels = np.argwhere(line & deep[box])
        if len(deep_voxels) and (line & surface[box]).any():
            span = np.ptp(deep_voxels, 0)
            is_thin = len(deep_voxels) < LARGEST_THICKNESS * np.linalg.norm(span)
            lines[box] |= line & is_thin & (np.linalg.norm(span * voxel_mm) > LENGTH_MM)
    return dilate(torch.from_numpy(lines), voxel_mm, TUBE_RADIUS_MM) if lines.any() else None


def poles_move(echoes: Echoes, poles: Tensor, core: Tensor) -> bool:
    """Whether the phase difference of the first two echoes stands out around the poles."""
    step = torch.polar(echoes.magnitude[1] * core, echoes.phase_rad[1] - echoes.phase_rad[0])
    fine, low_pass = (smooth(step, echoes.grid.voxel_mm, mm) for mm in (SIGMA_MM, TISSUE_SIGMA_MM))
    detail_rad = (fine * low_pass.conj()).angle().abs()
    near = core & poles.to(core.device)
    return bool(detail_rad[near].median() > MOVED_FIELD_RATIO * detail_rad[core].median())


def without_branch_cuts(
    field: Tensor, turn: float, mask: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor:
    """The field, but for a harmonic one, without the step of a `turn` that a pole forces on it.

    Around a straight pole the phase is an angle, which is harmonic. So a Laplacian of wrapped
    differences does not see the pole, once its core is out of the mask.
    """
    source = torch.zeros_like(field)
    for axis, mm in enumerate(voxel_mm):
        steps = field.diff(dim=axis)
        steps -= turn * (steps / turn).round()
        source.narrow(axis, 1, field.shape[axis] - 2).add_(steps.diff(dim=axis), alpha=mm**-2)
    return PoissonSolver(interior(mask), voxel_mm).solve(source, iterations=POISSON_ITERATIONS)
