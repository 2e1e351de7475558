"""A study's model in words: its methods paragraph, and its findings for the terminal."""

from collections.abc import Iterator, Sequence

import pandas as pd

from bids_qsm.regression.contrasts import Contrast
from bids_qsm.regression.design import Design
from bids_qsm.regression.regions import SIGNIFICANT
from bids_qsm.regression.voxels import CLUSTER_FORMING_P
from bids_qsm.release import __version__

MOST_FINDINGS = 20
_WITH_REPEATS = (
    "a linear mixed model with a random intercept for each person, by REML. Its standard errors"
    " were cluster-robust (CR2; Bell 2002), with small-sample degrees of freedom (Pustejovsky"
    " 2018), so that people's slopes may differ"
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
        f" (Bullmore 1999), over {permutations} random sign flips of each person's residuals"
        " (Winkler 2014)."
    )


def _codings(design: Design) -> list[str]:
    levels = [f"{name} was compared with the level {own[0]}" for name, own in design.levels.items()]
    return levels + [f"{name} was centred on {value:.4g}" for name, value in design.centres.items()]


def _sample(design: Design) -> str:
    scans, visits = len(design.visits), len(design.people)
    averaged = f", averaged to {visits} visits," if visits < scans else ""
    return f"{scans} scans{averaged} of {design.people.nunique()} people"


def model_paragraph(
    design: Design, method: str, reference: str, regions: Sequence[str], voxels: str
) -> str:
    """In a paper's words. `regions` are --regions, and `voxels` tells of the voxel-wise test."""
    terms = str(design.formula).rpartition("~ ")[2]
    family = f"the regions {', '.join(regions)}" if regions else "all regions of an atlas"
    sentences = [
        f"{design.formula.outcome.title} in each region (bids-qsm {__version__}, method {method},"
        f" reference {reference}) was modelled as {terms} in {_sample(design)}, by"
        f" {_WITH_REPEATS if design.is_clustered else 'ordinary least squares'}:"
        f" {'; '.join(_codings(design))}.",
        "Each lesion was an observation." if design.formula.outcome.is_of_lesions else "",
        "P values are two-sided. The false discovery rate (Benjamini 1995) was controlled for each"
        f" term over {family}, with left, right and both sides in one family.",
        voxels,
    ]
    return " ".join(filter(None, sentences))


def findings_in_words(
    method: str, design: Design, contrasts: list[Contrast], effects: dict[str, pd.DataFrame]
) -> Iterator[str]:
    """The sample, the reference levels, and what is significant after FDR correction, by atlas."""
    outcome, by_term = design.formula.outcome, {contrast.term: contrast for contrast in contrasts}
    yield f"{method}: {design.formula}; n = {design.people.nunique()} ({_sample(design)})."
    if levels := [f"{name} = {own[0]}" for name, own in design.levels.items()]:
        yield f"  Reference levels: {', '.join(levels)}."
    for atlas, table in effects.items():
        significant = table[table["q"] < SIGNIFICANT].sort_values("q", kind="stable")
        yield f"  Effects with q below {SIGNIFICANT} in {atlas}: {len(significant) or 'none'}."
        for row in significant[:MOST_FINDINGS].to_dict("records"):
            contrast, size = by_term[row["term"]], outcome.shown_scale * row["estimate"]
            said = "" if pd.isna(size) else f" {size:+.3g} {outcome.shown_unit}{contrast.per},"
            place = f"{row['region']} ({row['hemisphere']})"
            yield f"    {place}, {contrast.words}:{said} q = {row['q']:.2g}"
        if len(significant) > MOST_FINDINGS:
            yield f"    The table has the other {len(significant) - MOST_FINDINGS}."
