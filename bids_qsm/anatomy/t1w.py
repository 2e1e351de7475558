"""Coregistration of a T1-weighted image of the same person to the gradient-echo scan."""

import nibabel as nib
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from bids_qsm.anatomy.affine import AffineFit, Term, fit_affine
from bids_qsm.anatomy.brain_mask import bias_field_of, correct_bias
from bids_qsm.anatomy.priors import WORKING_MM, load_priors
from bids_qsm.anatomy.scan_images import CoarseScan, ScanImages
from bids_qsm.anatomy.volume import Volume, transform_points

MIN_EXPLAINED = 0.45
CROWN_DEPTH_MM = 70.0
FINE_MM, FINE_POINTS, FARTHEST_MM = 1.0, 80_000, WORKING_MM


def _crown_mm(brightness: Volume) -> np.ndarray:
    """The centre of the head's upper part, which the amount of neck in view does not move."""
    points = brightness.points()[brightness.data > 0.5]
    return points[points[:, 2] > points[:, 2].max() - CROWN_DEPTH_MM].mean(0).cpu().numpy()


def _term(t1w: Volume, channels: list[Volume], points: Tensor, sigma_mm: float) -> Term:
    columns = [points.new_ones(len(points))] + [
        channel.blurred(sigma_mm).sample(points) for channel in channels
    ]
    return Term(t1w.blurred(sigma_mm), torch.stack(columns, 1), columns[0].bool())


def _channels(scan: CoarseScan, placement: AffineFit) -> list[Volume]:
    """What a T1w is some mixture of: the scan's own images, and the template's tissues."""
    mask = scan.mask
    in_template = transform_points(np.linalg.inv(placement.matrix), mask.points())
    channels = [
        tissue.sample(in_template) * mask.data
        for tissue in load_priors(in_template.device).tissues[:3]
    ]
    if scan.brightness:
        inner = scan.brightness.data * mask.data
        channels += [scan.brightness.data.clamp(max=2), inner, inner**2]
    if scan.chi_ppm:
        channels.append(scan.chi_ppm.data.clamp(-0.05, 0.05))
    return [mask, *map(mask.with_data, channels)]


def refine_coregistration(image: Volume, motion: np.ndarray, scan: ScanImages) -> np.ndarray:
    """Improve a rigid alignment within the brain at 1 mm, where R2* and χ show the folds too.

    Args:
        image: A T1w or another contrast, in its own world and with its bias field.
        motion: (4, 4), from that world to the scan's, as `coregister` gives it.
        scan: On the CPU.

    Returns:
        The better motion; or the given one, if the fit strays by more than `FARTHEST_MM`.
    """
    valid = scan.placed(scan.valid).coarse(FINE_MM)
    inside, channels = valid.data > 0.9, [scan.contrast_ppm().data.clamp(-0.05, 0.05)]
    if brightness := scan.brightness():
        channels += [brightness.data.clamp(max=2) ** power for power in (1, 2)]
    if (r2star := scan.r2star_per_s) is not None:
        relative = (r2star / r2star[scan.valid].median().clamp(min=1e-3)).clamp_(max=2)
        channels += [relative, relative**2]
    chosen = inside.flatten().nonzero()[:: 1 + int(inside.sum()) // FINE_POINTS, 0]
    points = valid.points().flatten(0, 2)[chosen]
    blurred = (scan.placed(one).coarse(FINE_MM).blurred(FINE_MM, inside) for one in channels)
    columns = [torch.ones(len(points)), *(one.data.flatten()[chosen] for one in blurred)]
    fine = bias_corrected(image).coarse(FINE_MM).blurred(FINE_MM)
    term, start = Term(fine, torch.stack(columns, 1), columns[0].bool()), np.linalg.inv(motion)
    found = fit_affine(points, [term], start, iterations=30, rigid=True).matrix
    moved_mm = (transform_points(found, points) - transform_points(start, points)).norm(dim=1)
    return np.linalg.inv(found) if moved_mm.mean() < FARTHEST_MM else motion


def bias_corrected(t1w: Volume) -> Volume:
    """The T1w divided by its smooth bias field, on its own grid, so that tissue is about 1."""
    return correct_bias(t1w, bias_field_of(t1w))


def coregister(t1w: Volume, scan: CoarseScan, placement: AffineFit) -> np.ndarray | None:
    """Multi-start rigid registration of an anatomical image to the gradient-echo scan.

    No contrast is assumed: the image is compared with its best linear mix of the scan's own images
    and the template's tissues.

    Args:
        t1w: A T1w or another contrast, in its own world and with its bias field.
        scan: On the same device.
        placement: The template's affine fit to that scan.

    Returns:
        (4, 4), from the T1w's world to the scan's, in mm. None if R² is below `MIN_EXPLAINED`, or
        more than a tenth of the scan's brain lies outside the image.
    """
    if not (t1w.data > t1w.data.mean()).any():
        return None
    coarse = correct_bias(t1w.coarse(WORKING_MM), bias_field_of(t1w))
    channels, mask = _channels(scan, placement), scan.mask
    points = mask.points()[mask.blurred(3.0).data > 0.1]

    centre = points.mean(0).cpu().numpy()
    starts = [np.eye(4)]
    for pitch in (0, -12, 12):
        rotation = Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        shift = (
            _crown_mm(coarse)
            - transform_points(placement.matrix, torch.tensor([0.0, -20.0, 52.0])).numpy()
        )
        starts.append(nib.affines.from_matvec(rotation, centre - rotation @ centre + shift))
    term = _term(coarse, channels, points[::31], 4.0)
    best = max(
        (fit_affine(points[::31], [term], start, iterations=15, rigid=True) for start in starts),
        key=lambda fit: fit.score,
    )
    fit = fit_affine(
        points[::7],
        [_term(coarse, channels, points[::7], 1.5)],
        best.matrix,
        iterations=20,
        rigid=True,
    )
    if fit.explained[0] < MIN_EXPLAINED or fit.in_view < 0.9:
        return None
    return np.linalg.inv(fit.matrix)
