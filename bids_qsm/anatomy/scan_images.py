"""One scan's images, at their own resolution and at that of the registration."""

import functools
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import bias_field_of, correct_bias
from bids_qsm.anatomy.leads import find_leads
from bids_qsm.anatomy.priors import WORKING_MM
from bids_qsm.anatomy.strong_sources import StrongSourceMap, find_sources
from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.grids.zero_filling import nearest, resampled
from bids_qsm.quantities import QUANTITIES, Quantity

# The skull stays in view, for the report and for aligning a T1w.
VIEW_MARGIN_MM = 12.0
# A lesion must not outweigh the anatomy.
CHI_LIMITS_PPM = (-0.1, 0.3)
KNEE_PPM = (0.015, 0.08)
KNEE_PPM_MM2 = 0.15
COARSE_KNEE_PPM = 0.025
WEIGHTED_ECHO_S = 0.02


def asinh_compressed(chi_ppm: Tensor, knee_ppm: float) -> Tensor:
    """Compress χ's range as knee · asinh(χ / knee), which turns logarithmic above the knee.

    Iron varies by factors. On a linear scale, a nucleus's brightest core would pass for the whole.

    Args:
        chi_ppm: Of any shape, about its median. It is clipped to `CHI_LIMITS_PPM` first.
        knee_ppm: Values well below this stay as they are.

    Returns:
        Of the same shape.
    """
    return (chi_ppm.clamp(*CHI_LIMITS_PPM) / knee_ppm).asinh_().mul_(knee_ppm)


def knee_ppm(voxel_mm: tuple[float, ...]) -> float:
    """The knee of `asinh_compressed` for voxels of these three sides, lower for thicker ones.

    Thick slices round a nucleus off into a dome, whose edge lies below half its height.
    """
    return float(np.clip(KNEE_PPM_MM2 / max(voxel_mm) ** 2, *KNEE_PPM))


