"""A study's model in words: its methods paragraph, and its findings for the terminal."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_qsm.regression.contrasts import Contrast
from bids_qsm.regression.design import Design
from bids_qsm.regression.families import BINOMIAL
from bids_qsm.regression.outcomes import SIGNIFICANT, Outcome
from bids_qsm.regression.regions import LARGEST_LOG
from bids_qsm.regression.voxels import CLUSTER_FORMING_P
from bids_qsm.reports.region_names import title_of

_NAMED_SIDE = re.compile("_(L|R|both)$")
MOST_FINDINGS, MOST_ANSWERS = 20, 3
RELIABILITY_SENTENCE = "Test-retest reliability was the one-way ICC(1,1) (Shrout 1979)."
NORMS_SENTENCE = (
    "Each scan was compared with a regression in the controls, less its own person, by the"
    " single-case t test (Crawford 2006)."
)


def shown_size(outcome: Outcome, contrast: Contrast, estimate: Any) -> Any:
    """An estimate, or several, in `shown_unit`."""
    scaled = outcome.shown_scale * contrast.scale * estimate
    return np.exp(np.minimum(scaled, LARGEST_LOG)) if outcome.is_ratio else scaled


def shown_unit(outcome: Outcome, contrast: Contrast) -> str:
    """The unit of an effect on pages: ppb for ppm, and a ratio for its logarithm."""
    unit = outcome.effect_unit.removeprefix("log ") if outcome.is_ratio else outcome.shown_unit
    return (unit + contrast.per).strip()


def fit_in_words(design: Design) -> str:
    """How the estimates and their errors were found."""
    family, is_mixed = (
        design.formula.outcome.family,
        design.is_clustered and not design.pools_visits,
    )
    if family:
        within = ", as a GEE with exchangeable visits (Liang 1986)" if is_mixed else ""
        fit = f"{family.model} regression{within}"
    elif is_mixed:
        fit = "a linear mixed model with a random intercept for each person, by REML"
    else:
        fit = "ordinary least squares"
    kind = "cluster-robust (CR2" if design.is_clustered else "heteroscedasticity-robust (HC2"
    return (
        f"{fit}. The standard errors were {kind}; Bell 2002), with small-sample degrees of freedom"
        " (Pustejovsky 2018)"
    )


def voxel_sentence(
    people: int, permutations: int, voxel_mm: float, fwhm_mm: float, *, is_confined: bool
) -> str:
    """The methods paragraph's sentences on the voxel-wise test."""
    return (
        f"The maps of {people} people were taken to MNI152NLin2009cAsym space at {voxel_mm:g} mm,"
        f" smoothed by {fwhm_mm:g} mm (FWHM), and tested voxel by voxel under the same model, in"
        f" {'those regions' if is_confined else 'the whole brain'}. Clusters were formed at p <"
        f" {CLUSTER_FORMING_P} (two-sided), and the family-wise error was controlled by their mass"
        f" (Bullmore 1999), over {permutations} random sign flips for each person and, where"
        " the term allowed it, as many permutations (Winkler 2014); the larger p counted."
    )


def _codings(design: Design) -> list[str]:
    levels = [f"{name} was compared with the level {own[0]}" for name, own in design.levels.items()]
    return levels + [
        f"{name} was centred on " + ("its mean" if name in design.regional else f"{value:.4g}")
        for name, value in design.centres.items()
    ]


def _sample(design: Design) -> str:
    scans, visits = len(design.visits), len(design.people)
    averaged = f", averaged to {visits} visits," if visits < scans else ""
    return f"{scans} scans{averaged} of {design.people.nunique()} people"


def model_paragraph(
    design: Design, effects: Mapping[str, pd.DataFrame], regions: Sequence[str], voxels: str
) -> str:
    """In a paper's words. `regions` are --regions, and `voxels` tells of the voxel-wise test."""
    terms = str(design.formula).rpartition("~ ")[2]
    atlases, counts = list(effects), [n for one in effects.values() for n in one["n_scans"] if n]
    regions = [title_of(*_NAMED_SIDE.split(name)[:2]).lower() for name in regions]
    whole = f"{'each of the atlases' if atlases[1:] else 'the atlas'} {', '.join(atlases)}"
    family = (
        f"the chosen regions ({'; '.join(regions)}) of {whole}"
        if regions
        else f"all regions of {whole}"
    )
    each = " in each region" if design.formula.is_by_region else ""
    sentences = [
        f"{design.formula.outcome.title}{each} was modelled as {terms} in {_sample(design)}, by"
        f" {fit_in_words(design)}. In the model, {'; '.join(_codings(design))}.",
        f"A scan was left out where it had no value, so the least number was {min(counts):.0f}."
        if min(counts, default=math.inf) < len(design.visits)
        else "",
        "Each lesion was an observation." if design.formula.outcome.is_of_lesions else "",
        "Only lesions present at all of a person's visits were included."
        if design.follows_lesions
        else "",
        "P values are two-sided. The false discovery rate (Benjamini 1995) was controlled for each"
        f" term over {family}, with the sides that were tested in one family."
        if each
        else "P values are two-sided.",
        voxels,
    ]
    return " ".join(filter(None, sentences))


