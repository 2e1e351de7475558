"""What a real brain's field holds that no scalar susceptibility explains.

Against COSMOS, this part is about twice as large near the magic-angle cone as far from it, where
any map absorbs it. Near the cone it follows χ, and in space it gathers around vessels.
"""

import numpy as np
import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm, to_image, to_kspace
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.simulation.shapes import smooth_noise

# Typical sizes, in ppm.
ANISOTROPY_PPM = 0.02
MICROSTRUCTURE_PPM = 0.005
EXCHANGE_PPM = 0.003
FLOW_PPM = 0.06
# Blotches have one octave at each of these sizes in mm, with this RMS.
BLOTCHES_PPM = {1.5: 0.0018, 3.5: 0.0014, 9.0: 0.0017, 20.0: 0.001}
# The shift that follows χ, as a share of it, and the largest χ that it follows.
CHI_COUPLING = (-0.01, 0.11)
COUPLED_PPM = 0.12
CONE_WIDTH = 0.16
SHARE_FAR_FROM_CONE = (0.35, 0.8)
# Each part is drawn at this share of its typical size.
PART_GAIN = (0.4, 1.4)
OCTAVE_STRETCH = (0.8, 1.3)
BUNDLE_SIZE_MM = (7, 18)
UNEVENNESS_SIZE_MM = (15, 40)
FLOW_REACH_SIGMA_MM = (0.6, 1.4)
FLOW_SIZE_MM = (2, 5)
VESSEL_GRAIN_MM = (0.9, 1.6)


def _anisotropy_field(fibres: Tensor, cosine: Tensor, strength_ppm: Tensor, grid: Grid) -> Tensor:
    """Field of the magnetisation across B0, -(k·b)(k·m)/k² (Liu 2010)."""
    k = frequencies_per_mm(cosine.shape, grid.voxel_mm)
    divergence = sum(
        axis * to_kspace(strength_ppm * cosine * (fibre - cosine * b))
        for axis, fibre, b in zip(k, fibres, grid.b0_direction, strict=True)
    )
    along = sum(axis * b for axis, b in zip(k, grid.b0_direction, strict=True))
    squared = (k[0] ** 2 + k[1] ** 2 + k[2] ** 2).clamp(min=1e-12)
    return to_image(-along * divergence / squared, cosine.shape)


def unmodelled_field_ppm(
    rng: np.random.Generator, chi_ppm: Tensor, white: Tensor, vessels: Tensor, grid: Grid
) -> Tensor:
    """White matter's anisotropy and microstructure, exchange, flow and blotches, at a real size."""

    def noise(scale_mm: float) -> Tensor:
        return smooth_noise(rng, white.shape, [max(scale_mm / mm, 0.8) for mm in grid.voxel_mm])

    def share() -> float:
        return rng.uniform(*PART_GAIN)

    bundle_mm = rng.uniform(*BUNDLE_SIZE_MM)
    fibres = torch.stack([noise(bundle_mm) for _ in range(3)])
    fibres /= fibres.square().sum(0).sqrt().clamp(min=1e-6)
    cosine = torch.tensordot(torch.tensor(grid.b0_direction), fibres, dims=1)
    shift = _anisotropy_field(fibres, cosine, share() * ANISOTROPY_PPM * white, grid)
    shift += white * (share() * MICROSTRUCTURE_PPM * (cosine**2 - 1 / 3))
    shift += white * (rng.uniform(-1, 1) * EXCHANGE_PPM)
    uneven = (0.45 * noise(rng.uniform(*UNEVENNESS_SIZE_MM))).exp_()
    for scale_mm, rms_ppm in BLOTCHES_PPM.items():
        shift.addcmul_(
            noise(scale_mm * rng.uniform(*OCTAVE_STRETCH)), uneven, value=share() * rms_ppm
        )
    around_vessels = smooth(vessels, grid.voxel_mm, rng.uniform(*FLOW_REACH_SIGMA_MM))
    shift.addcmul_(noise(rng.uniform(*FLOW_SIZE_MM)), around_vessels, value=share() * FLOW_PPM)
    coupled = chi_ppm.clamp(-COUPLED_PPM, COUPLED_PPM) * (1 + 0.6 * noise(25))

    near_cone = (dipole_kernel(white.shape, grid) / CONE_WIDTH).square_().neg_().exp_()
    far = rng.uniform(*SHARE_FAR_FROM_CONE)
    field = apply_kernel(shift, far + (1 - far) * near_cone)
    field += apply_kernel(coupled, rng.uniform(*CHI_COUPLING) * near_cone)
    # Flow also moves a vessel's signal, and partial volume bends its phase, in every direction.
    grain = noise(rng.uniform(*VESSEL_GRAIN_MM))
    return field.addcmul_(grain, (around_vessels + vessels) / 2, value=share() * FLOW_PPM)
