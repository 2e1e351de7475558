"""A visit's images as trains: one part's echoes of one acquisition, from one series or several."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, replace

from bids_qsm.conversion.series import Image, Series
from bids_qsm.conversion.sorting import why_passed_over

# Series that were made from one acquisition carry its time, give or take a few repetitions.
SAME_ACQUISITION_S = 5.0
_RETOUCHED = {"DERIVED", "NORM", "FIL", "DIS2D", "DIS3D"}
Notes = dict[Series, list[str]]


@dataclass(frozen=True, eq=False)
class Train:
    """`echoes` are by their time. `clock_s` is when it was acquired, if that can be trusted."""

    members: tuple[Series, ...]
    part: str
    echoes: dict[float, Image]
    clock_s: float | None

    @property
    def series(self) -> Series:
        """The first that it comes from."""
        return self.members[0]

    @property
    def first(self) -> Image:
        """The earliest echo."""
        return self.echoes[min(self.echoes)]

    @property
    def retouches(self) -> frozenset[str]:
        """What the scanner did to it."""
        return frozenset(self.first.types & _RETOUCHED)

    @property
    def is_original(self) -> bool:
        """GE's mark of the unfiltered copy of a series."""
        return self.series.description.startswith("ORIG")

    @property
    def stack(self) -> tuple[str | None, int]:
        """Its coil, if it is a single one's, and which of its series' measurements it is."""
        return self.first.coil, self.first.measurement

    @property
    def kind(self) -> tuple[object, ...]:
        """One acquisition gives at most one train of each kind."""
        return self.part, self.retouches, self.is_original, self.stack

    def same_time(self, other: "Train") -> bool | None:
        """Whether two trains were acquired together; None where their clocks do not say."""
        if self.clock_s is None or other.clock_s is None:
            return None
        return abs(self.clock_s - other.clock_s) < SAME_ACQUISITION_S

    def same_sequence(self, other: "Train") -> bool:
        """Whether they could come from one acquisition."""
        keys = ("ProtocolName", "RepetitionTime", "FlipAngle")
        return self.first.text(*keys) == other.first.text(*keys)


def _of_series(series: Series, visit: list[Series], notes: list[str]) -> list[Train]:
    by_part: dict[tuple[str, str | None, int], dict[float, Image]] = defaultdict(dict)
    for image in series.images:
        if reason := why_passed_over(image, series, visit):
            notes.append(reason)
        else:
            by_part[image.part, image.coil, image.measurement][image.echo_time_s or 0] = image
    trains = [
        Train((series,), part, own, own[min(own)].clock_s) for (part, *_), own in by_part.items()
    ]
    if any(not image.same_grid(t.first) for t in trains for image in t.echoes.values()):
        notes.append("its echoes differ in size, so some of its files are missing")
        series.failed = True
        return []
    return trains


def _alike(one: Train, other: Train) -> bool:
    return one.kind == other.kind and one.same_sequence(other) and one.first.same_grid(other.first)


def _clocks_hold(trains: list[Train]) -> bool:
    """No echo is acquired twice at once, so then an anonymiser has set the times."""
    return not any(
        _alike(one, other) and one.same_time(other) and one.echoes.keys() & other.echoes.keys()
        for one, other in itertools.combinations(trains, 2)
    )


def _continues(train: Train, earlier: Train) -> bool:
    if not _alike(train, earlier) or train.echoes.keys() & earlier.echoes.keys():
        return False
    numbers = [{i.number("EchoNumber") or 1 for i in t.echoes.values()} for t in (train, earlier)]
    together = train.same_time(earlier)
    return numbers[0].isdisjoint(numbers[1]) if together is None else together


def find_trains(visit: list[Series], notes: Notes) -> list[Train]:
    """Echoes in series of their own are joined. `notes` gets why images were left out."""
    trains = [t for s in visit if not s.outcome for t in _of_series(s, visit, notes[s])]
    if not _clocks_hold(trains):
        trains = [replace(train, clock_s=None) for train in trains]
    joined: list[Train] = []
    for train in trains:
        if earlier := next((one for one in reversed(joined) if _continues(train, one)), None):
            members, echoes = earlier.members + train.members, earlier.echoes | train.echoes
            joined[joined.index(earlier)] = replace(earlier, members=members, echoes=echoes)
        else:
            joined.append(train)
    return joined
