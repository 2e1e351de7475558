"""A cohort in sentences: its findings for the page's first screen, and its methods paragraph."""

import collections
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import pandas as pd

from bids_qsm.dataset.derivatives.record import Reference
from bids_qsm.findings import FOCI
from bids_qsm.quantities import PPB_PER_PPM
from bids_qsm.regression.design_building import allows_for
from bids_qsm.regression.outcomes import SIGNIFICANT
from bids_qsm.reports.methods_text import methods_paragraph
from bids_qsm.reports.model_text import (
    NORMS_SENTENCE,
    RELIABILITY_SENTENCE,
    Answers,
    effect_in_words,
    model_paragraph,
    voxel_sentence,
)
from bids_qsm.reports.pages import counted
from bids_qsm.reports.region_names import title_of
from bids_qsm.reports.scan_summary import NUCLEI
from bids_qsm.spaces import COARSE_MM
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.cohort import Cohort, name_some
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.shown_tables import totals_of
from bids_qsm.workflows.group.voxelwise import FWHM_MM

MOST_EFFECTS = 3
_THINGS = {
    "n_lesions": "lesion",
    "n_rims": "paramagnetic rim",
    "n_microbleeds": "possible microbleed",
}


@dataclass(frozen=True)
class Finding:
    """A sentence, with `details` that each lead with a name. It links to a `part` of the page."""

    text: str
    part: str
    atlas: str = ""
    details: list[tuple[str, str]] = field(default_factory=list)


def _model_findings(study: Study) -> Iterator[Finding]:
    formula, by_term = study.design.formula, {one.term: one for one in study.contrasts}
    question = " × ".join(formula.question)

    def details(rows: pd.DataFrame) -> list[tuple[str, str]]:
        return [
            (
                title_of(row["region"], row["hemisphere"]),
                f"{contrast.words}: {effect_in_words(formula.outcome, contrast, row)}",
            )
            for row in rows.to_dict("records")
            for contrast in [by_term[row["term"]]]
        ]

    for atlas, one in study.atlases.items():
        answers = Answers.of(study.design, study.contrasts, one.effects)
        if answers.is_found:
            text = f"{counted(len(answers.rows), 'significant effect')} of {question}"
        else:
            text = f"No {'significant effect' if len(answers.rows) else 'estimate'} of {question}"
        text += f" in {atlas}" if formula.is_by_region else ""
        if answers.others is not None and len(answers.others):
            text += f". Other terms have {counted(len(answers.others), 'significant effect')}"
        shown = answers.rows if answers.is_found else answers.others
        yield Finding(
            f"{text}.", "model", atlas, [] if shown is None else details(shown[:MOST_EFFECTS])
        )


def _typical(frame: pd.DataFrame, atlas: str) -> Iterator[Finding]:
    both = frame[frame["hemisphere"] == "both"].dropna(subset="mean_ppm")
    values = {name: PPB_PER_PPM * both["mean_ppm"][both["region"] == name] for name in NUCLEI}
    details = [
        (title_of(name), f"{own.median():.0f} ppb ({own.min():.0f} to {own.max():.0f})")
        for name, own in values.items()
        if len(own)
    ]
    if details and frame["pipeline"].nunique() == 1:
        yield Finding("The median susceptibility, and its range.", "regions", atlas, details)


def findings_of(analysis: Analysis) -> list[Finding]:
    """What the model, the counts and the norms come to; without a model, the nuclei's values."""
    found = list(_model_findings(analysis.study)) if analysis.study else []
    for term in analysis.voxels.terms if analysis.voxels else ():
        if (p := term.p.min()) < SIGNIFICANT:
            text = f"Voxel-wise, {term.contrast.words} has a significant cluster (p = {p:.2g})."
            found.append(Finding(text, "voxels"))
    if not found:
        found += [f for a, one in analysis.atlases.items() for f in _typical(one.frame, a)][:1]
    for kind in (kind for kind in analysis.findings if kind in analysis.atlases):
        totals = totals_of(analysis.atlases[kind].frame)
        counts = [
            f"{counted(int(own.sum()), thing)} in {(own > 0).sum()} of"
            f" {counted(own.count(), 'scan')}"
            for column, thing in _THINGS.items()
            if column in totals
            for own in [totals[column]]
        ]
        found += [Finding(f"{'; '.join(counts)}.", "counts")] if counts else []
    for atlas, table in (analysis.normative.z_scores if analysis.normative else {}).items():
        own = [row["p"] < SIGNIFICANT for row in table.rows if row["is_control"] == "no"]
        text = f"In {atlas}, {sum(own)} of the others' {len(own)} values lie outside the controls'"
        found += [Finding(f"{text} range.", "norms", atlas)] if own else []
    return found


def sample_of(cohort: Cohort) -> str:
    """Such as "13 scans of 12 people"."""
    people = {result.visit[0] for result in cohort.summarised}
    return (
        f"{counted(len(cohort.summarised), 'scan')} of {counted(len(people), 'person', 'people')}"
    )


def _sample_sentences(cohort: Cohort) -> Iterator[str]:
    reasons = collections.Counter(cohort.left_out.values())
    reasons["processing failed"] = len(cohort.failures)
    yield f"The analysis included {sample_of(cohort)}."
    if excluded := [f"{reason} ({count})" for reason, count in (+reasons).most_common()]:
        further = counted(reasons.total(), "further scan was", "further scans were")
        yield f"{further} excluded: {'; '.join(excluded)}."


def _processing_sentences(analysis: Analysis) -> Iterator[str]:
    cohort, study = analysis.cohort, analysis.study
    if not (results := cohort.summarised):
        return
    protocols = pd.Series({result.name: result.protocol for result in results})
    if is_mixed := protocols.nunique() > 1:
        listed = name_some([f"{name} ({n})" for name, n in protocols.value_counts().items()])
        is_modelled = study and allows_for(study.design, protocols)
        fate = "allowed for in the model" if is_modelled else "pooled"
        yield f"They had {protocols.nunique()} protocols, which were {fate}: {listed}."
    first, *others = cohort.pooled or results
    if any(result.pipeline != first.pipeline for result in others):
        yield "They were processed in different ways, which each person's report describes."
        return
    records = [result.record for result in (first, *others)]
    common = set.intersection(*({step.name for step in record.steps} for record in records))
    shared = replace(
        min(records, key=lambda record: record.quality.registration_failed),
        steps=tuple(step for step in first.record.steps if step.name in common),
        reference=Reference(first.reference),
        own_labels=tuple({name for record in records for name in record.own_labels}),
        separation=None if cohort.unpoolable else first.record.separation,
    )
    atlases = [atlas for atlas in analysis.atlases if atlas != FOCI.suffix]
    yield methods_paragraph(shared, atlases, with_acquisition=not is_mixed)[0]


def methods_of(analysis: Analysis, regions: tuple[str, ...]) -> str:
    """The paragraph for a paper. `regions` are --regions."""
    sentences = [*_sample_sentences(analysis.cohort), *_processing_sentences(analysis)]
    if study := analysis.study:
        sentence, effects = "", {atlas: one.effects for atlas, one in study.atlases.items()}
        if voxels := analysis.voxels:
            sizes = voxels.people, voxels.permutations, COARSE_MM, FWHM_MM
            sentence = voxel_sentence(*sizes, is_confined=voxels.is_confined)
        sentences.append(model_paragraph(study.design, effects, regions, sentence))
    if any(one.reliability for one in analysis.atlases.values()):
        sentences.append(RELIABILITY_SENTENCE)
    if analysis.normative:
        sentences.append(NORMS_SENTENCE)
    return " ".join(sentences)
