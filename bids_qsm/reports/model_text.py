"""The methods paragraph of a study's model."""

from importlib import metadata

from bids_qsm.regression.design import Design
from bids_qsm.release import __version__
from bids_qsm.reports.references import REFERENCES


def voxel_sentence(people: int, permutations: int, voxel_mm: float, fwhm_mm: float) -> str:
    """For the voxel-wise test."""
    return (
        f"The maps of {people} people, one mean map each, were taken to MNI152NLin2009cAsym space"
        f" at {voxel_mm:g} mm, smoothed by {fwhm_mm:g} mm (FWHM), and tested voxel by voxel"
        " wherever all were valid. Each term's two-sided p was corrected for the family-wise error"
        f" by the largest t of {permutations} permutations (Winkler 2014; nilearn"
        f" {metadata.version('nilearn')})."
    )


def model_paragraph(
    design: Design, method: str, reference: str, voxels: str
) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    how = (
        "a linear mixed model with a random intercept for each person, its variance found by REML"
        f" (SciPy {metadata.version('scipy')}), with between-within degrees of freedom and"
        " generalised least squares"
        if design.has_repeats
        else "ordinary least squares"
    )
    codings = [
        f"{name} was compared with the level {levels[0]}" for name, levels in design.levels.items()
    ]
    codings += [f"{name} was centred on {centre:.4g}" for name, centre in design.centres.items()]
    sentences = [
        f"Mean susceptibility in each region (bids-qsm {__version__}, method {method}, reference"
        f" {reference}) was modelled as {design.formula} in {len(design.people)} scans of"
        f" {design.people.nunique()} people, by {how} (statsmodels"
        f" {metadata.version('statsmodels')};"
        f" Seabold 2010): {'; '.join(codings)}.",
        "P values are two-sided. The false discovery rate (Benjamini 1995) was controlled for each"
        " term over all regions of an atlas, with left, right and both sides in one family.",
        voxels,
    ]
    paragraph = " ".join(sentences).strip()
    return paragraph, [text for key, text in REFERENCES.items() if key in paragraph]
