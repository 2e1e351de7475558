"""Faults that the magnitude shows: of its own scaling, and of the mask."""

import math

import numpy as np
import torch

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.volume import Volume
from bids_qsm.checks.evidence import Fault, ScanEvidence, whereabouts
from bids_qsm.checks.pose import has_moved
from bids_qsm.physics.grids.filters import TINY, dilate, smooth_weighted
from bids_qsm.physics.relaxation import saturation_level

LEAST_CORE_VOXELS = 200
# Signal only decays: neither a hundredth of the brain may gain this much, nor its median stray so
# far from an exponential. Fluid decays least, so it shows a small scaling first.
RISE_SIGMA_MM, LARGEST_RISE, LARGEST_DEPARTURE = 3.0, 0.05, 0.07
# Flow or a gradient can bring a small place's signal back, but never above its first echo's. So
# for that, the few millilitres of fluid in narrow ventricles suffice.
FLUID_QUANTILE = 0.998
# Living tissue decays faster than this at any field strength, even a newborn's.
LEAST_R2STAR_PER_S, LEAST_SPAN_S = 3.0, 0.008
DARK_SHARE = 0.4
# Masks by different tools differ by up to this much.
MASK_TOLERANCE_MM = 5.0
LARGEST_EXCESS, LEAST_DARK_EXCESS, LARGEST_DARK = 0.02, 0.2, 0.2


def reversed_echoes(scan: ScanEvidence) -> Fault | None:
    """Echo times in the wrong order fit a line as well as the right ones, and invert the map."""
    coarse, core = scan.coarse, scan.core
    if len(coarse) == 1 or core.sum() < LEAST_CORE_VOXELS:
        return None
    medians = coarse.magnitude[:, core].median(1).values.clamp(min=TINY).cpu().numpy()
    if (np.diff(np.log(medians)) / np.diff(coarse.times_s)).min() < LEAST_R2STAR_PER_S:
        return None
    return Fault(
        "The magnitude grows from each echo to the next, so the echo times seem to be in reverse"
        " order, and the map may be inverted. Check each EchoTime, and that no echo was rescaled."
    )


def scaled_echoes(scan: ScanEvidence) -> Fault | None:
    """Each echo's magnitude on a scale of its own, as when a converter drops the slopes."""
    coarse, core = scan.coarse, scan.core
    if len(coarse) == 1 or core.sum() < LEAST_CORE_VOXELS:
        return None
    blurred = (
        smooth_weighted(m, core, coarse.grid.voxel_mm, RISE_SIGMA_MM) for m in coarse.magnitude
    )
    logs = torch.stack([volume[core] for volume in blurred]).clamp(min=TINY).log().cpu().numpy()
    logs, times_s = logs - logs[0], np.array(coarse.times_s)
    medians = np.median(logs, 1)
    # The last echoes of a long train level off at the noise.
    clear = medians > math.log(0.2)
    rise = np.quantile(logs - np.minimum.accumulate(logs), 0.99, 1)[clear].max()
    rise = max(rise, np.quantile(logs, FLUID_QUANTILE, 1)[clear].max())
    fitted = np.polynomial.Polynomial.fit(times_s[clear], medians[clear], int(clear.sum() > 1))
    departure = np.abs(fitted(times_s) - medians)[clear].max()
    slow = scan.mask.template_guided and -medians[-1] < LEAST_R2STAR_PER_S * np.ptp(times_s)
    slow = slow and np.ptp(times_s) > LEAST_SPAN_S
    # Motion's ripples lift the signal here and there, but leave its median alone.
    if (rise < LARGEST_RISE or has_moved(scan)) and departure < LARGEST_DEPARTURE and not slow:
        return None
    return Fault(
        "The magnitude does not decay with echo time as tissue does, so each echo seems to be"
        " scaled on its own. R2* is withheld; susceptibility is little affected. Convert the scan"
        " again with the scanner's scale factors, and without normalising each image."
    )


def saturated(scan: ScanEvidence) -> Fault | None:
    """A magnitude that was cut off at its top, because the scanner's gain was too high."""
    if (level := saturation_level(scan.echoes, scan.brain)) is None:
        return None
    counts = (scan.echoes.magnitude[:, scan.brain] < level).sum(0)
    share = float((counts < len(scan.echoes)).float().mean())
    text = f"The magnitude is saturated in {share:.0%} of the brain."
    if len(scan.echoes) > 1:
        text += " Those samples were left out of R2*, which is noisier there."
        if (lost := float((counts < 2).float().mean())) > 0.005:
            text += f" In {lost:.0%} too few echoes remain, and it reads too low."
    return Fault(f"{text} Lower the scanner's gain.")


def mask_misfit(scan: ScanEvidence) -> Fault | None:
    """A user's mask that takes in bone or air, well beyond the brain that the image shows."""
    if scan.mask.name != "user-mask":
        return None
    voxel_mm, mask = scan.coarse.grid.voxel_mm, scan.coarse_brain.cpu()
    magnitude = scan.coarse.magnitude[0].cpu()
    dark = magnitude < DARK_SHARE * smooth_weighted(magnitude, mask, voxel_mm, 16.0)
    found, guided = extract_brain(Volume(magnitude, np.diag([*voxel_mm, 1])))
    if guided:
        place = mask & ~dilate(found, voxel_mm, MASK_TOLERANCE_MM)
        # Tissue that our own mask missed is no fault of theirs.
        fits = (place & dark).sum() < LEAST_DARK_EXCESS * place.sum()
        fits |= place.sum() < LARGEST_EXCESS * mask.sum()
    else:
        place = mask & dark
        fits = place.sum() < LARGEST_DARK * mask.sum()
    if fits:
        return None
    return Fault(
        f"The mask from --masks does not fit this head: {float(place.sum() / mask.sum()):.0%} of it"
        f" lies in bone, scalp or air, mostly by {whereabouts(place, mask)}. Check that it is this"
        " scan's and is not flipped or shifted, or leave --masks out.",
        scan.refine(place),
    )
