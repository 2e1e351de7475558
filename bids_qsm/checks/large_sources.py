"""Large bleeds and calcifications in a finished map: what they are, and how far to trust them."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.checks.evidence import Fault, MapEvidence, whereabouts
from bids_qsm.dataset.derivatives.record import LargeSource
from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.phase.reliability import SILENT_FRACTION

# Smaller parts are veins beside a source. Nor does one cast a shadow or move the reference.
LEAST_ML = 0.3
LARGEST_SILENT_SHARE = 0.5
# Much of the field of a source this near the edge cannot be told from the background.
EDGE_MM, LEAST_DEEP_SHARE = 5.0, 0.6
# Volume times susceptibility. Above this, the shadow of a source reaches the far side's nuclei.
SHADING_PPM_ML = 4.0


def _caveat(body: Tensor, images: ScanImages) -> str | None:
    if (magnitude := images.magnitude) is not None:
        silent = magnitude[body] < SILENT_FRACTION * magnitude[images.valid].median()
        if silent.float().mean() > LARGEST_SILENT_SHARE:
            return "it has no signal, so its size and value are inferred from the field around it"
    deep = erode(functional.pad(images.valid, [1] * 6), images.voxel_mm, EDGE_MM)[1:-1, 1:-1, 1:-1]
    if deep[body].float().mean() < LEAST_DEEP_SHARE:
        return "it lies along the map's edge, so it may be larger and stronger than it reads"
    return None


def describe_sources(images: ScanImages) -> tuple[LargeSource, ...]:
    """The map's large sources, from the largest down."""
    if not (bodies := images.strong_bodies).any():
        return ()
    parts = torch.from_numpy(ndimage.label(bodies.numpy())[0])
    volumes_ml = parts[bodies].bincount() * math.prod(images.voxel_mm) / 1000
    rest_ppm, found = images.chi_ppm[images.valid & ~bodies].mean(), []
    for number in volumes_ml.argsort(descending=True)[: int((volumes_ml >= LEAST_ML).sum())]:
        body = parts == number
        centre_mm = images.affine[:3] @ np.append(body.nonzero().float().mean(0).numpy(), 1)
        source = LargeSource(
            volume_ml=round(float(volumes_ml[number]), 1),
            mean_ppm=round(float(images.chi_ppm[body].mean() - rest_ppm), 3),
            place=whereabouts(body, images.brain),
            centre_mm=tuple(centre_mm.round(1).tolist()),
            caveat=_caveat(body, images),
        )
        found.append(source)
    return tuple(found)


def _sentences(source: LargeSource) -> str:
    kind = "a bleed" if source.mean_ppm > 0 else "a calcification"
    size = f"{source.volume_ml:g} mL and {source.mean_ppm:.2f} ppm"
    caveat = f" It cannot be measured: {source.caveat}." if source.caveat else ""
    return f"A source of {size}, such as {kind}, lies in {source.place}.{caveat}"


def sources_text(sources: tuple[LargeSource, ...]) -> str:
    """The warning; empty if there is no source."""
    text = " ".join(map(_sentences, sources))
    return text and f"{text} Such a source is left out of the brain's mean."


def sources_found(result: MapEvidence) -> Fault | None:
    """No fault of the scan's, but its reader must know."""
    return Fault(sources_text(result.sources)) if result.sources else None


def sources_shade(result: MapEvidence) -> Fault | None:
    """A source that was not taken out of the phase spoils the map far beyond itself."""
    moment = sum(source.volume_ml * abs(source.mean_ppm) for source in result.sources)
    if result.sources_isolated or moment < SHADING_PPM_ML:
        return None
    return Fault(
        "A large bleed or calcification was not taken out of the phase first, so its shadow lies"
        " over the brain and the nuclei read wrong. Use iqsm or xqsm with the shipped weights."
    )
