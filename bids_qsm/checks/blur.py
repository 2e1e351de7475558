"""Blur and distortion, which leave no ripples and no streaks."""

import math

from bids_qsm.checks.evidence import Fault, ScanEvidence
from bids_qsm.checks.pose import has_moved
from bids_qsm.dataset.scans.sidecars import is_echo_planar, readout_time_s
from bids_qsm.physics.grids.filters import masked_median, masked_quantile
from bids_qsm.physics.grids.integration import unwrap_least_squares

# Just below what 7/8 of k-space along one axis leaves.
LEAST_SHARPNESS = 0.86
# The last hundredth of a brain lies on bone and air, and is left out of the map.
DISTORTION_QUANTILE = 0.99
_AXES = ("left to right", "front to back", "head to foot")


def blurred(scan: ScanEvidence) -> Fault | None:
    """Partial Fourier that was filled with zeros, or a head that moved slowly."""
    sharpness, causes = scan.sharpness, []
    if math.prod(sharpness.acquired_shares) < LEAST_SHARPNESS:
        shares = zip(_AXES, sharpness.acquired_shares, strict=True)
        partial = [f"{share:.0%} from {axis}" for axis, share in shares if share < 1]
        causes.append(
            f"One side of k-space is empty, as after zero-filled partial Fourier: it holds"
            f" {' and '.join(partial)}. Acquire all of it."
        )
    if sharpness.drift_mm and not has_moved(scan):
        causes.append(
            f"The head seems to have moved slowly by about {sharpness.drift_mm:.0f} mm, as when it"
            " sinks into a cushion. Such motion leaves no ripples."
        )
    text = f"The scan is blurred, to a sharpness of {sharpness.peak:.2f}, so small nuclei read low."
    return Fault(" ".join([text, *causes])) if causes else None


def _largest_offset_hz(scan: ScanEvidence) -> float:
    """From the brain's median, which the scanner tunes to. One echo has its coil's phase in it."""
    coarse, brain = scan.coarse, scan.coarse_brain
    phase_rad, time_s = coarse.phase_rad[0], coarse.times_s[0]
    if len(coarse) > 1:
        phase_rad, time_s = coarse.phase_rad[1] - phase_rad, coarse.times_s[1] - time_s
    hertz = unwrap_least_squares(phase_rad, brain) / (2 * math.pi * time_s)
    offsets_hz = (hertz - masked_median(hertz, brain)).abs_()
    return float(masked_quantile(offsets_hz, brain, DISTORTION_QUANTILE))


def distorted(scan: ScanEvidence) -> Fault | None:
    """An echo-planar readout moves each voxel by its frequency times the readout's duration."""
    if not is_echo_planar(scan.metadata):
        return None
    if (readout_s := readout_time_s(scan.metadata)) is None:
        return Fault(
            "This is an echo-planar scan, whose distortion cannot be judged. Add TotalReadoutTime"
            " to its sidecar."
        )
    if (voxels := _largest_offset_hz(scan) * readout_s) <= 1:
        return None
    return Fault(
        f"The echo-planar readout distorts the brain by up to {voxels:.1f} voxels, most of all"
        " above the sinuses and the ears. There the labels and the map are displaced."
    )
