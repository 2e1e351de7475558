"""Each voxel's share of CSF, from images that iron does not change.

Iron raises χ, and R2* by the relaxivity r times as much. So R2* - rχ does not see it, while myelin,
which lowers χ and raises R2*, counts twice there. Nor does iron change the magnitude at TE = 0.
"""

import math

import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.constants import RELAXIVITY_PER_S_PPM_T
from bids_qsm.physics.grids.filters import TINY, masked_median
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD

WORKING_MM = 1.0
# About half a voxel of blur halves the noise, and is still well within the cortex's thickness.
NOISE_SIGMA_MM = 0.5
# With a larger SD of its share of CSF, much tissue would pass for fluid.
LARGEST_SD = 0.33
SLOW_SHARE, LEAST_SLOW_IN_VENTRICLES = 0.8, 0.6
SAMPLES, ROUNDS, LEAST_VENTRICLE_VOXELS = 50_000, 8, 20


def iron_free_images(scan: ScanImages, t1w: Volume | None) -> list[Volume]:
    """The images to classify tissues by, which iron does not change.

    Args:
        scan: It gives two images if it has a magnitude, R2* and a field strength, or else none.
        t1w: Aligned to the scan, and bias-corrected.

    Returns:
        Those that there are of: the log magnitude at TE = 0, R2* - rχ in 1/s, and the T1w. They lie
        on the scan's grid, or on one of about `WORKING_MM` if that is fine.
    """
    images, brightness = [], scan.brightness()
    if brightness and scan.r2star_per_s is not None and scan.field_strength_t:
        relaxivity = RELAXIVITY_PER_S_PPM_T * scan.field_strength_t
        at_zero = (
            brightness.data.clamp(min=0.05)
            .log_()
            .add_(scan.r2star_per_s, alpha=scan.echo_times_s[0])
        )
        myelin = scan.r2star_per_s - relaxivity * scan.contrast_ppm().data
        images = [scan.placed(one).coarse(WORKING_MM) for one in (at_zero, myelin)]
        inside = scan.placed(scan.brain).coarse(WORKING_MM).data
        images = [image.blurred(NOISE_SIGMA_MM, inside) for image in images]
    if t1w:
        grid = scan.placed(scan.brain).coarse(WORKING_MM)
        images.append(grid.with_data(t1w.coarse(WORKING_MM).sample(grid.points())))
    return images


def unmixing_weights(to_csf: Tensor, covariance: Tensor) -> Tensor:
    """Linear unmixing by generalised least squares.

    Args:
        to_csf: (image,), the step from tissue to pure CSF.
        covariance: (image, image), of the tissue.

    Returns:
        (image,). Their product with a voxel's difference from tissue is its share of CSF.
    """
    weights = torch.linalg.solve(covariance, to_csf)
    return weights / (weights @ to_csf + TINY)


def find_fluid(scan: ScanImages, t1w: Volume | None, ventricles: Tensor) -> Tensor | None:
    """Find the voxels that are mostly CSF, by their likeness to the ventricles.

    Args:
        scan: It needs what `iron_free_images` needs.
        t1w: Aligned to the scan, and bias-corrected.
        ventricles: (x, y, z), voxels of which most are pure CSF.

    Returns:
        (x, y, z), within the brain mask. None if no image tells CSF from tissue well enough.
    """
    # Whatever else they show, voxels of CSF decay slowly.
    rates = scan.r2star_per_s
    slow = scan.brain if rates is None else rates < SLOW_SHARE * masked_median(rates, scan.valid)
    if not slow[ventricles].float().mean() > LEAST_SLOW_IN_VENTRICLES:
        return None
    images = iron_free_images(scan, t1w)
    pure, inside = (scan.placed(m).coarse(WORKING_MM).data > 0.9 for m in (ventricles, scan.valid))
    if not images or pure.sum() < LEAST_VENTRICLE_VOXELS:
        return None
    stride = math.ceil((int(inside.sum()) / SAMPLES) ** (1 / 3))
    few = (slice(None, None, stride),) * 3
    csf = torch.stack([image.data[pure].median() for image in images])
    values = tissue = torch.stack([image.data[few][inside[few]] for image in images])
    for _ in range(ROUNDS):
        usual, covariance = tissue.mean(1), torch.atleast_2d(tissue.cov())
        covariance += torch.diag(1e-3 * covariance.diagonal() + TINY)
        weights = unmixing_weights(csf - usual, covariance)
        shares = weights @ (values - usual[:, None])
        # Vessels lie far to the other side.
        tissue = values[:, (shares < 0.5) & (shares > -1)]
    # Only the side away from CSF shows the tissue's own spread.
    if not MEDIAN_TO_SD * -shares[shares < 0].median() < LARGEST_SD:
        return None
    share = sum(float(w) * (i.data - u) for w, i, u in zip(weights, images, usual, strict=True))
    assert isinstance(share, Tensor)
    is_mostly_csf = images[0].with_data(share).refined_to(scan.placed(scan.brain)) > 0.5
    return is_mostly_csf & scan.brain & slow
