"""Protocols that give a poorer map, though nothing is wrong with them."""

from bids_qsm.checks.evidence import Fault, MapEvidence

THIN_SLAB_MM = 48.0
COARSE_VOXEL_MM = 2.5
LOW_SNR = 10.0
LARGE_TILT_DEG = 35.0


def one_echo(result: MapEvidence) -> Fault | None:
    """The offset at TE = 0 stays in the field."""
    if not result.has_one_echo:
        return None
    return Fault(
        "One echo cannot separate the coil's phase from the field, so slow variations were filtered"
        " out; large structures read low."
    )


def unguided_mask(result: MapEvidence) -> Fault | None:
    """The template found no head to guide our mask by."""
    if result.mask.template_guided is not False:
        return None
    return Fault(
        "The scan does not look like a head, so the mask is simply its largest body of tissue. Look"
        " at it."
    )


def low_snr(result: MapEvidence) -> Fault | None:
    """The map is smoothed to match."""
    snr = result.quality.snr
    return (
        Fault(f"The first echo's SNR is only {snr:.0f}.")
        if snr is not None and snr < LOW_SNR
        else None
    )


def large_tilt(result: MapEvidence) -> Fault | None:
    """The physics holds at any tilt, but the networks have not seen it."""
    if (tilt_deg := result.quality.tilt_deg) <= LARGE_TILT_DEG:
        return None
    return Fault(
        f"The slices are tilted by {tilt_deg:.0f}°, more than the networks were trained on."
    )


def coarse_voxels(result: MapEvidence) -> Fault | None:
    """Voxels so large that small nuclei share them with their neighbours."""
    if max(result.voxel_mm) <= COARSE_VOXEL_MM:
        return None
    sides = " × ".join(f"{mm:.2g}" for mm in result.voxel_mm)
    return Fault(f"Voxels of {sides} mm are too coarse for the small nuclei, which read low.")


def slab_fault(thickness_mm: float | None) -> Fault | None:
    """Below 48 mm, deep grey matter is underestimated (Zhu et al. 2022)."""
    if thickness_mm is None or thickness_mm >= THIN_SLAB_MM - 0.05:
        return None
    return Fault(
        f"The slab is {thickness_mm:.0f} mm thick. Below {THIN_SLAB_MM:.0f} mm, susceptibility is"
        " unreliable, and often underestimated."
    )


def thin_slab(result: MapEvidence) -> Fault | None:
    """Too little of each source's field is in view."""
    return slab_fault(result.quality.slab_thickness_mm)
