"""Putting a visit's images together into scans: phase with magnitude, or real with imaginary."""

import contextlib
from dataclasses import dataclass

import numpy as np

from bids_qsm.conversion.agents import agent_of
from bids_qsm.conversion.series import UNREADABLE, Image, Series
from bids_qsm.conversion.trains import Notes, Train, find_trains
from bids_qsm.dataset.scans.preparation import has_magnetisation_transfer
from bids_qsm.dataset.scans.sidecars import vendor_phase_sign

PARTNERS = {"phase": "mag", "real": "imag"}
PART_NAMES = {"mag": "magnitude", "phase": "phase", "real": "real part", "imag": "imaginary part"}
# GE numbers a series' unfiltered original 20000 or 40000 higher.
GE_ORIGINAL_STEP = 20000
# A field map's two echoes are about one cycle of fat against water apart.
FIELD_MAP_SPACING_S = 0.005
UNPAIRED = "without a matching"


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The train that carries the phase, and its partner; after a contrast `agent`, if any."""

    lead: Train
    partner: Train
    agent: str | None = None

    @property
    def coil(self) -> str | None:
        """Its label, if these are a single coil's images."""
        return self.lead.first.coil

    @property
    def images(self) -> list[tuple[int, str, Image]]:
        """Echo number, part and image."""
        return [
            (number, train.part, train.echoes[time_s])
            for number, time_s in enumerate(sorted(self.lead.echoes), 1)
            for train in (self.lead, self.partner)
        ]

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """A voxel's three sides, in mm."""
        return tuple(np.linalg.norm(self.lead.first.affine[:3, :3], axis=0).round(2).tolist())

    @property
    def protocol(self) -> tuple:
        """Repeats agree in this, and other protocols do not."""
        first = self.lead.first
        times_ms = tuple(round(1000 * time_s, 1) for time_s in sorted(self.lead.echoes))
        return times_ms, self.voxel_mm, first.shape, *self.settings

    @property
    def settings(self) -> tuple[str, ...]:
        """Those that most often tell two protocols apart, each as a part of a label."""
        first = self.lead.first
        return (
            f"fa{first.number('FlipAngle') or 0:g}",
            "mt" if has_magnetisation_transfer(first.metadata) else "",
            f"tr{1000 * (first.number('RepetitionTime') or 0):g}",
            f"te{1000 * max(self.lead.echoes):.1f}",
            f"slice{max(self.voxel_mm):g}",
        )


def _acquired_together(lead: Train, train: Train, trains: list[Train], visit: list[Series]) -> bool:
    """Without times, go by Siemens' numbering: magnitude first, and no other scan between."""
    if train.series is lead.series:
        return True
    if (together := train.same_time(lead)) is not None:
        return together
    low, high = sorted((train.series.order, lead.series.order))
    others = [s for s in visit if s.failed] + [t.series for t in trains if t.kind == lead.kind]
    in_order = lead.part != "phase" or lead.series.order == high
    return in_order and not any(low < other.order < high for other in others)


def _partners(
    lead: Train, free: list[Train], trains: list[Train], visit: list[Series]
) -> list[Train]:
    """Of the same series first, and then the least retouched and nearest."""

    def fits(train: Train) -> bool:
        return (
            train.part == PARTNERS[lead.part]
            and train.stack == lead.stack
            and set(lead.echoes) <= set(train.echoes)
            and train.first.same_grid(lead.first)
            and train.same_sequence(lead)
            and _acquired_together(lead, train, trains, visit)
        )

    def cost(train: Train) -> tuple[bool, bool, int, float]:
        gap, is_apart = abs(lead.series.order - train.series.order), train.series is not lead.series
        return is_apart, train.is_original != lead.is_original, len(train.retouches), gap

    return sorted(filter(fits, free), key=cost)


def _same_distortion(one: Train, other: Train) -> bool:
    """A corrected image has the same grid, but its tissue has moved."""
    words = {train.first.distortion_correction for train in (one, other)}
    flags = {train.first.metadata.get("NonlinearGradientCorrection") for train in (one, other)}
    return len(words - {None}) < 2 and len(flags - {None}) < 2


def _lead_order(train: Train) -> tuple[int, bool, bool, int, float]:
    """Most echoes first. GE's own phase is less trustworthy than its real and imaginary parts."""
    preferred = "real" if vendor_phase_sign(train.first.metadata) < 0 else "phase"
    rank = train.part != preferred, not train.is_original, len(train.retouches)
    return -len(train.echoes), *rank, train.series.order


