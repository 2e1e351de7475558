"""Bleeds, calcifications and implants in a finished map: their list, and what to warn of."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.strong_sources import CALCIUM, IMPLANT, LESIONS, Source
from bids_qsm.checks.evidence import Fault, MapEvidence, whereabouts
from bids_qsm.dataset.derivatives.record import LargeSource
from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.inversion.strong_sources import SILENT_SHARE

# A smaller bleed casts no shadow, and cannot be told from a piece of a vein.
LEAST_ML = 0.3
# Volume times susceptibility. A smaller calcification is listed only if it is at least this strong,
# and lies deep: at the map's edge it is a chip of bone.
LEAST_CALCIUM_PPM_ML = 0.02
# Those of the pineal gland, the plexuses and the falx, which most adults have, stay below this.
NORMAL_CALCIUM_ML = 2.0
LARGEST_SILENT_SHARE = 0.5
# Much of the field of a source this near the edge cannot be told from the background.
EDGE_MM, LEAST_DEEP_SHARE = 5.0, 0.6
# Above this, the shadow of a source reaches the far side's nuclei.
SHADING_PPM_ML = 4.0


def _caveat(source: Source, images: ScanImages, *, is_deep: bool) -> str | None:
    if (magnitude := images.magnitude) is not None:
        silent = magnitude[source.index] < SILENT_SHARE * magnitude[images.valid].median()
        if source.kind == IMPLANT or silent.float().mean() > LARGEST_SILENT_SHARE:
            return "it has no signal, so its size and value are inferred from the field around it"
    if not is_deep:
        return "it lies along the map's edge, so it may be larger and stronger than it reads"
    return None


def _described(
    source: Source, images: ScanImages, deep: Tensor, rest_ppm: float
) -> LargeSource | None:
    volume_ml = len(source.voxels) * math.prod(images.voxel_mm) / 1000
    mean_ppm = float(images.chi_ppm[source.index].mean()) - rest_ppm
    is_deep = bool(deep[source.index].float().mean() >= LEAST_DEEP_SHARE)
    is_dense_calcium = is_deep and -mean_ppm * volume_ml >= LEAST_CALCIUM_PPM_ML
    if not (
        is_dense_calcium or (source.is_large and volume_ml >= LEAST_ML) or source.kind == IMPLANT
    ):
        return None
    body = torch.zeros_like(deep)
    body[source.index] = True
    centre_mm = images.affine[:3] @ np.append(source.voxels.float().mean(0).numpy(), 1)
    return LargeSource(
        volume_ml=round(volume_ml, 1 if volume_ml >= 1 else 2),
        mean_ppm=round(mean_ppm, 3),
        place=whereabouts(body, images.brain),
        centre_mm=tuple(centre_mm.round(1).tolist()),
        caveat=_caveat(source, images, is_deep=is_deep),
        kind=source.kind,
    )


def describe_sources(images: ScanImages) -> tuple[LargeSource, ...]:
    """The map's sources that are worth a row, from the largest down."""
    found = images.strong_sources
    if not (lesions := [source for source in found.sources if source.kind in LESIONS]):
        return ()
    deep = erode(functional.pad(images.valid, [1] * 6), images.voxel_mm, EDGE_MM)[1:-1, 1:-1, 1:-1]
    rest_ppm = float(images.chi_ppm[images.valid & ~found.mask(*LESIONS)].mean())
    return tuple(filter(None, (_described(source, images, deep, rest_ppm) for source in lesions)))


def _sentences(source: LargeSource) -> str:
    kind = "a calcification" if source.kind == CALCIUM else "a bleed"
    size = f"{source.volume_ml:g} mL and {source.mean_ppm:.2f} ppm"
    caveat = f" It cannot be measured: {source.caveat}." if source.caveat else ""
    return f"A source of {size}, such as {kind}, lies in {source.place}.{caveat}"


def _is_normal(source: LargeSource) -> bool:
    return source.kind == CALCIUM and source.volume_ml < NORMAL_CALCIUM_ML


def sources_text(sources: tuple[LargeSource, ...]) -> str:
    """The warning of bleeds and large calcifications; empty if there are none."""
    named = (source for source in sources if source.kind != IMPLANT and not _is_normal(source))
    text = " ".join(map(_sentences, named))
    return text and f"{text} Such a source is left out of the brain's mean."


def implants_text(sources: tuple[LargeSource, ...]) -> str:
    """The warning of implants; empty if there are none."""
    places = dict.fromkeys(source.place for source in sources if source.kind == IMPLANT)
    if not places:
        return ""
    return (
        "An implant, such as a stimulator's lead, or other metal or air, lies in"
        f" {' and in '.join(places)}. The tissue around it is left out of every region, and values"
        " further away may still be wrong. Do not compare them with those from before the implant."
    )


def sources_found(result: MapEvidence) -> Fault | None:
    """No fault of the scan's, but its reader must know."""
    return Fault(text) if (text := sources_text(result.sources)) else None


def implants_found(result: MapEvidence) -> Fault | None:
    """Metal also moves the signal, which no model of its field undoes."""
    return Fault(text) if (text := implants_text(result.sources)) else None


def sources_shade(result: MapEvidence) -> Fault | None:
    """A source that was not taken out of the phase spoils the map far beyond itself."""
    moment = sum(source.volume_ml * abs(source.mean_ppm) for source in result.sources)
    if result.sources_isolated or moment < SHADING_PPM_ML:
        return None
    return Fault(
        "A large bleed or calcification was not taken out of the phase first, so its shadow lies"
        " over the brain and the nuclei read wrong. Use iqsm or xqsm with the shipped weights."
    )


def sources_left_in(result: MapEvidence) -> Fault | None:
    """Without the echoes they cannot be fitted first, and even a small one streaks."""
    if not result.sources:
        return None
    return Fault(
        "The map has bleeds or dense calcifications, which may cast streaks and rings; the largest"
        f" lies in {result.sources[0].place}. Look at the map. Only a reconstruction from the"
        " echoes takes such sources out first."
    )
