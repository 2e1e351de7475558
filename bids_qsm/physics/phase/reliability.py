"""The mask of reliable phase: where in the brain the phase can be trusted."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.physics.grids.filters import (
    TINY,
    dilate,
    erode,
    fill_holes,
    interior,
    largest_component,
    masked_median,
    smooth,
    smooth_weighted,
)
from bids_qsm.physics.grids.geometry import decimate, interpolate_decimated, strides_for
from bids_qsm.physics.grids.integration import ends
from bids_qsm.physics.phase.echoes import Echoes, wrap

DARK_FRACTION = 0.35
# A larger step in phase is dephasing. Over a long echo time a vessel steps by more, and noise
# alone by more still.
STEP_LIMITS_RAD = (1.1, 2.0)
# A steady step of half a turn moves an echo out of k-space, and bends the phase for some slices
# around. Above a sinus in thick slices, that would act as a source and shade the striatum.
STEADY_STEP_LIMIT_RAD, STEADY_SIGMA_MM, THICK_SLICE_RATIO = 1.8, 2.0, 1.5
# Bone bends the field far more than blood does. So a dark voxel that still has some signal, and
# whose field steps by less than this to its neighbours, is a vessel and stays.
VESSEL_STEP_PPM = 0.15
SIGNAL_VOID_FRACTION = 0.08
# The outermost voxels share their signal with bone and air, unless they are as bright as the
# tissue within over a stretch of the surface: there the mask ends in tissue.
RIM_MM = 1.5
INTACT_RIM_FRACTION = 0.85
RIM_STRETCH_MM = 4.0
# Nor does a single voxel, if it is this bright and its field steps by less than this.
CLEAN_FRACTION, CLEAN_STEP_PPM = 0.75, 0.14
# A cavity whose mouth is narrower than twice this is a lesion, not the brain's edge.
CAVITY_RADIUS_MM = 7.0
# Poor voxels this near the surface are bone, and one sliver of it spoils the field for centimetres.
SKULL_DEPTH_MM = 4.5
# Between these distances from a clot, the phase steps by more than this many times what is usual.
SHELL_MM, SMOOTH_PHASE_FACTOR, LEAST_HOLLOW_ML = (2.0, 5.0), 1.5, 2.0
LARGEST_BLANK_SHARE = 0.5


def _phase_step_rad(echoes: Echoes, brain: Tensor) -> Tensor:
    """Local mean of the largest step to a neighbour, in the phase that will be unwrapped."""
    phase = echoes.phase_rad[0] if len(echoes) == 1 else echoes.phase_rad[1] - echoes.phase_rad[0]
    largest = torch.zeros_like(phase)
    for axis in range(3):
        step = wrap(phase.diff(dim=axis)).abs_()
        for start in (0, 1):
            side = largest.narrow(axis, start, step.shape[axis])
            side.copy_(side.maximum(step))
    return smooth_weighted(largest, interior(brain), (1, 1, 1), 0.8)


def _dephased_across_slices(echoes: Echoes, brain: Tensor) -> Tensor:
    """Where the second echo steps steadily from one thick slice to the next; vessels cancel out.

    The difference of two echoes cannot show this: it falls again once the later one's step is at
    its limit. A ramp over the whole image is the reconstruction's, and does not count.
    """
    phase, voxel_mm = echoes.phase_rad[:2][-1], echoes.grid.voxel_mm
    if max(voxel_mm) < THICK_SLICE_RATIO * min(voxel_mm):
        return torch.zeros_like(brain)
    axis, steps = voxel_mm.index(max(voxel_mm)), torch.zeros_like(phase, dtype=torch.complex64)
    for side, inside in zip(ends(steps, axis), ends(brain, axis), strict=True):
        side.add_(torch.polar(inside.float(), phase.diff(dim=axis)))
    mean = smooth(steps, voxel_mm, STEADY_SIGMA_MM) * steps.sum().conj()
    return mean.angle().abs_() > STEADY_STEP_LIMIT_RAD


def _without_rim(
    body: Tensor, brain: Tensor, brightness: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor:
    outermost = brain & ~interior(brain)
    rim_brightness = smooth_weighted(brightness, outermost, voxel_mm, RIM_STRETCH_MM)
    harmless = ~brain & (rim_brightness > INTACT_RIM_FRACTION)
    return erode(body | harmless, voxel_mm, RIM_MM) & body


def _hollow(
    poor: Tensor, brightness: Tensor, step_rad: Tensor, good: Tensor, voxel_mm: tuple[float, ...]
) -> Tensor:
    """Spaces without signal that bend no field around them, as oil in a specimen's ventricles."""
    void, least_voxels = (
        poor & (brightness < SIGNAL_VOID_FRACTION),
        1000 * LEAST_HOLLOW_ML / math.prod(voxel_mm),
    )
    if void.sum() < least_voxels:
        return torch.zeros_like(void)
    # The steps are blurred over a voxel, and beside the space they are its noise.
    start_mm = max(SHELL_MM[0], 2 * min(voxel_mm))
    near, far = (dilate(void, voxel_mm, start_mm + mm - SHELL_MM[0]) for mm in SHELL_MM)
    parts, count = ndimage.label(far.cpu().numpy())
    shells = parts * (far & ~near & good).cpu().numpy()
    steps_rad = ndimage.median(step_rad.cpu().numpy(), shells, range(count + 1))
    is_smooth = np.asarray(steps_rad) < SMOOTH_PHASE_FACTOR * float(masked_median(step_rad, good))
    # A void without good voxels around it cannot be judged, and may be a bleed.
    is_smooth &= np.bincount(shells.ravel(), minlength=count + 1) > 0
    hollow = (
        torch.from_numpy(is_smooth[parts]).to(void.device) & near & (brightness < CLEAN_FRACTION)
    )
    return hollow if (hollow & void).sum() >= least_voxels else torch.zeros_like(void)


