"""The main field's direction: the user's, the header's or the sidecar's, held against the data."""

from dataclasses import dataclass

from bids_qsm.checks.catalogue import Finding
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.dataset.scans.orientation import Direction
from bids_qsm.physics.cone import Spectrum, angle_deg

# The cone gives the direction to a degree or two, and a smaller error changes the map little.
NOTICEABLE_DEG, GROSS_DEG = 6.0, 10.0
# Real brains agree with their cone by about 0.75, and phantoms by 0.95.
CLEAR_AGREEMENT, LEAST_AGREEMENT, LEAST_GAIN = 0.65, 0.45, 0.05
NAME = "field-direction"
_REMEDY = "Convert the DICOMs again, and do not reorient them; or give --b0-direction."


@dataclass(frozen=True)
class StatedDirection:
    """In the grid's axes: what the user gave, and what the sidecar's slice orientation implies."""

    by_user: Direction | None = None
    by_sidecar: Direction | None = None


@dataclass(frozen=True)
class Settled:
    """The direction to use. If it is not the header's, `steps` say whose it is."""

    direction: Direction
    steps: list[Step]
    findings: list[Finding]


def _shown_instead(direction: Direction, spectrum: Spectrum | None) -> bool:
    """Whether the data have a cone, and it lies elsewhere."""
    if spectrum is None or angle_deg(spectrum.best, direction) < NOTICEABLE_DEG:
        return False
    best = spectrum.agreement_with(spectrum.best)
    return best > max(LEAST_AGREEMENT, spectrum.agreement_with(direction) + LEAST_GAIN)


def _corrected(header: Direction, direction: Direction, source: str, evidence: str) -> Settled:
    off_deg = round(angle_deg(header, direction), 1)
    text = (
        f"The header's orientation puts the main field's direction {off_deg:.0f}° off, as after"
        f" reorienting. The direction was taken from {evidence}."
    )
    return Settled(direction, [Step(NAME, source=source, angle_deg=off_deg)], [Finding(NAME, text)])


def _doubted(direction: Direction, steps: list[Step], cause: str) -> Settled:
    text = f"The main field's direction is in doubt: {cause}. The nuclei may read far too low."
    return Settled(direction, steps, [Finding(NAME, f"{text} {_REMEDY}", serious=True)])


def settle_direction(
    header: Direction, stated: StatedDirection, spectrum: Spectrum | None
) -> Settled:
    """The user's word holds. Otherwise the data decide where they are clear."""
    if given := stated.by_user:
        steps = [Step(NAME, source="user", angle_deg=round(angle_deg(header, given), 1))]
        if spectrum and _shown_instead(given, spectrum):
            off_deg = angle_deg(spectrum.best, given)
            return _doubted(given, steps, f"the data show it {off_deg:.0f}° from the one you gave")
        return Settled(given, steps, [])
    is_clear = spectrum is not None and spectrum.agreement_with(spectrum.best) > CLEAR_AGREEMENT
    sidecar = stated.by_sidecar or header
    off_deg = angle_deg(header, sidecar)
    if spectrum and _shown_instead(header, spectrum):
        if not _shown_instead(sidecar, spectrum):
            return _corrected(header, sidecar, "sidecar", "the sidecar, which the data bear out")
        if is_clear:
            return _corrected(header, spectrum.best, "data", "the data, whose cone is clear")
        off_deg = angle_deg(header, spectrum.best)
        return _doubted(header, [], f"the data suggest a tilt of {off_deg:.0f}° from the header's")
    # Where the data bear the header out, the images were resliced and the sidecar is stale.
    if off_deg > GROSS_DEG and not is_clear:
        return _doubted(
            header, [], f"the header's orientation and the sidecar's differ by {off_deg:.0f}°"
        )
    return Settled(header, [], [])
