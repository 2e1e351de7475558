"""A map against the phantom's truth, by QSM-CI's metrics."""

from pathlib import Path

import numpy as np
from qsm_ci.qsm_eval import nrmse_challenge, xsim
from scipy import ndimage

from benchmarks.files import load, truth, truth_path
from benchmarks.phantom.head import BLEED, NUCLEI

RIM_MM = 3
# A slab may hold too little of a nucleus to score it.
FEWEST_VOXELS = 30


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """The overlap of two masks, from 0 to 1."""
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def scoring_region(phantom: Path) -> np.ndarray:
    """The true brain less its rim, also where the volume's edge cuts it."""
    mask = load(truth_path(phantom, "mask"))
    depth_mm = ndimage.distance_transform_edt(np.pad(mask.get_fdata(), 1), mask.header.get_zooms())
    return depth_mm[1:-1, 1:-1, 1:-1] > RIM_MM


def score_map(phantom: Path, chi_ppm: np.ndarray) -> dict[str, float]:
    """NRMSE, XSIM and each nucleus's error in percent. What a map leaves out counts as zero."""
    region = scoring_region(phantom)
    labels, coverage = truth(phantom, "dseg") * region, np.mean(chi_ppm[region] != 0)
    true_ppm, chi_ppm = (
        (volume - volume[region].mean(dtype=float)) * region
        for volume in (truth(phantom, "Chimap"), chi_ppm)
    )
    errors = {
        name: 100 * (chi_ppm[inside].mean() / true_ppm[inside].mean() - 1)
        for name, label in (NUCLEI | {"bleed": BLEED}).items()
        if (inside := labels == label).sum() > FEWEST_VOXELS
    }
    return errors | {
        "nrmse": nrmse_challenge(chi_ppm, true_ppm, region)[0],
        "xsim": xsim(chi_ppm, true_ppm, region),
        "coverage": coverage,
        "dgm_error": np.mean([abs(errors[name]) for name in NUCLEI if name in errors]),
    }
