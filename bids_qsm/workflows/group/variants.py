"""Scans of one visit that are no repeats of each other, and so are never averaged."""

import collections
from collections.abc import Collection, Mapping, Sequence

from bids_qsm.dataset.derivatives.record import ScanRecord

AGENT, ABSENT = "ce", "none"
# What a scan has for each entity other than sub, ses and run, and for the facts below.
Traits = Mapping[str, str]
Visit = tuple[str, str | None]


def traits_of(entities: Mapping[str, str], record: ScanRecord, protocol: str) -> dict[str, str]:
    """A sidecar may tell of an agent, or of magnetisation transfer, that the name does not."""
    scan = record.acquisition
    traits = {key: label for key, label in entities.items() if key not in ("sub", "ses", "run")}
    if (agent := (scan.contrast_bolus_ingredient or ABSENT).lower()) != ABSENT:
        traits.setdefault(AGENT, agent)
    if scan.magnetisation_transfer:
        traits.setdefault("mt", "on")
    return traits | {"protocol": protocol, "flip_angle": scan.flip_angle or ABSENT}


def _differing(traits: Sequence[Traits]) -> list[str]:
    keys = dict.fromkeys(key for own in traits for key in own)
    return [key for key in keys if len({own.get(key, ABSENT) for own in traits}) > 1]


class Variants:
    """Of a cohort's scans, each with its visit and its traits."""

    def __init__(self, scans: Mapping[str, tuple[Visit, Traits]]) -> None:
        self._traits = {name: traits for name, (_, traits) in scans.items()}
        self._visits: dict[Visit, list[str]] = collections.defaultdict(list)
        for name, (visit, _) in scans.items():
            self._visits[visit].append(name)
        # An agent changes the values, whoever had it. Other traits count only within a visit, since
        # between people they may merely be sites.
        keys = [key for key in _differing(list(self._traits.values())) if key == AGENT]
        for names in self._visits.values():
            own = _differing([self._traits[name] for name in names])
            keys += [key for key in own if key not in ("protocol", "flip_angle")] or own
        self.keys = list(dict.fromkeys(keys))

    def _values(self, name: str, keys: Sequence[str]) -> tuple[str, ...]:
        return tuple(self._traits[name].get(key, ABSENT) for key in keys)

    def label(self, name: str) -> str | None:
        """Such as "ce ferumoxytol"; None if the cohort has only one kind of scan."""
        pairs = zip(self.keys, self._values(name, self.keys), strict=True)
        return ", ".join(map(" ".join, pairs)) or None

    def alike(self, terms: Collection[str] = ()) -> set[str]:
        """Each visit's scans of the commonest kind, or of any kind that the `terms` tell apart."""
        modelled = [key for key in self.keys if key in terms]
        others = [key for key in self.keys if key not in terms]
        counts = collections.Counter(self._values(name, others) for name in self._traits)
        ranked = sorted(counts, key=lambda kind: (-counts[kind], -kind.count(ABSENT), kind))
        kept = set()
        for names in self._visits.values():
            for name in names:
                own, levels = self._values(name, others), self._values(name, modelled)
                rivals = (
                    self._values(n, others) for n in names if self._values(n, modelled) == levels
                )
                agents = {
                    dict(zip(others, kind, strict=True)).get(AGENT) for kind in (own, ranked[0])
                }
                if own == min(rivals, key=ranked.index) and len(agents) == 1:
                    kept.add(name)
        return kept
