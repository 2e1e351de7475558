"""Rigid registration of two scans of one person, by their susceptibility maps."""

import nibabel as nib
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from bids_qsm.anatomy.affine import Term, fit_affine
from bids_qsm.anatomy.volume import Volume

# Veins and lesions must not outweigh the anatomy.
LIMITS_PPM = (-0.05, 0.1)
SIGMAS_MM, POINTS, PITCHES_DEG = (6.0, 3.0, 1.5), 30_000, (0, -15, 15)
# Two people's maps explain about a fifth of each other.
LEAST_EXPLAINED = 0.4


def _prepared(chi_ppm: Volume) -> Volume:
    """With the map's outside as its darkest value, so that the outline guides the first steps."""
    valid = chi_ppm.data != 0
    contrast = (chi_ppm.data - chi_ppm.data[valid].median()).clamp_(*LIMITS_PPM)
    return chi_ppm.with_data((contrast - LIMITS_PPM[0]) * valid).coarse(1.5)


def align_visits(chi_ppm: Volume, fixed_ppm: Volume) -> np.ndarray | None:
    """Multi-start rigid registration, from coarse to fine.

    Args:
        chi_ppm: A map in its own world, and zero where it is not valid.
        fixed_ppm: Another of the same person, likewise.

    Returns:
        (4, 4), from the first one's world to the second's. None if R² is below `LEAST_EXPLAINED`.
    """
    moving, fixed = _prepared(chi_ppm), _prepared(fixed_ppm)
    points, targets = (one.points()[one.data > 0] for one in (moving, fixed))
    points = points[:: 1 + len(points) // POINTS]
    centre, target = points.mean(0).numpy(), targets.mean(0).numpy()
    turns = (Rotation.from_euler("x", pitch, degrees=True).as_matrix() for pitch in PITCHES_DEG)
    starts = [np.eye(4), *(nib.affines.from_matvec(turn, target - turn @ centre) for turn in turns)]
    for sigma_mm in SIGMAS_MM:
        values, mask = moving.blurred(sigma_mm), moving.with_data(moving.data > 0).blurred(sigma_mm)
        design = torch.stack([torch.ones(len(points)), *(v.sample(points) for v in (values, mask))])
        term = Term(fixed.blurred(sigma_mm), design.T, design[0].bool())
        fits = (fit_affine(points, [term], start, iterations=20, rigid=True) for start in starts)
        starts = [max(fits, key=lambda fit: fit.score).matrix]
    # Judged where both maps are whole, so that neither an outline nor a slab's end counts.
    moved = moving.moved(starts[0])
    inner = [one.with_data(one.data > 0).blurred(3.0) for one in (moved, fixed)]
    places = moved.points()[inner[0].data > 0.99]
    places = places[inner[1].sample(places, outside="zeros") > 0.99]
    both = torch.stack([one.blurred(SIGMAS_MM[-1]).sample(places) for one in (moved, fixed)])
    return starts[0] if len(places) and both.corrcoef()[0, 1] ** 2 >= LEAST_EXPLAINED else None