def without_phase(echoes: Echoes, brain: Tensor) -> Tensor:
    """Find where other software has set the phase of every echo to zero, outside its own mask.

    Args:
        echoes: With their phase as it was read.
        brain: (x, y, z) mask.

    Returns:
        (x, y, z) mask, without scattered zeros. Empty if it would cover half of the brain or more.
    """
    blank = echoes.phase_rad[0] == 0
    if not interior(blank).any():
        return torch.zeros_like(blank)
    blank &= (echoes.phase_rad[1:] == 0).all(0)
    blank &= dilate(interior(blank), (1, 1, 1), 2.0)
    return blank if blank[brain].float().mean() < LARGEST_BLANK_SHARE else torch.zeros_like(blank)


def reliable_mask(echoes: Echoes, brain: Tensor) -> Tensor:
    """Refine a brain mask by thresholds on the relative magnitude and on the phase's gradient.

    The brain loses its rim, and the parts of its surface that are dark or dephased. Enclosed parts
    stay in, however poor their phase, so that a bleed is never cut out. Only hollow spaces and the
    brain mask's own holes do not.

    Args:
        echoes: The first magnitude and the first two phases are read.
        brain: (x, y, z) mask.

    Returns:
        (x, y, z) mask, one connected component within `brain`.
    """
    voxel_mm = echoes.grid.voxel_mm
    first = echoes.magnitude[0]
    strides = strides_for(voxel_mm, 4.0)
    coarse_mm = [n * mm for n, mm in zip(strides, voxel_mm, strict=True)]
    typical = smooth_weighted(decimate(first, strides), decimate(brain, strides), coarse_mm, 12.0)
    brightness = first / interpolate_decimated(typical, strides, first.shape).clamp_(min=TINY)
    step_rad, gains = _phase_step_rad(echoes, brain), [0, *echoes.rad_per_ppm[:2]]
    vessel_rad = VESSEL_STEP_PPM * (gains[-1] - gains[-2])
    vessel = (brightness > SIGNAL_VOID_FRACTION) & (step_rad < vessel_rad)
    in_phase = step_rad < min(max(vessel_rad, STEP_LIMITS_RAD[0]), STEP_LIMITS_RAD[1])
    in_phase &= ~_dephased_across_slices(echoes, brain)
    good = brain & ((brightness > DARK_FRACTION) | vessel) & in_phase
    grown = fill_holes(dilate(good, voxel_mm, CAVITY_RADIUS_MM))
    # Depth counts from the tissue's own surface, as a brain mask may span a ridge of the skull.
    lesions = erode(erode(grown, voxel_mm, CAVITY_RADIUS_MM) & brain, voxel_mm, SKULL_DEPTH_MM)
    clean = (brightness > CLEAN_FRACTION) & (step_rad < CLEAN_STEP_PPM * (gains[-1] - gains[-2]))
    body = fill_holes(good | lesions)
    kept = _without_rim(body, brain, brightness, voxel_mm) | (body & clean)
    hollow = _hollow(body & ~good, brightness, step_rad, good, voxel_mm)
    return largest_component(fill_holes(kept) & brain & ~hollow)
