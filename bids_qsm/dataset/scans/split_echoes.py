"""Echoes of one acquisition that were named as scans of their own, most often as runs."""

import collections
import re
from collections.abc import Iterator
from dataclasses import replace

from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.scans.scan import ECHO_TIME_TOLERANCE_S, Scan
from bids_qsm.notices import Notice

SPLITTING_ENTITIES = ("run", "acq")
# Some scanners stamp each echo with a time of its own, within one repetition.
SAME_MOMENT_S = 2.0


def _seconds(clock: object) -> float | None:
    match = re.search(r"(\d+):(\d+):(\d+(\.\d+)?)", str(clock))
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3]) if match else None


def _acquired_together(scans: list[Scan]) -> bool | None:
    """None where the sidecars do not say."""
    clocks = [
        t for scan in scans if (t := _seconds(scan.metadata.get("AcquisitionTime"))) is not None
    ]
    if len(clocks) == len(scans):
        return max(clocks) - min(clocks) < SAME_MOMENT_S
    series, echoes = (
        {str(s.metadata.get(k)) for s in scans} for k in ("SeriesNumber", "EchoNumber")
    )
    return (len(series) == 1 and series != {"None"}) or len(echoes) == len(scans) or None


def _suspects(scans: list[Scan], key: str) -> Iterator[tuple[dict[str, str], list[Scan]]]:
    """Scans of one echo each, at different times, whose names differ only in this entity."""
    groups = collections.defaultdict(list)
    for scan in scans:
        if len(scan.echoes) == 1 and key in scan.entities:
            groups[tuple(pair for pair in scan.entities.items() if pair[0] != key)].append(scan)
    for common, group in groups.items():
        times = {round(scan.echoes[0].time_s / ECHO_TIME_TOLERANCE_S) for scan in group}
        if len(times) == len(group) > 1:
            yield dict(common), sorted(group, key=lambda scan: scan.echoes[0].time_s)


def join_split_echoes(scans: list[Scan]) -> list[Scan]:
    """One subject's scans; those that are surely one are joined, and those that may be are told."""
    for key in SPLITTING_ENTITIES:
        for common, group in list(_suspects(scans, key)):
            together = _acquired_together(group)
            if together is False:
                continue
            name, labels = (
                join_entities(common),
                ", ".join(f"{key}-{s.entities[key]}" for s in group),
            )
            names = f"{name}_echo-1_part-phase_MEGRE, {name}_echo-2_part-phase_MEGRE and so on"
            scans = [scan for scan in scans if all(scan is not other for other in group)]
            if together and all(scan.entities != common for scan in scans):
                text = f"{labels} are echoes of one scan, and were joined. Name them {names}."
                echoes = tuple(scan.echoes[0] for scan in group)
                group = [replace(group[0], entities=common, echoes=echoes)]
            else:
                text = (
                    f"{labels} have one echo each, at different times. If they are echoes of one"
                    f" scan, name them {names}: each alone gives a poor map."
                )
            scans += [
                replace(scan, warnings=(Notice("metadata", text), *scan.warnings)) for scan in group
            ]
    return scans
