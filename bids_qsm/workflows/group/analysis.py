"""All that the group level computes for one method. Nothing is written or drawn here."""

import math
from dataclasses import dataclass, field, replace

import pandas as pd

from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, read_json
from bids_qsm.findings import FINDINGS, FOCI, LESIONS
from bids_qsm.notices import Notice
from bids_qsm.regression.design_building import allows_for
from bids_qsm.regression.levels import read_levels
from bids_qsm.regression.outcomes import LESION_PREFIX
from bids_qsm.settings import Settings
from bids_qsm.workflows.group.cohort import Cohort, name_some
from bids_qsm.workflows.group.findings import CohortFindings
from bids_qsm.workflows.group.maps import MeanMap, mean_maps
from bids_qsm.workflows.group.model import (
    Study,
    design_of,
    fit_study,
    variables_of,
    visits_in_order,
)
from bids_qsm.workflows.group.normative import Normative, choose_controls, fit_norms
from bids_qsm.workflows.group.quality import quality_table
from bids_qsm.workflows.group.rescans import reliability_table, repeats_of
from bids_qsm.workflows.group.tables import (
    Table,
    as_frame,
    descriptive_table,
    findings_table,
    long_table,
    summary_table,
    without_reference,
)
from bids_qsm.workflows.group.voxelwise import VoxelResults, run_voxelwise


@dataclass(frozen=True)
class AtlasTables:
    """Every scan's rows; those that are summarised, as a frame; and their summaries."""

    stats: Table
    frame: pd.DataFrame
    summary: Table
    descriptives: Table
    reliability: Table | None


@dataclass(frozen=True)
class Analysis:
    """One method's results. `findings` are by suffix. The last two come from the maps."""

    cohort: Cohort
    atlases: dict[str, AtlasTables]
    quality: Table
    study: Study | None
    findings: dict[str, Table]
    normative: Normative | None
    mean_maps: list[MeanMap] = field(default_factory=list)
    voxels: VoxelResults | None = None

    @property
    def warnings(self) -> list[Notice]:
        """Those of the cohort and of its model."""
        return self.cohort.warnings + (self.study.notes if self.study else [])


def _factors(cohort: Cohort, study: Study | None, phenotypes: Phenotypes) -> dict[str, pd.Series]:
    """Each scan's level of the model's factors, or else of a column called group."""
    if study:
        design = study.design
        names = [name for name in design.levels if name != "session"]
        return {name: design.visits.map(design.values[name]) for name in names}
    table = variables_of(cohort, phenotypes)
    cells = {
        str(n): table[n].where(table[n] != NOT_AVAILABLE) for n in table if n.lower() == "group"
    }
    return {name: read_levels(name, own, None, [])[0] for name, own in cells.items()}


def _long_tables(
    cohort: Cohort, findings: dict[str, CohortFindings], phenotypes: Phenotypes
) -> dict[str, Table]:
    tables = {}
    for atlas in sorted({atlas for result in cohort.results for atlas in result.tables}):
        cohort.warn(
            "missing",
            f"No table of atlas {atlas} for",
            [r.name for r in cohort.results if atlas not in r.tables],
        )
        sidecars = (
            r.tables[atlas].with_suffix(".json") for r in cohort.results if atlas in r.tables
        )
        if len({read_json(path)["AtlasChecksum"] for path in sidecars}) > 1:
            cohort.warnings.append(
                Notice(
                    "mixed",
                    f"Different files were used under the atlas name {atlas}, and are pooled. Run"
                    " again with one.",
                )
            )
        tables[atlas] = long_table(cohort, atlas, findings.get(atlas), phenotypes)
    if (foci := findings[FOCI.suffix]).rows:
        lacking = [result.name for result in cohort.results if result.name not in foci.rows]
        cohort.warn("missing", "No foci were looked for in", lacking)
        tables[FOCI.suffix] = long_table(cohort, FOCI.suffix, foci, phenotypes)
    return tables


