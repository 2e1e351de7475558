"""Signs that a map is wrong, whatever the cause. They speak only if no cause was found."""

from bids_qsm.checks.evidence import Fault, MapEvidence, whereabouts

POOR_FIT_RAD = 0.3
LOW_COVERAGE = 0.7
DEEP_LOSS_ML = 1.0
LARGEST_UNEXPLAINED = 0.8
# The typical contrast of brains' maps, from newborn to old: blurred by 2 mm, and by 10 mm.
CONTRAST_PPM, LARGEST_SLOW_PPM = (0.002, 0.04), 0.025
# Anatomy alone gives up to 2 ppb, and a brain's own contrast is about 15.
STRIPES_PPM, GROSS_STRIPES_PPM = 0.004, 0.01


def _striped(result: MapEvidence, limit_ppm: float, outcome: str) -> Fault | None:
    if (stripes_ppm := result.quality.stripes_ppm or 0) <= limit_ppm:
        return None
    return Fault(
        f"The map has stripes of {1000 * stripes_ppm:.0f} ppb from slice to slice, as breathing or"
        f" motion leaves in a 2D scan. {outcome} Use a 3D acquisition."
    )


def stripes(result: MapEvidence) -> Fault | None:
    """Stripes that show, but average out over a nucleus."""
    return _striped(result, STRIPES_PPM, "They add to the error of thin regions.")


def gross_stripes(result: MapEvidence) -> Fault | None:
    """Stripes that rival the tissue's contrast."""
    return _striped(result, GROSS_STRIPES_PPM, "They are nearly as strong as the anatomy.")


def poor_echo_fit(result: MapEvidence) -> Fault | None:
    """Disagreement from voxel to voxel, which no smooth error explains."""
    if (result.quality.echo_fit_residual_rad or 0) <= POOR_FIT_RAD:
        return None
    return Fault(
        "Phase does not grow in step with EchoTime. Check the echo times, the coil combination and"
        " for motion; the map may be wrong."
    )


def unexplained_field(result: MapEvidence) -> Fault | None:
    """No susceptibility gives this field."""
    if (share := result.quality.unexplained_share or 0) <= LARGEST_UNEXPLAINED:
        return None
    return Fault(
        f"The map leaves {share:.0%} of the field unexplained. Look at that figure in the report,"
        " and check for motion, the header's orientation, and what was done to the phase."
    )


def unlike_a_brain(result: MapEvidence) -> Fault | None:
    """Medians, which no lesion moves, far from those of any brain."""
    contrast_ppm, slow_ppm = result.quality.contrast_ppm, result.slow_ppm
    if contrast_ppm is None or slow_ppm is None:
        return None
    if CONTRAST_PPM[0] < contrast_ppm < CONTRAST_PPM[1] and slow_ppm < LARGEST_SLOW_PPM:
        return None
    return Fault(
        f"The map does not look like a brain's: its typical contrast is {1000 * contrast_ppm:.1f}"
        f" ppb, and {1000 * slow_ppm:.1f} ppb over centimetres, where brains have about 15 and 7."
        " Look at it, and check EchoTime, the field strength and the phase's scale."
    )


def too_faint_text(contrast_ppm: float) -> str:
    """Of another tool's map, whose noise and slow errors may be of any size."""
    if contrast_ppm > CONTRAST_PPM[0]:
        return ""
    return (
        f"The map's typical contrast is only {1000 * contrast_ppm:.1f} ppb, where brains have about"
        " 15. If it is in cgs units, multiply it by 4π."
    )


def low_coverage(result: MapEvidence) -> Fault | None:
    """Much of the surface had no usable phase."""
    if (coverage := result.quality.coverage) >= LOW_COVERAGE:
        return None
    return Fault(f"The map covers only {coverage:.0%} of the brain mask.")


def deep_loss(result: MapEvidence) -> Fault | None:
    """Tissue was lost deeper than an ordinary sinus reaches."""
    if (lost_ml := result.quality.deep_loss_ml or 0) <= DEEP_LOSS_ML:
        return None
    return Fault(
        f"{lost_ml:.0f} mL of deep tissue in {whereabouts(result.lost, result.brain)} had"
        " no usable phase and is not in the map. Look for a lesion, an implant or a sinus there.",
        result.lost,
    )