def distinct(contrasts: list[Contrast]) -> dict[str, Contrast]:
    """By term. The reference group's own change is also a coefficient, and stands once."""
    return {one.term: one for one in {c.weights.tobytes(): c for c in contrasts}.values()}


def _once(rows: pd.DataFrame) -> pd.DataFrame:
    """By p, and without the single sides of a region that is there as both."""
    keys = rows["region"] + " " + rows["term"]
    is_whole = rows["hemisphere"] == "both"
    return rows[is_whole | ~keys.isin(keys[is_whole])].sort_values("p", kind="stable")


@dataclass(frozen=True)
class Answers:
    """One atlas's rows of the model's first term, and its `others` that are significant.

    If none of the first `is_found`, the `rows` are those that come nearest. `others` is None if the
    model has no other term.
    """

    rows: pd.DataFrame
    is_found: bool
    others: pd.DataFrame | None

    @classmethod
    def of(cls, design: Design, contrasts: list[Contrast], table: pd.DataFrame) -> "Answers":
        """From the table of effects."""
        by_term, question = distinct(contrasts), set(design.formula.question)
        asked = [term for term, one in by_term.items() if set(one.variables) == question]
        table = table[table["term"].isin(by_term) & table["p"].notna()]
        is_asked, is_found = table["term"].isin(asked), table["q"] < SIGNIFICANT
        others = _once(table[~is_asked & is_found]) if len(by_term) > len(asked) else None
        if (found := _once(table[is_asked & is_found])).empty:
            return cls(_once(table[is_asked])[:MOST_ANSWERS], False, others)
        return cls(found, True, others)


def effect_in_words(outcome: Outcome, contrast: Contrast, row: Mapping[Any, Any]) -> str:
    """One row's size with its 95% interval, and its q."""
    if pd.isna(row["estimate"]):
        return f"q = {row['q']:.2g}"
    size, low, high = (
        f"{shown_size(outcome, contrast, row[name]):{'' if outcome.is_ratio else '+'}.3g}"
        for name in ("estimate", "ci_low", "ci_high")
    )
    amount = f"{size} {shown_unit(outcome, contrast)}".rstrip()
    return f"{amount} ({low} to {high}), q = {row['q']:.2g}"


def findings_in_words(
    method: str, design: Design, contrasts: list[Contrast], effects: dict[str, pd.DataFrame]
) -> Iterator[str]:
    """The sample and the reference levels. By atlas, the first term and what else is found."""
    formula, by_term = design.formula, distinct(contrasts)
    people = max((int(table["n"].max()) for table in effects.values()), default=0)
    lacking = f"; {people} have values" if 0 < people < design.people.nunique() else ""
    yield f"{method}: {formula}; n = {design.people.nunique()} ({_sample(design)}{lacking})."
    if formula.outcome.family is BINOMIAL:
        yield f"  The odds are of {formula.outcome.title}."
    if levels := [f"{name} = {own[0]}" for name, own in design.levels.items()]:
        yield f"  Reference levels: {', '.join(levels)}."

    def lines(rows: pd.DataFrame) -> Iterator[str]:
        for row in rows[:MOST_FINDINGS].to_dict("records"):
            contrast, place = by_term[row["term"]], f"{row['region']} ({row['hemisphere']})"
            size = effect_in_words(formula.outcome, contrast, row)
            yield f"    {place}, {contrast.words}: {size}"
        if len(rows) > MOST_FINDINGS:
            yield f"    The table has the other {len(rows) - MOST_FINDINGS}."

    for atlas, table in effects.items():
        answers, state = Answers.of(design, contrasts, table), f"q is below {SIGNIFICANT} for:"
        if not answers.is_found:
            state = f"no q is below {SIGNIFICANT}; the nearest:" if len(answers.rows) else "n/a."
        yield f"  {':'.join(formula.question)} in the atlas {atlas}: {state}"
        yield from lines(answers.rows)
        if (others := answers.others) is not None:
            yield f"  Other effects there with q below {SIGNIFICANT}: {len(others) or 'none'}."
            yield from lines(others)