def _same_values(one: Image, other: Image) -> bool:
    with contextlib.suppress(*UNREADABLE):
        return one.shape == other.shape and np.array_equal(one.stored(), other.stored())
    return False


def _is_twin(lead: Train, known: list[Train]) -> bool:
    """Whether it is another form of the acquisition whose forms are `known`, and no repeat."""
    if lead.stack != (first := known[0]).stack:
        return False
    # One series may have been exported in both the classic and the enhanced form.
    uids = {train.first.text("SeriesInstanceUID") for train in (lead, first)}
    same_series = lead.series is first.series or (
        len(uids) == 1 and all(uids) and lead.series.number == first.series.number
    )
    if same_series or _same_values(lead.first, first.first):
        return True
    gap = lead.series.order - first.series.order
    renumbered = bool(gap) and gap % GE_ORIGINAL_STEP == 0
    is_new_kind = all(lead.kind != train.kind for train in known)
    alike = lead.same_sequence(first) and set(lead.echoes) <= set(first.echoes)
    return alike and (renumbered or (is_new_kind and lead.same_time(first) is not False))


def _is_phase_difference(lead: Train, partner: Train) -> bool:
    times_s = sorted(partner.echoes)
    two_close = len(times_s) == 2 and times_s[1] - times_s[0] < FIELD_MAP_SPACING_S
    return lead.part == "phase" and len(lead.echoes) == 1 and two_close


def _why_unpaired(lead: Train, candidates: list[Train]) -> str:
    lack = f"{PART_NAMES[lead.part]} {UNPAIRED} {PART_NAMES[PARTNERS[lead.part]]}"
    return f"{lack}, as they differ in distortion correction" if candidates else lack


def _why_coil_is_passed_over(own: Acquisition, found: list[Acquisition]) -> str | None:
    """Single coils are kept only where they are all that there is, and can be combined."""
    if own.coil is None:
        return None
    together = {
        other.coil
        for other in found
        if other.lead.same_sequence(own.lead)
        and other.lead.echoes.keys() >= own.lead.echoes.keys()
        and other.lead.first.measurement == own.lead.first.measurement
        and other.lead.same_time(own.lead) is not False
    }
    reasons = {
        "single coils, whose combined images are used": None in together,
        "a lone single coil, which sees only a part of the head": len(together) < 2,
        "single coils of one echo, which cannot be combined": len(own.lead.echoes) < 2,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def find_acquisitions(
    visit: list[Series], agent: str | None = None
) -> tuple[list[Acquisition], Notes]:
    """The scans in the order of their series, and for each series why images were left out.

    `agent` was given before the visit began.
    """
    notes: Notes = {series: [] for series in visit}
    free = list(trains := find_trains(visit, notes))
    found: dict[Acquisition, list[Train]] = {}
    unpaired: dict[Train, str] = {}

    def note(train: Train, text: str) -> None:
        for series in train.members:
            notes[series].append(text)

    def noted_as_twin(lead: Train) -> bool:
        forms = next((known for known in found.values() if _is_twin(lead, known)), [])
        if forms and forms[0].series is not lead.series:
            note(lead, f"the same acquisition as series {forms[0].series.number}")
        if forms:
            forms.append(lead)
        return bool(forms)

    for lead in sorted((train for train in trains if train.part in PARTNERS), key=_lead_order):
        free.remove(lead)
        if noted_as_twin(lead):
            continue
        candidates = _partners(lead, free, trains, visit)
        if not (partner := next((t for t in candidates if _same_distortion(lead, t)), None)):
            unpaired[lead] = _why_unpaired(lead, candidates)
        elif _is_phase_difference(lead, partner):
            note(lead, "a phase difference")
        else:
            free.remove(partner)
            found[Acquisition(lead, partner, agent_of(lead.series, visit) or agent)] = [lead]
            if spare := len(partner.echoes) - len(lead.echoes):
                note(partner, f"{spare} of its echoes have no phase")
    for lead in (lead for lead in unpaired if not noted_as_twin(lead)):
        note(lead, unpaired[lead])
    used = {series for a in found for series in (*a.lead.members, *a.partner.members)}
    for train in (t for t in free if t.series not in used and not notes[t.series]):
        note(train, f"{PART_NAMES[train.part]} with no usable phase of its own")
    kept = []
    for acquisition in found:
        if reason := _why_coil_is_passed_over(acquisition, list(found)):
            note(acquisition.lead, reason)
            note(acquisition.partner, reason)
        else:
            kept.append(acquisition)
    kept.sort(key=lambda one: (one.lead.series.order, one.lead.first.measurement, one.coil or ""))
    return kept, notes
