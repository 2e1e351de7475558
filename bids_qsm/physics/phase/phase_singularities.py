"""Phase singularities, or poles: lines at which open-ended fringe lines end.

Around such a line the phase gains a whole turn, so no unwrapping can make it continuous.
"""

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
# A singularity that moves between echoes leaves a field around it of this many times the tissue's.
MOVED_FIELD_RATIO, TISSUE_SIGMA_MM = 3.0, 8.0
POISSON_ITERATIONS = 12


def residues(phase_rad: Tensor) -> Tensor:
    """Phase residues (Goldstein et al. 1988): loops of 2 × 2 voxels that gain a whole turn.

    Args:
        phase_rad: (x, y, z), wrapped.

    Returns:
        (x, y, z) mask of each such loop's first corner, for loops in any of the three planes.
    """
    found = torch.zeros_like(phase_rad, dtype=torch.bool)
    for a, b in itertools.combinations(range(3), 2):
        curl = wrap(phase_rad.diff(dim=a)).diff(dim=b) - wrap(phase_rad.diff(dim=b)).diff(dim=a)
        found[tuple(map(slice, curl.shape))] |= curl.abs() > torch.pi
    return found


def find_singularities(
    magnitude: Tensor, phase_rad: Tensor, brain: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor | None:
    """Find phase singularities (open-ended fringe lines), as connected components of residues.

    Only long, thin lines count, which run from the brain's surface into its depth.

    Args:
        magnitude: (x, y, z), of one echo.
        phase_rad: (x, y, z), of the same echo.
        brain: (x, y, z) mask.
        voxel_mm: The voxel's three sides.

    Returns:
        (x, y, z) mask of a tube around every such line, on the CPU; None if there is none.
    """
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


def singularities_move(echoes: Echoes, poles: Tensor, core: Tensor) -> bool:
    """Whether phase singularities move between echoes, and so do not cancel in the field.

    Args:
        echoes: Two or more.
        poles: (x, y, z) mask, from `find_singularities`.
        core: (x, y, z) mask of the brain's depth, where the comparison is made.

    Returns:
        True if the first two echoes' high-passed phase difference stands out around the poles.
    """
    step = torch.polar(echoes.magnitude[1] * core, echoes.phase_rad[1] - echoes.phase_rad[0])
    fine, low_pass = (smooth(step, echoes.grid.voxel_mm, mm) for mm in (SIGMA_MM, TISSUE_SIGMA_MM))
    detail_rad = (fine * low_pass.conj()).angle().abs()
    near = core & poles.to(core.device)
    return bool(detail_rad[near].median() > MOVED_FIELD_RATIO * detail_rad[core].median())


def without_branch_cuts(
    field: Tensor, turn: float, mask: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor:
    """Remove the branch cuts that singularities force on an unwrapped field.

    This is Laplacian unwrapping with a zero boundary. Around a straight singularity the phase is an
    angle, which is harmonic. So a Laplacian of wrapped differences does not see it, once its core
    is out of the mask.

    Args:
        field: (x, y, z), in any unit.
        turn: What 2π of phase is in that unit, and so the step across a cut.
        mask: (x, y, z), without the singularities' cores.
        voxel_mm: The voxel's three sides.

    Returns:
        The field up to a harmonic one, (x, y, z), and zero outside the mask's interior.
    """
    source = torch.zeros_like(field)
    for axis, mm in enumerate(voxel_mm):
        steps = field.diff(dim=axis)
        steps -= turn * (steps / turn).round()
        source.narrow(axis, 1, field.shape[axis] - 2).add_(steps.diff(dim=axis), alpha=mm**-2)
    return PoissonSolver(interior(mask), voxel_mm).solve(source, iterations=POISSON_ITERATIONS)