@dataclass(frozen=True)
class ScanImages:
    """One scan's masks and maps, all (x, y, z) on one grid in RAS order.

    Attributes:
        affine: (4, 4), from voxel indices to mm.
        brain: The brain mask.
        valid: Where the map holds.
        chi_ppm: The susceptibility map.
        magnitude: The first echo's, in any unit. Another tool's map may have none.
        r2star_per_s: R2*, if the scan has it.
        lesions: The voxels that do not count as brain in its mean.
        view: Places the grid in that of the whole scan; None if they are the same.
        echo_times_s: Each echo's; empty if they are not known.
        field_strength_t: The main field, if it is known.
        para_ppm: The paramagnetic part of χ, if the sources were separated.
        dia_ppm: The diamagnetic part, likewise.
        stored_shape: The finer shape of the scan's files, if the scanner interpolated them.
    """

    affine: np.ndarray
    brain: Tensor
    valid: Tensor
    chi_ppm: Tensor
    magnitude: Tensor | None = None
    r2star_per_s: Tensor | None = None
    lesions: Tensor | None = None
    view: Box | None = None
    echo_times_s: tuple[float, ...] = ()
    field_strength_t: float | None = None
    para_ppm: Tensor | None = None
    dia_ppm: Tensor | None = None
    stored_shape: tuple[int, ...] | None = None

    @property
    def quantities(self) -> dict[Quantity, Tensor]:
        """The maps that this scan has."""
        maps = ((quantity, getattr(self, quantity.field)) for quantity in QUANTITIES)
        return {quantity: volume for quantity, volume in maps if volume is not None}

    @property
    def whole_grid(self) -> tuple[tuple[int, ...], np.ndarray]:
        """The shape and the affine of the whole scan, in RAS order."""
        if self.view is None:
            return tuple(self.valid.shape), self.affine
        shift = nib.affines.from_matvec(np.eye(3), np.negative(self.view.start))
        return self.view.full_shape, self.affine @ shift

    def restored(self, volume: Tensor) -> np.ndarray:
        """Undo the crop, and bring values of this grid onto that of the scan's files.

        Where the files are finer, a map is Fourier-interpolated. A mask, labels or a map with NaN
        take the nearest voxel.

        Args:
            volume: (x, y, z) on this grid, on the CPU.

        Returns:
            (x, y, z) on the files' grid, still in RAS order, and zero outside the view.
        """
        whole = self.view.restore(volume) if self.view else volume
        if self.stored_shape is None:
            return whole.numpy()
        # Turned round, the large result is in a file's order already.
        turned, shape = whole.permute(2, 1, 0).contiguous(), self.stored_shape[::-1]
        if not whole.is_floating_point() or whole.isnan().any():
            return nearest(turned, shape).numpy().T
        # Interpolation rings, but never beyond a map's mask, nor below zero in a positive one.
        mask = next((m for m in (self.valid, self.brain) if not volume[~m].any()), volume != 0)
        fine = resampled(turned, shape).masked_fill_(torch.from_numpy(~self.restored(mask).T), 0)
        return (fine if (volume < 0).any() else fine.clamp_(min=0)).numpy().T

    def valid_points(self) -> Tensor:
        """The world positions of the valid voxels in their order, as (voxel, 3) in mm."""
        return transform_points(self.affine, self.valid.nonzero().float())

    def placed(self, data: Tensor) -> Volume:
        """An (x, y, z) tensor on this grid, as a volume that knows its place in the world."""
        return Volume(data, self.affine)

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """A voxel's three sides, in mm."""
        return self.placed(self.valid).voxel_mm

    def brightness(self) -> Volume | None:
        """The bias-corrected magnitude, in which tissue is about 1; None without a magnitude."""
        if self.magnitude is None:
            return None
        magnitude = self.placed(self.magnitude)
        return correct_bias(magnitude, bias_field_of(magnitude))

    @functools.cached_property
    def weighted_magnitude(self) -> Volume | None:
        """T2*-weighted as at `WEIGHTED_ECHO_S`, if the first echo is earlier and R2* is known."""
        if self.magnitude is None or self.r2star_per_s is None:
            return None if self.magnitude is None else self.placed(self.magnitude)
        later_s = max(WEIGHTED_ECHO_S - min(self.echo_times_s, default=WEIGHTED_ECHO_S), 0)
        return self.placed(self.magnitude * (self.r2star_per_s * -later_s).exp_())

    @functools.cached_property
    def _median_ppm(self) -> float:
        return float(self.chi_ppm[self.valid].median())

    def contrast_ppm(self) -> Volume:
        """χ less its median in the valid voxels, so that its reference does not matter."""
        return self.placed(self.chi_ppm.sub(self.valid.to(torch.uint8), alpha=self._median_ppm))

    @functools.cached_property
    def strong_sources(self) -> StrongSourceMap:
        """The map's bleeds, calcifications, venous sinuses and implants."""
        weighted, chi_ppm = self.weighted_magnitude, self.contrast_ppm().data
        leads = torch.zeros_like(self.valid)
        if weighted:
            leads = find_leads(weighted, self.r2star_per_s, self.valid)
        return find_sources(chi_ppm, self.valid, self.magnitude, leads, self.voxel_mm)

    @property
    def is_tissue(self) -> np.ndarray:
        """(voxel,): which of the valid voxels, in their order, lie in no lesion."""
        lesions = torch.zeros_like(self.valid) if self.lesions is None else self.lesions
        return ~lesions[self.valid].numpy()


@dataclass(frozen=True)
class CoarseScan:
    """A scan at about `WORKING_MM`, for registration.

    Attributes:
        mask: The brain as 0 and 1.
        brightness: The bias-corrected magnitude, if there is one.
        chi_ppm: The map after `asinh_compressed`, if there is one.
    """

    mask: Volume
    brightness: Volume | None
    chi_ppm: Volume | None

    @classmethod
    def of(cls, brain: Volume, brightness: Volume | None, chi_ppm: Volume | None) -> "CoarseScan":
        """Downsample a scan by block averaging. All its images lie on one grid.

        Args:
            brain: The brain mask.
            brightness: The bias-corrected magnitude, or None.
            chi_ppm: The map about its median, or None.

        Returns:
            The mask, thresholded at one half, and the images on its grid.
        """
        mask = brain.coarse(WORKING_MM)
        limited = chi_ppm and chi_ppm.with_data(asinh_compressed(chi_ppm.data, COARSE_KNEE_PPM))
        return cls(
            mask.with_data((mask.data > 0.5).float()),
            brightness and brightness.coarse(WORKING_MM),
            limited and limited.coarse(WORKING_MM),
        )

    def to(self, device: torch.device) -> "CoarseScan":
        """The same images on a device."""
        brightness, chi_ppm = (one and one.to(device) for one in (self.brightness, self.chi_ppm))
        return CoarseScan(self.mask.to(device), brightness, chi_ppm)

    @property
    def images(self) -> list[Volume]:
        """The brightness and the map, as far as the scan has them."""
        return list(filter(None, (self.brightness, self.chi_ppm)))
