"""Who is left out of a cohort's summaries, and what must not be pooled unnoticed."""

import collections
from pathlib import Path
from typing import Any

from bids_qsm.anatomy.lesions import ATLAS_NAME as LESIONS
from bids_qsm.dataset.derivatives.staleness import (
    has_changed_input,
    have_echoes_changed,
    imported_map,
    is_in_dataset,
    is_there,
    raw_images,
)
from bids_qsm.dataset.names import join_entities, subject_images
from bids_qsm.dataset.scans.sidecars import Sidecars
from bids_qsm.dataset.text.identifiers import ScanIndex
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.verdicts import MAP_ID, REJECT, Verdict, read_verdicts
from bids_qsm.dataset.text.visit_days import odd_intervals
from bids_qsm.notices import FAILURE, SERIOUS, Notice
from bids_qsm.workflows.group.cohort import Cohort, name_some
from bids_qsm.workflows.group.variants import AGENT

REJECTED = "rejected on inspection"
_APART = "They are summarised apart; run the participant level again"


def _apply(cohort: Cohort, verdicts: list[Verdict], subjects: list[str]) -> list[Verdict]:
    """Returns those that name a scan of this cohort."""
    index = ScanIndex((result.outputs.entities for result in cohort.results), subjects)
    map_ids = {result.name: result.record.map_id for result in cohort.results}
    matched, outdated = [], []
    for verdict in (one for one in verdicts if one.method.lower() in ("", cohort.method.lower())):
        for scan in map(join_entities, index.scans_of(verdict.row)):
            matched.append(verdict)
            if verdict.map_id not in ("", map_ids[scan]):
                outdated.append(scan)
            elif verdict.finding:
                cohort.verdicts.append((scan, verdict))
            elif cohort.given.get((scan, "")) != REJECT:
                cohort.given[scan, ""] = verdict.word
    cohort.warn(
        "verdicts",
        "These verdicts are NOT used, as they were given on another study's map or on an earlier"
        f" version of this one. Look again, or empty their cells of {MAP_ID} if they still hold",
        list(dict.fromkeys(outdated)),
        SERIOUS,
    )
    rejected = sorted(scan for (scan, _), word in cohort.given.items() if word == REJECT)
    cohort.leave_out(REJECTED, rejected, "rejected")
    return matched


def leave_out_rejected(cohorts: list[Cohort], table: Path, subjects: list[str]) -> list[Notice]:
    """Apply --exclude, to scans and to findings. Returns notices of what in it was not used."""
    verdicts = read_verdicts(table, notes := list[str]())
    matched = {id(one) for cohort in cohorts for one in _apply(cohort, verdicts, subjects)}
    unmatched = [
        " by ".join(filter(None, [one.row.name, one.method]))
        for one in verdicts
        if id(one) not in matched and (one.is_rejected or one.finding)
    ]
    if unmatched:
        notes.append(
            f"{table.name} names scans that are not among these results: {name_some(unmatched)}."
        )
    return [Notice("verdicts", note) for note in notes]


def leave_out_doubtful(cohort: Cohort, *, include_doubtful: bool) -> None:
    """Scans in serious doubt."""
    doubted = [result for result in cohort.results if result.record.serious_doubts]
    fate = "and included as asked"
    if not include_doubtful:
        cohort.left_out |= {result.name: "in serious doubt" for result in doubted}
        fate = "so left out of the summary, the mean map and any model (see --include-doubtful)"
    cohort.warn(
        "in-doubt", f"In serious doubt, {fate}", [f"{r.name} ({r.doubt})" for r in doubted], SERIOUS
    )


def leave_out_stale(cohort: Cohort, phenotypes: Phenotypes, bids_dir: Path) -> None:
    """Results whose scan has left the dataset, or has changed in it.

    A dataset may also be kept without its images, or without those of some of its people.
    """
    own = [result for result in cohort.results if raw_images(result.record, bids_dir)]
    present = {result.name for result in own if is_in_dataset(result.record, bids_dir)}
    sidecars, changed, gone, listed = Sidecars(bids_dir), [], [], []
    for result in own:
        subject, session = result.outputs.entities["sub"], result.outputs.entities.get("ses")
        folder, lacks_folder = (
            bids_dir / f"sub-{subject}",
            phenotypes.lacks_folder(subject, session),
        )
        if result.name in present:
            if have_echoes_changed(result.record, bids_dir, sidecars):
                changed.append(result.name)
        elif (lacks_folder and phenotypes.is_unlisted(subject)) or (
            present and subject_images(folder, ("anat", "swi"))
        ):
            gone.append(result.name)
        elif lacks_folder or present:
            listed.append(result.name)
    cohort.leave_out("their echoes have changed; run the participant level again", changed)
    edited = [
        result.name
        for result in cohort.results
        if has_changed_input(result.record, result.outputs.record_path, bids_dir)
    ]
    cohort.leave_out("their input files have changed; make them again", edited)
    maps = {r.name: path for r in cohort.results if (path := imported_map(r.record, bids_dir))}
    lost = [name for name, path in maps.items() if not is_there(path)]
    for name in lost if len(lost) < len(maps) else ():
        (gone if maps[name].parent.is_dir() else listed).append(name)
    cohort.leave_out("they are no longer in the dataset", gone)
    cohort.warn(
        "dataset",
        "Counted, though their images are no longer in the dataset (see --exclude)",
        listed,
    )


