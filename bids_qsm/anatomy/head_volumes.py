"""The volumes of the skull's cavity, the brain and the ventricles, for use as covariates."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from skimage.segmentation import watershed
from torch import Tensor

from bids_qsm.anatomy.priors import WORKING_MM, load_priors
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import transform_points
from bids_qsm.anatomy.warp import Warp
from bids_qsm.anatomy.whole_brain.parcels import load_aseg

# FreeSurfer's numbers: the lateral ventricles with their plexus and horns, and all other CSF.
_LATERAL, _ELSEWHERE = (4, 5, 31, 43, 44, 63), (0, 14, 15, 24)
FIRST_CORTEX, LEAST_IN_VIEW = 1000, 0.99


@dataclass(frozen=True)
class HeadVolumes:
    """Each is None where its whole is not in view, or where no image tells CSF from tissue.

    Attributes:
        mask_ml: The brain mask's. Ours reaches to the skull.
        parenchyma_ml: That less all CSF.
        ventricles_ml: The lateral ventricles'.
    """

    mask_ml: float | None = None
    parenchyma_ml: float | None = None
    ventricles_ml: float | None = None


def _ventricles_ml(scan: ScanImages, fluid: Tensor, to_template: Warp) -> float:
    """The atlas's ventricles and its other spaces flood the fluid, and meet at its narrows."""
    shares = scan.placed(fluid).coarse(WORKING_MM)
    wet = shares.data > 0
    places = to_template(transform_points(shares.affine, wet.nonzero().float()))
    labels = load_aseg().sample(places, mode="nearest")
    is_elsewhere = torch.isin(labels, torch.tensor(_ELSEWHERE)) | (labels >= FIRST_CORTEX)
    seeds = torch.isin(labels, torch.tensor(_LATERAL)).int() + 2 * is_elsewhere.int()
    seeds = torch.zeros(wet.shape, dtype=torch.int32).masked_scatter_(wet, seeds)
    basins = watershed(-shares.blurred(WORKING_MM).data.numpy(), seeds.numpy(), mask=wet.numpy())
    return float(shares.data.numpy()[basins == 1].sum() * np.prod(shares.voxel_mm)) / 1000


def measure_volumes(
    scan: ScanImages, fluid: Tensor | None, to_head: Warp, to_template: Warp
) -> HeadVolumes:
    """Count the voxels of the mask, and of the CSF in it.

    Args:
        scan: Gives the mask.
        fluid: (x, y, z), the voxels that are mostly CSF, if those are known.
        to_head: From template space to the scan's world.
        to_template: The way back.

    Returns:
        The volumes, to 0.1 mL.
    """
    priors, voxel_ml = load_priors(), math.prod(scan.voxel_mm) / 1000
    points = priors.height_mm.window((slice(None, None, 2),) * 3).points()

    def is_in_view(part: Tensor) -> bool:
        places = to_head(points[part[::2, ::2, ::2]])
        return bool(scan.placed(scan.brain).contains(places).float().mean() >= LEAST_IN_VIEW)

    volumes_ml = {}
    if is_in_view(priors.height_mm.data < 0):
        volumes_ml["mask_ml"] = int(scan.brain.sum()) * voxel_ml
        if fluid is not None:
            volumes_ml["parenchyma_ml"] = int((scan.brain & ~fluid).sum()) * voxel_ml
    if fluid is not None and is_in_view(priors.tissues[2].data > 0.5):
        volumes_ml["ventricles_ml"] = _ventricles_ml(scan, fluid, to_template)
    return HeadVolumes(**{name: round(ml, 1) for name, ml in volumes_ml.items()})
