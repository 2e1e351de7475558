"""A head that moved, during the scan or between its magnitude and its phase."""

from bids_qsm.checks.evidence import Fault, ScanEvidence
from bids_qsm.physics.phase.motion import GROSS_MOTION_PERCENT, MOTION_PERCENT, mismatch_mm

LARGEST_MISMATCH_MM = 2.5
LEAST_CORE_VOXELS = 2000


def has_moved(scan: ScanEvidence) -> bool:
    """Whether the air shows motion."""
    return (scan.motion_percent or 0) > MOTION_PERCENT


def gross_motion(scan: ScanEvidence) -> Fault | None:
    """Ripples that swamp the map."""
    if (percent := scan.motion_percent or 0) <= GROSS_MOTION_PERCENT:
        return None
    return Fault(
        f"The head moved much during the scan: ripples of {percent:.1f}% of its signal fill the"
        " air. Such motion streaks the whole map, and the nuclei read low. Repeat the scan."
    )


def motion(scan: ScanEvidence) -> Fault | None:
    """Motion whose ripples are large enough to harm the map."""
    if not has_moved(scan):
        return None
    return Fault(
        f"The head moved during the scan, to judge by ripples of {scan.motion_percent:.1f}% in the"
        " air. Motion blurs and streaks the map, and small nuclei read low. Look at it."
    )


def mixed_runs(scan: ScanEvidence) -> Fault | None:
    """A magnitude and a phase that do not show the head in one place."""
    is_large = scan.core.sum() >= LEAST_CORE_VOXELS
    apart_mm = (mismatch_mm(scan.corrections.echoes, scan.brain) if is_large else None) or 0
    if apart_mm <= max(LARGEST_MISMATCH_MM, *scan.echoes.grid.voxel_mm):
        return None
    return Fault(
        f"The magnitude and the phase are not of the same scan: the head lies {apart_mm:.0f} mm"
        " or more apart in them, so the mask and the labels are misplaced. Check that both are of"
        " one run."
    )