def _with_lesion_means(frame: pd.DataFrame, each_lesion: pd.DataFrame) -> pd.DataFrame:
    """The atlas of lesions, with each scan's mean of every column of its lesion table."""
    means = each_lesion.drop(columns="unit").groupby("scan").mean()
    scans = frame["scan"].where(frame["region"] == LESIONS.suffix)
    return frame.assign(**{column: scans.map(means[column]) for column in means})


def _warn_of_protocols(cohort: Cohort, study: Study | None) -> None:
    protocols = pd.Series({result.name: result.protocol for result in cohort.summarised})
    if protocols.nunique() > 1 and not (study and allows_for(study.design, protocols)):
        listed = name_some([f"{name} (n = {n})" for name, n in protocols.value_counts().items()])
        cohort.warnings.append(
            Notice(
                "mixed",
                f"Mixed protocols: {listed}. They are pooled; values depend on the protocol, so"
                " model it.",
            )
        )


def analyse_tables(cohort: Cohort, phenotypes: Phenotypes, settings: Settings) -> Analysis:
    """The tables and the model of the regions. All that the user can have got wrong shows here."""
    findings = {kind.suffix: CohortFindings.read(cohort, kind, phenotypes) for kind in FINDINGS}
    tables = _long_tables(cohort, findings, phenotypes)
    unpooled = {quantity.column: math.nan for quantity in cohort.unpoolable}
    each_lesion = findings[LESIONS.suffix].as_outcomes()
    each_lesion = each_lesion.assign(**{LESION_PREFIX + column: math.nan for column in unpooled})
    frames = {atlas: as_frame(table).assign(**unpooled) for atlas, table in tables.items()}
    if LESIONS.suffix in frames:
        frames[LESIONS.suffix] = _with_lesion_means(frames[LESIONS.suffix], each_lesion)
    study = normative = None
    if (settings.model is not None or settings.norms) and cohort.results:
        controls = (
            choose_controls(cohort, phenotypes, str(settings.norms)) if settings.norms else None
        )
        design = design_of(cohort, phenotypes, settings, notes := [], controls)
        if settings.norms:
            normative = fit_norms(cohort, frames, design, phenotypes)
            notes.append(
                Notice("model", "The model is of the controls alone, with one scan of each.")
            )
        if design.formula.terms:
            study = fit_study(design, frames, each_lesion, settings.regions, notes)
    _warn_of_protocols(cohort, study)
    repeats = repeats_of(cohort, settings.rescans, phenotypes)
    pooled = cohort.pooled_for(study.design.formula.columns if study else ())
    factors, numbered = (
        _factors(cohort, None if normative else study, phenotypes),
        visits_in_order(cohort.results, phenotypes),
    )
    # Results that are not pooled have only the summary, which keeps them apart.
    is_one_pipeline = all(r.pipeline == pooled[0].pipeline for r in pooled)
    described = [r.name for r in pooled] if is_one_pipeline else []
    atlases = {
        atlas: AtlasTables(
            tables[atlas],
            frame,
            summary_table(frame),
            descriptive_table(frame[frame["scan"].isin(described)], factors, numbered),
            reliability_table(without_reference(frame), repeats),
        )
        for atlas, frame in frames.items()
    }
    quality = quality_table(cohort, phenotypes)
    outliers = [f"{r['scan']} ({r['reason']})" for r in quality.rows if r.get("outlier") == "yes"]
    cohort.warn("outlier", "Outliers in quality, which stay in the tables", outliers)
    listed = {n: findings_table(cohort, own, phenotypes) for n, own in findings.items() if own.rows}
    return Analysis(cohort, atlases, quality, study, listed, normative)


def with_maps(analysis: Analysis, settings: Settings) -> Analysis:
    """Add the mean maps, and the model's voxel-wise test."""
    cohort, study, voxels = analysis.cohort, analysis.study, None
    if study:
        rows = {a: {(m.region, m.hemisphere) for m in one.fits} for a, one in study.atlases.items()}
        regions = rows if settings.regions else {}
        voxels = run_voxelwise(
            cohort.pooled_for(study.design.formula.columns),
            study.design,
            study.answered,
            regions,
            settings.permutations,
            study.notes,
        )
    return replace(analysis, mean_maps=list(mean_maps(cohort)), voxels=voxels)