def _warn_of_mixtures(cohort: Cohort) -> None:
    results = cohort.summarised

    def pipelines(name: str) -> list[Any]:
        return [result.pipeline[name] for result in results]

    apart = f"{_APART} with one setting to pool them."
    mixtures: dict[str, tuple[list[Any], str]] = {
        "references": (pipelines("reference"), "They are summarised apart; see --reference."),
        "background removals": (pipelines("background"), apart),
        "weights": (pipelines("weights"), apart),
        "regularisations": (pipelines("regularisation"), apart),
        "versions of bids-qsm": (
            pipelines("bids_qsm_version"),
            f"{_APART} to redo the older maps.",
        ),
        "ways of separating the sources": (
            [result.separation for result in results if result.separation],
            "para_ppm and dia_ppm are in no summary, mean map or model; choose people of one way"
            " with --participant-label or --exclude.",
        ),
        "--lesion-label": (
            [
                result.record.lesion_labels or "all"
                for result in results
                if LESIONS in result.tables
            ],
            "They are pooled; check that they mean the same in every mask.",
        ),
        "phase signs": (
            [result.phase_sign for result in results],
            "That is right only if vendors or converters differ; look at the maps.",
        ),
    }
    for what, (values, advice) in mixtures.items():
        if len(counts := collections.Counter(values)) > 1:
            listed = name_some([f"{value} (n = {n})" for value, n in counts.most_common()])
            cohort.warnings.append(Notice("mixed", f"Mixed {what}: {listed}. {advice}"))


def _warn_of_variants(cohort: Cohort) -> None:
    variants = cohort.variants
    alike, keys = variants.alike(), " and ".join(variants.keys)
    why = (
        "as a contrast agent (ce) changes the values"
        if AGENT in variants.keys
        else "as they are no repeats"
    )
    cohort.warn(
        "mixed",
        f"Scans that differ in {keys} are kept apart, {why}. These are in no mean map, and in a"
        f" model only if it has {keys} as a term",
        [result.name for result in cohort.summarised if result.name not in alike],
    )
    if len(labels := {variants.label(name) or "" for name in alike}) > 1:
        cohort.warnings.append(
            Notice(
                "mixed",
                f"Some visits have only another kind of scan, so these are pooled:"
                f" {'; '.join(sorted(labels))}.",
            )
        )


def warn_of_differences(cohort: Cohort, phenotypes: Phenotypes) -> None:
    """Who is absent, and what differs between those present."""
    results = cohort.results
    subjects = {result.outputs.entities["sub"] for result in results}
    cohort.warn("failed", "Failed", [outputs.name for outputs, _ in cohort.failures], FAILURE)
    cohort.warn("missing", "Missing", list(map(join_entities, cohort.missing)))
    unregistered = [result.name for result in results if result.record.quality.registration_failed]
    cohort.warn("registration-failed", "Registration failed, so regions are n/a", unregistered)
    unlisted = sorted(f"sub-{subject}" for subject in subjects if phenotypes.is_unlisted(subject))
    cohort.warn("dataset", "Not in participants.tsv", unlisted)
    cohort.warn(
        "left-out",
        "Left out of the mean map and any model, as their reference fell back to brain",
        [result.name for result in cohort.fell_back],
    )
    _warn_of_variants(cohort)
    days = {f"sub-{subject}": phenotypes.days(subject) for subject in sorted(subjects)}
    cohort.warnings += [Notice("timing", text) for text in odd_intervals(days)]
    earlier = collections.defaultdict(list)
    for result in results:
        for atlas in result.outputs.tables(result.record, earlier=True):
            earlier[atlas, atlas in result.tables].append(result.name)
    for (atlas, is_used), names in earlier.items():
        fate = "is used as asked" if is_used else f"is not used without --atlas {atlas}"
        cohort.warn(
            "summaries", f"The table of {atlas} is left from an earlier run, and {fate}", names
        )
    _warn_of_mixtures(cohort)
    if len(subjects) < len(results):
        cohort.warnings.append(
            Notice(
                "summaries",
                "Some participants have several scans; the summary counts each scan, and gives"
                " n_participants too.",
            )
        )
