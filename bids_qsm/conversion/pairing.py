"""Putting a visit's images together into scans: phase with magnitude, or real with imaginary."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bids_qsm.conversion.series import Image, Series
from bids_qsm.conversion.sorting import why_passed_over
from bids_qsm.dataset.scans.sidecars import vendor_phase_sign

PARTNERS = {"phase": "mag", "real": "imag"}
PART_NAMES = {"mag": "magnitude", "phase": "phase", "real": "real part", "imag": "imaginary part"}
# Series that were made from one acquisition carry its time, give or take a few repetitions.
SAME_ACQUISITION_S = 5.0
# GE numbers a series' unfiltered original 20000 or 40000 higher.
GE_ORIGINAL_STEP = 20000
# A field map's two echoes are about one cycle of fat against water apart.
FIELD_MAP_SPACING_S = 0.005
_RETOUCHED = {"DERIVED", "NORM", "FIL", "DIS2D", "DIS3D"}


@dataclass(frozen=True, eq=False)
class Train:
    """One part's images in one series, by echo time."""

    series: Series
    part: str
    echoes: dict[float, Image]

    @property
    def first(self) -> Image:
        """The earliest echo."""
        return self.echoes[min(self.echoes)]

    def seconds_from(self, other: "Train") -> float | None:
        """How far apart the two were acquired, where the headers say."""
        own, theirs = self.first.clock_s, other.first.clock_s
        return None if own is None or theirs is None else abs(own - theirs)

    def same_sequence(self, other: "Train") -> bool:
        """Whether they could come from one acquisition."""
        keys = ("ProtocolName", "RepetitionTime", "FlipAngle")
        return self.first.text(*keys) == other.first.text(*keys)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The train that carries the phase, and its partner."""

    lead: Train
    partner: Train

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
        """Voxel size."""
        return tuple(np.linalg.norm(self.lead.first.affine[:3, :3], axis=0).round(2).tolist())

    @property
    def protocol(self) -> tuple:
        """Repeats agree in this, and other protocols do not."""
        first = self.lead.first
        times_ms = tuple(round(1000 * time_s, 1) for time_s in sorted(self.lead.echoes))
        return times_ms, self.voxel_mm, first.shape, first.text("RepetitionTime", "FlipAngle")


def _trains(series: Series, visit: list[Series], notes: list[str]) -> list[Train]:
    by_part: dict[str, dict[float, Image]] = defaultdict(dict)
    for image in series.images:
        if reason := why_passed_over(image, series, visit):
            notes.append(reason)
        else:
            by_part[image.part][image.echo_time_s or 0] = image
    trains = [Train(series, part, echoes) for part, echoes in by_part.items()]
    if any(not image.same_grid(t.first) for t in trains for image in t.echoes.values()):
        notes.append("its echoes differ in size, so some of its files are missing")
        series.failed = True
        return []
    return trains


def _acquired_together(lead: Train, train: Train, visit: list[Series]) -> bool:
    """Without times, go by Siemens' numbering: magnitude first, and no failed series between."""
    if train.series is lead.series:
        return True
    if (seconds := train.seconds_from(lead)) is not None:
        return seconds < SAME_ACQUISITION_S
    low, high = sorted((train.series.order, lead.series.order))
    in_order = lead.part != "phase" or lead.series.order == high
    return in_order and not any(other.failed and low < other.order < high for other in visit)


def _partner(lead: Train, free: list[Train], visit: list[Series]) -> Train | None:
    """Of the same series, or else the least retouched and nearest one."""

    def fits(train: Train) -> bool:
        return (
            train.part == PARTNERS[lead.part]
            and set(lead.echoes) <= set(train.echoes)
            and train.first.same_grid(lead.first)
            and train.same_sequence(lead)
            and _acquired_together(lead, train, visit)
        )

    def cost(train: Train) -> tuple[bool, int, float]:
        gap = abs(lead.series.order - train.series.order)
        return train.series is not lead.series, len(train.first.types & _RETOUCHED), gap

    return min(filter(fits, free), key=cost, default=None)


def _lead_order(train: Train) -> tuple[int, bool, bool, int, float]:
    """Most echoes first. GE's own phase is less trustworthy than its real and imaginary parts."""
    preferred = "real" if vendor_phase_sign(train.first.metadata) < 0 else "phase"
    original = train.series.description.startswith("ORIG")
    retouched = len(train.first.types & _RETOUCHED)
    return -len(train.echoes), train.part != preferred, not original, retouched, train.series.order


def _same_acquisition(lead: Train, other: Train) -> bool:
    seconds, gap = lead.seconds_from(other), lead.series.order - other.series.order
    renumbered = bool(gap) and gap % GE_ORIGINAL_STEP == 0
    together = renumbered or (seconds is not None and seconds < SAME_ACQUISITION_S)
    alike = lead.same_sequence(other) and set(lead.echoes) <= set(other.echoes)
    # One series may have been exported in both the classic and the enhanced form.
    uids = {train.first.text("SeriesInstanceUID") for train in (lead, other)}
    return lead.series is other.series or (together and alike) or (len(uids) == 1 and all(uids))


def _is_phase_difference(lead: Train, partner: Train) -> bool:
    times_s = sorted(partner.echoes)
    two_close = len(times_s) == 2 and times_s[1] - times_s[0] < FIELD_MAP_SPACING_S
    return lead.part == "phase" and len(lead.echoes) == 1 and two_close


def find_acquisitions(visit: list[Series]) -> tuple[list[Acquisition], dict[Series, list[str]]]:
    """The scans in the order of their series, and for each series why images were left out."""
    notes: dict[Series, list[str]] = {series: [] for series in visit}
    free = [t for s in visit if not s.outcome for t in _trains(s, visit, notes[s])]
    found: list[Acquisition] = []
    for lead in sorted((train for train in free if train.part in PARTNERS), key=_lead_order):
        free.remove(lead)
        twin = next((a.lead.series for a in found if _same_acquisition(lead, a.lead)), None)
        if twin is not None:
            notes[lead.series] += [f"the same acquisition as series {twin.number}"] * (
                twin is not lead.series
            )
        elif (partner := _partner(lead, free, visit)) is None:
            missing = PART_NAMES[PARTNERS[lead.part]]
            notes[lead.series].append(f"{PART_NAMES[lead.part]} without a matching {missing}")
        elif _is_phase_difference(lead, partner):
            notes[lead.series].append("a phase difference")
        else:
            free.remove(partner)
            found.append(Acquisition(lead, partner))
            if spare := len(partner.echoes) - len(lead.echoes):
                notes[partner.series].append(f"{spare} of its echoes have no phase")
    used = {train.series for a in found for train in (a.lead, a.partner)}
    for train in free:
        if train.series not in used and not notes[train.series]:
            notes[train.series].append(f"{PART_NAMES[train.part]} with no usable phase of its own")
    return sorted(found, key=lambda acquisition: acquisition.lead.series.order), notes
