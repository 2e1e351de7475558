"""A local field's ratio of noise to signal, estimated from its own power spectrum.

A field's power spectrum is D²·S + N, where S is the power of χ, and N that of everything else:
thermal noise, flow, and the shifts of white matter. On the magic-angle cone D is zero, so the power
there is N alone; far from it, the rest gives S. N / S is what a Wiener filter adds to D².
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, masked_mean, masked_median, smooth
from bids_qsm.physics.grids.fourier import frequencies_per_mm, to_image, to_kspace
from bids_qsm.physics.grids.geometry import Grid

ON_CONE, FAR_FROM_CONE = 0.03, 0.2
# Bands, as shares of the highest frequency at which the grid holds the cone.
MIDDLE_BAND, FINE_BAND = (0.16, 0.36), (0.6, 1.0)
# A brain's own shifts have up to four times the power on the cone that they have far from it, where
# the ratio is used. So this share of it counts, in the middle band and in the fine one.
OFF_CONE_SHARES = (0.3, 0.65)
# The mask's edge would leak the tissue's power onto the cone, so the field is tapered towards it.
TAPER_SIGMA_MM = 5.0
# White noise gains on a brain's χ by about this power of frequency.
SPECTRAL_POWER = 4
LEAST_SIGNAL_SHARE = 0.1


def _squared_frequency(shape: torch.Size, grid: Grid, device: torch.device) -> Tensor:
    """In units of the highest frequency at which the grid holds the cone."""
    top_per_mm = min(0.5 / min(grid.voxel_mm), 3**0.5 * 0.5 / max(grid.voxel_mm))
    kx, ky, kz = (k / top_per_mm for k in frequencies_per_mm(shape, grid.voxel_mm, device))
    return kx**2 + ky**2 + kz**2


@dataclass(frozen=True)
class NoiseLevel:
    """N / S, the ratio of noise power to χ's, in two bands of frequency.

    Attributes:
        middle: A scalar, for `MIDDLE_BAND`, where a brain's own shifts rule.
        fine: A scalar, for `FINE_BAND`.
    """

    middle: Tensor
    fine: Tensor

    def spectrum(self, shape: torch.Size, grid: Grid) -> Tensor:
        """N / S at every frequency: a constant plus a power of |k|, through both values.

        Args:
            shape: The volume's (x, y, z) size.
            grid: Gives the voxel size.

        Returns:
            A real half spectrum, which is not negative and never falls with |k|.
        """
        at_middle, at_fine = ((sum(b) / 2) ** SPECTRAL_POWER for b in (MIDDLE_BAND, FINE_BAND))
        rise = (self.fine - self.middle).clamp(min=0) / (at_fine - at_middle)
        powers = _squared_frequency(shape, grid, self.middle.device) ** (SPECTRAL_POWER // 2)
        return powers.mul_(rise).add_((self.middle - rise * at_middle).clamp(min=0))


def measure_noise(field_ppm: Tensor, weight: Tensor, kernel: Tensor, grid: Grid) -> NoiseLevel:
    """Estimate N / S from the field's power on the magic-angle cone and far from it.

    Both powers are robust, so that a bleed or a few large veins set neither.

    Args:
        field_ppm: (x, y, z), the local field.
        weight: (x, y, z), the data weight from 0 to 1, zero outside the mask.
        kernel: The dipole kernel, as a half spectrum.
        grid: Gives the voxel size.

    Returns:
        The ratio in both bands, left on the device.
    """
    coverage = smooth((weight > 0).float(), grid.voxel_mm, TAPER_SIGMA_MM)
    taper = (2.5 * coverage / coverage.max() - 1.5).clamp_(min=0).square_()
    spectrum, core = to_kspace(field_ppm * taper * weight), taper > 0.6
    squared, size = _squared_frequency(field_ppm.shape, grid, kernel.device), kernel.abs()

    def power(chosen: Tensor) -> Tensor:
        """The mean over the whole box, which the cone streaks into, less what outliers add."""
        part = to_image(spectrum * chosen, field_ppm.shape).square_()
        typical = masked_median(part, core) / masked_mean(part, core).clamp(min=TINY**3)
        return typical * part.sum() / chosen.sum().clamp(min=1)

    def ratio(low: float, high: float) -> Tensor:
        band = (squared >= low**2) & (squared < high**2)
        far = band & (size > FAR_FROM_CONE)
        noise, total = power(band & (size < ON_CONE)), power(far)
        signal_share = 1 - noise / total.clamp(min=TINY**3)
        gain = masked_mean(size.square(), far)
        return gain * (1 / signal_share.clamp(min=LEAST_SIGNAL_SHARE) - 1)

    return NoiseLevel(
        OFF_CONE_SHARES[0] * ratio(*MIDDLE_BAND), OFF_CONE_SHARES[1] * ratio(*FINE_BAND)
    )
