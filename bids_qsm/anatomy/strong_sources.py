"""The one step that finds a map's strong sources, and says what each is.

The regions, the reference, the separated sources and the report all ask it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.physics.grids.filters import dilate, interior, masked_median, smooth
from bids_qsm.physics.grids.geometry import decimate
from bids_qsm.physics.inversion.strong_sources import (
    BODY_SIGMA_MM,
    EDGE_PPM,
    EDGE_SIGMA_MM,
    PARTIAL_VOLUME_MM,
    SILENT_SHARE,
    segment_large_sources,
)

BLOOD, CALCIUM, SINUS, IMPLANT = "blood", "calcium", "venous sinus", "implant"
LESIONS = (BLOOD, CALCIUM, IMPLANT)
# No tissue's own iron or myelin lies beyond these, nor does the mean of a vein.
TISSUE_PPM = (-0.25, 0.45)
# Blurred by `BODY_SIGMA_MM`, no clot reaches this. Metal and air do.
METAL_PPM = 2.0
# Within this reach of each of its points, a tube spreads by less than this SD in two directions.
# A sheet of blood does so in only one.
SHAPE_REACH_MM, TUBE_SD_MM, SHAPE_POINTS = 15.0, 4.0, 20
# Where sinuses meet they spread like a sheet. But over such a length, no bleed stays this slender.
BRANCHING_MM, BRANCHING_SECTION_MM2 = 60.0, 80.0
LONG_MM, MIDLINE_MM = 30.0, 12.0
# A source with more than this share in the nuclei is their own iron or calcium.
OWN_SHARE = 0.5
# Partial volume and ringing carry a source this far into the tissue.
LESION_RIM_MM, IMPLANT_RIM_MM = 2.0, 6.0


@dataclass(frozen=True)
class Source:
    """One connected strong source of susceptibility.

    Attributes:
        kind: `BLOOD`, `CALCIUM`, `SINUS` or `IMPLANT`.
        voxels: (voxel, 3), its indices.
        is_large: Whether `segment_large_sources` finds any of it.
    """

    kind: str
    voxels: Tensor
    is_large: bool

    @property
    def index(self) -> tuple[Tensor, ...]:
        """Picks its voxels from a volume."""
        return tuple(self.voxels.T)


@dataclass(frozen=True)
class StrongSourceMap:
    """A map's strong sources.

    Attributes:
        sources: From the largest down.
        beyond_tissue: (x, y, z), the valid voxels whose lightly smoothed χ is outside `TISSUE_PPM`.
    """

    sources: tuple[Source, ...]
    beyond_tissue: Tensor

    def mask(self, *kinds: str) -> Tensor:
        """Where the sources of these kinds are, as (x, y, z)."""
        mask = torch.zeros_like(self.beyond_tissue)
        for source in self.sources:
            mask[source.index] = source.kind in kinds
        return mask

    def outside(self, nuclei: Tensor) -> "StrongSourceMap":
        """Leave out a nucleus's own iron or calcium, which is a part of its value.

        Args:
            nuclei: (x, y, z), their mask.

        Returns:
            The implants, and the other sources with less than `OWN_SHARE` in the nuclei.
        """
        sources_outside_nuclei = (
            source
            for source in self.sources
            if source.kind == IMPLANT or nuclei[source.index].float().mean() < OWN_SHARE
        )
        return StrongSourceMap(tuple(sources_outside_nuclei), self.beyond_tissue)

    def with_rims(self, voxel_mm: tuple[float, ...]) -> Tensor:
        """The bleeds, calcifications and implants, dilated over the tissue that they spoil.

        Args:
            voxel_mm: A voxel's three sides.

        Returns:
            An (x, y, z) mask, with rims of `LESION_RIM_MM` and for implants `IMPLANT_RIM_MM`.
        """
        spoilt = dilate(self.mask(BLOOD, CALCIUM), voxel_mm, LESION_RIM_MM)
        return spoilt | self.near_implants(voxel_mm)

    def near_implants(self, voxel_mm: tuple[float, ...]) -> Tensor:
        """As `with_rims`, for the implants alone."""
        implants = self.mask(IMPLANT)
        return dilate(implants, voxel_mm, IMPLANT_RIM_MM) if implants.any() else implants


def _span_mm(points_mm: Tensor) -> float:
    return float((points_mm.amax(0) - points_mm.amin(0)).norm()) if len(points_mm) else 0.0


def _is_tube(points_mm: Tensor, voxel_mm3: float) -> bool:
    """Or a ball no wider than one, or tubes that branch."""
    span_mm = _span_mm(points_mm)
    if span_mm > BRANCHING_MM and len(points_mm) * voxel_mm3 / span_mm < BRANCHING_SECTION_MM2:
        return True
    widths_mm = []
    for centre in points_mm[:: math.ceil(len(points_mm) / SHAPE_POINTS)]:
        near = points_mm[(points_mm - centre).norm(dim=1) < SHAPE_REACH_MM]
        variances = torch.linalg.eigvalsh(near.T.cov(correction=0))
        widths_mm.append(float(variances[1].clamp(min=0).sqrt()))
    return float(np.median(widths_mm)) < TUBE_SD_MM


class _Classifier:
    """Tells the paramagnetic sources of one map apart."""

    def __init__(
        self, chi_ppm: Tensor, valid: Tensor, magnitude: Tensor | None, voxel_mm: tuple[float, ...]
    ) -> None:
        self._chi_ppm, self._voxel_mm, self._inner = chi_ppm, voxel_mm, interior(valid)
        self._slow_ppm = smooth(chi_ppm, voxel_mm, BODY_SIGMA_MM)
        self._centre = 2 * decimate(valid, (2, 2, 2)).nonzero().double().mean(0)
        # Another tool's map may come without a magnitude.
        self._silent = valid
        if magnitude is not None:
            self._silent = magnitude < SILENT_SHARE * masked_median(magnitude, valid)

    def kind(self, voxels: Tensor) -> str:
        index = tuple(voxels.T)
        if self._slow_ppm[index].max() > METAL_PPM:
            return IMPLANT
        points_mm = ((voxels - self._centre) * torch.tensor(self._voxel_mm)).float()
        if not _is_tube(points_mm, math.prod(self._voxel_mm)):
            return BLOOD
        if self._chi_ppm[index].mean() > TISSUE_PPM[1]:
            # A lead, and not a clotted vein, if it is silent from end to end.
            return IMPLANT if _span_mm(points_mm[self._silent[index]]) > LONG_MM else BLOOD
        # A short piece of a sinus lies on the surface, in the midline or low at the back.
        x, y, z = points_mm.mean(0).tolist()
        in_place = not self._inner[index].all() and (abs(x) < MIDLINE_MM or max(y, z) < 0)
        return SINUS if in_place or _span_mm(points_mm) > LONG_MM else BLOOD


def _connected_components(mask: Tensor) -> Iterator[Tensor]:
    """The indices of each connected part."""
    if mask.any():
        numbers = ndimage.label(mask.numpy(), np.ones((3, 3, 3)))[0]
        for indices in ndimage.value_indices(numbers, ignore_value=0).values():
            yield torch.from_numpy(np.stack(indices, 1))


def find_sources(
    chi_ppm: Tensor,
    valid: Tensor,
    magnitude: Tensor | None,
    leads: Tensor,
    voxel_mm: tuple[float, ...],
) -> StrongSourceMap:
    """Find strong sources by thresholding and connected components, and classify each by rules.

    A source is whatever is large and strong, or of any size and beyond the range of tissue. A
    diamagnetic one is calcium. A paramagnetic one is blood, a venous sinus or an implant, by its
    strength, shape, place and signal void.

    Args:
        chi_ppm: (x, y, z) in RAS order, about its median and zero outside `valid`.
        valid: (x, y, z), where the map holds.
        magnitude: (x, y, z), the first echo's. Without it, every voxel counts as silent.
        leads: (x, y, z), those that the magnitude shows. They are implants, however weak.
        voxel_mm: A voxel's three sides.

    Returns:
        The sources, from the largest down.
    """
    level_ppm = smooth(chi_ppm, voxel_mm, EDGE_SIGMA_MM)
    beyond = ((level_ppm < TISSUE_PPM[0]) | (level_ppm > TISSUE_PPM[1])) & valid
    large = segment_large_sources(chi_ppm, valid, voxel_mm) & valid
    dense = dilate(beyond, voxel_mm, PARTIAL_VOLUME_MM) & (chi_ppm.abs() > EDGE_PPM) | beyond
    # A vein may touch a calcification, so each sign is taken by itself.
    strong = large | dense | leads
    negative = strong & (level_ppm < 0) & ~leads
    found = [(CALCIUM, voxels) for voxels in _connected_components(negative)]
    if parts := list(_connected_components(strong & ~negative)):
        classifier = _Classifier(chi_ppm, valid, magnitude, voxel_mm)
        found += [
            (IMPLANT if leads[tuple(voxels.T)].any() else classifier.kind(voxels), voxels)
            for voxels in parts
        ]
    sources = [Source(kind, voxels, bool(large[tuple(voxels.T)].any())) for kind, voxels in found]
    sources.sort(key=lambda source: len(source.voxels), reverse=True)
    return StrongSourceMap(tuple(sources), beyond)
