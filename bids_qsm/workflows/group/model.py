"""--model: a study's question, put to every region of every atlas and to every voxel."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, format_table
from bids_qsm.errors import DataError
from bids_qsm.files import write_atomically
from bids_qsm.regression.design import Design, make_design
from bids_qsm.regression.formula import parse_formula
from bids_qsm.regression.regions import COLUMNS, RegionModel, effect_table, fit_regions
from bids_qsm.reports.model_figures import SIGNIFICANT, model_figures
from bids_qsm.reports.model_text import model_paragraph
from bids_qsm.reports.pages import data_uri
from bids_qsm.settings import Settings
from bids_qsm.workflows.group.cohort import Cohort, name_some
from bids_qsm.workflows.group.voxelwise import run_voxelwise

_COLUMN_DESCRIPTIONS = {
    "term": {"Description": "A level against the reference level, or the change for one unit"},
    "estimate_ppm": {"Description": "The term's coefficient", "Units": "ppm"},
    "ci_low_ppm": {"Description": "The lower end of its 95% confidence interval", "Units": "ppm"},
    "ci_high_ppm": {"Description": "The upper end of that interval", "Units": "ppm"},
    "t": {"Description": "The estimate over its standard error"},
    "p": {"Description": "Two-sided"},
    "q": {"Description": "False discovery rate, over all rows of this table that have this term"},
    "n": {"Description": "People"},
    "n_scans": {"Description": "Their scans"},
    "df": {"Description": "Degrees of freedom of t"},
}


@dataclass(frozen=True)
class Study:
    """One method's scans under the model, and what the reader must know of that."""

    cohort: Cohort
    design: Design
    notes: list[str]


def plan_study(cohort: Cohort, phenotypes: Phenotypes, settings: Settings) -> Study:
    """All that can be wrong with the model shows here, before anything is written."""
    results = cohort.summarised
    if not results:
        remedy = "Mend their faults, or give --include-doubtful."
        raise DataError("--model", f"no {cohort.method} result is free of serious doubt", remedy)
    if differing := [k for k in results[0].pipeline if len({r.pipeline[k] for r in results}) > 1]:
        cause = (
            f"the {cohort.method} results differ in {', '.join(differing)}, so they are not pooled"
        )
        remedy = "Run the participant level again, with this release and one set of options."
        raise DataError("--model", cause, remedy)
    rows, people = {}, {}
    for result in results:
        name, entities = result.outputs.name, result.outputs.entities
        own = {"protocol": result.protocol} | (
            {"session": f"ses-{entities['ses']}"} if "ses" in entities else {}
        )
        values = phenotypes.of(entities["sub"], entities.get("ses"))
        rows[name] = values | {key: value for key, value in own.items() if key not in values}
        people[name] = entities["sub"]
    table, notes = pd.DataFrame.from_dict(rows, "index").fillna(NOT_AVAILABLE), list[str]()
    formula = parse_formula(settings.model or "", settings.reference_level, list(table))
    return Study(cohort, make_design(formula, table, pd.Series(people), notes), notes)


def _gaps(models: list[RegionModel], atlas: str) -> list[str]:
    both = [m for m in models if m.hemisphere == "both" and m.values_ppm.notna().any()]
    lacking = {m.region: list(m.values_ppm.index[m.values_ppm.isna()]) for m in both}
    gaps = [f"{region} ({name_some(scans)})" for region, scans in lacking.items() if scans]
    return [
        f"Left out of single regions of {atlas}, where they are n/a: {name_some(gaps)}."
    ] * bool(gaps)


def run_study(
    study: Study, frames: dict[str, pd.DataFrame], folder: Path, permutations: int
) -> dict[str, Any]:
    """Writes each atlas's table and the voxel-wise maps, and returns the report's section."""
    design, method, figures, tables = study.design, study.cohort.method, [], {}
    for atlas, frame in frames.items():
        models = fit_regions(frame, design)
        effects = effect_table(models, design)
        study.notes.extend(_gaps(models, atlas))
        rows = effects.to_dict("records")
        about = {
            "Model": str(design.formula),
            "Fit": "random intercept by REML" if design.has_repeats else "least squares",
            "ReferenceLevels": {name: levels[0] for name, levels in design.levels.items()},
            "Centres": design.centres,
            "Scans": list(design.people.index),
            "Notes": study.notes,
        }
        stem = f"atlas-{atlas}_desc-{method}_model"
        write_atomically(folder / f"{stem}.tsv", format_table(COLUMNS, rows))
        write_atomically(folder / f"{stem}.json", to_json(about | _COLUMN_DESCRIPTIONS))
        both = [r | {"flagged": r["q"] < SIGNIFICANT} for r in rows if r["hemisphere"] == "both"]
        tables[atlas] = ([column for column in COLUMNS if column != "hemisphere"], both)
        figures += [
            (f"{text} (atlas {atlas})", png) for text, png in model_figures(models, effects, design)
        ]
    voxel_figures, sentence = run_voxelwise(study.cohort, design, folder, permutations, study.notes)
    reference = study.cohort.summarised[0].record.reference.region
    paragraph, references = model_paragraph(design, method, reference, sentence)
    return {
        "formula": str(design.formula),
        "figures": [(caption, data_uri(picture)) for caption, picture in figures + voxel_figures],
        "tables": tables,
        "methods": paragraph,
        "references": references,
    }
