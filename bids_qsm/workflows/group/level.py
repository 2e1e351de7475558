"""The group level: tables, mean maps, a model and a report, from the derivatives alone."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bids_qsm.dataset.derivatives.outputs import locked, prepare_output
from bids_qsm.dataset.labels.atlases import atlas_label
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import MissingInputError, NothingMatchedError
from bids_qsm.files import write_atomically
from bids_qsm.reports.group_figures import region_figures, thumbnail
from bids_qsm.reports.pages import QUALITY_MEASURES, data_uri, render
from bids_qsm.settings import Settings
from bids_qsm.workflows.group.cohort import Cohort, cohort_warnings, gather, name_some
from bids_qsm.workflows.group.maps import write_mean_maps
from bids_qsm.workflows.group.quality import quality_table, shown_quality
from bids_qsm.workflows.group.tables import (
    as_frame,
    long_table,
    shown_summary,
    summary_table,
    write_table,
)
from bids_qsm.workflows.running.log_file import logging_to

if TYPE_CHECKING:
    from bids_qsm.workflows.group.model import Study

logger = logging.getLogger(__name__)


def _atlases(cohort: Cohort, settings: Settings) -> list[str]:
    found = sorted({atlas for result in cohort.results for atlas in result.tables})
    return [a for a in found if settings.atlas is None or a == atlas_label(settings.atlas)]


def _write_atlas_tables(
    cohort: Cohort, atlas: str, phenotypes: Phenotypes, folder: Path, warnings: list[str]
) -> tuple[pd.DataFrame, tuple[list[str], list[dict[str, Any]]]]:
    """Returns the rows that are summarised, and their summary as the page shows it."""
    results = [result for result in cohort.results if atlas in result.tables]
    if lacking := [r.outputs.name for r in cohort.results if atlas not in r.tables]:
        warnings.append(f"No table of atlas {atlas} for {name_some(lacking)}.")
    if (
        len(
            {read_json(r.outputs.path("stats.json", atlas=atlas))["AtlasChecksum"] for r in results}
        )
        > 1
    ):
        warnings.append(
            f"Different files were used under the atlas name {atlas}, and are pooled. Run again"
            " with one."
        )
    table, prefix = long_table(results, atlas, phenotypes), f"atlas-{atlas}_desc-{cohort.method}"
    frame = as_frame(table)
    frame = frame[frame["scan"].isin([result.outputs.name for result in cohort.summarised])]
    summary = summary_table(frame)
    write_table(folder, prefix, "stats", table)
    write_table(folder, prefix, "summary", summary)
    return frame, shown_summary(summary)


def _analyse(
    cohort: Cohort, study: "Study | None", settings: Settings, phenotypes: Phenotypes
) -> tuple[dict[str, Any], list[str]]:
    """One method's section of the report, and its warnings."""
    folder, warnings = settings.output_dir / "group", list[str]()
    frames, summaries, figures, model = {}, {}, [], None
    for atlas in _atlases(cohort, settings):
        frames[atlas], summaries[atlas] = _write_atlas_tables(
            cohort, atlas, phenotypes, folder, warnings
        )
        figures += [(f"{text} (atlas {atlas})", png) for text, png in region_figures(frames[atlas])]
    figures += write_mean_maps(cohort, folder, warnings)
    quality = quality_table(cohort, phenotypes)
    write_table(folder, f"desc-{cohort.method}", "qc", quality)
    if outliers := [
        f"{row['scan']} ({row['reason']})" for row in quality[1] if row.get("outlier") == "yes"
    ]:
        warnings.append(f"Outliers in quality, which stay in the tables: {name_some(outliers)}.")
    if study:
        from bids_qsm.workflows.group.model import run_study

        model = run_study(study, frames, folder, settings.permutations)
        warnings += study.notes
    shown = shown_quality(quality)
    rows = {row["scan"]: row for row in shown["rows"]}
    pictures = ((rows[r.outputs.name], thumbnail(r.outputs.figure("chi"))) for r in cohort.results)
    section = {
        "method": cohort.method,
        "model": model,
        "figures": [(caption, data_uri(picture)) for caption, picture in figures],
        "summaries": summaries,
        "thumbnails": [(row, data_uri(picture)) for row, picture in pictures if picture],
        "quality": shown,
    }
    return section, [f"{cohort.method}: {warning}" for warning in warnings]


def _plan_studies(
    cohorts: list[Cohort], phenotypes: Phenotypes, settings: Settings
) -> dict[str, "Study"]:
    if settings.model is None:
        return {}
    # statsmodels and nilearn take seconds to import.
    from bids_qsm.workflows.group.model import plan_study

    return {c.method: plan_study(c, phenotypes, settings) for c in cohorts if c.results}


def run_group_level(settings: Settings) -> Path:
    """Summarise each method apart, and return the report's path."""
    if not settings.bids_dir.is_dir():
        remedy = "Give the BIDS dataset's top folder; in a container, mount it."
        raise MissingInputError(settings.bids_dir, "no such folder", remedy)
    cohorts, phenotypes = gather(settings)
    if (
        settings.atlas
        and atlas_label(settings.atlas)
        and not any(_atlases(c, settings) for c in cohorts)
    ):
        remedy = "Run the participant level with it first."
        raise NothingMatchedError(
            f"--atlas {settings.atlas}", "no participant has a table of it", remedy
        )
    warnings = [warning for cohort in cohorts for warning in cohort_warnings(cohort, phenotypes)]
    studies, report = (
        _plan_studies(cohorts, phenotypes, settings),
        settings.output_dir / "group.html",
    )
    if settings.dry_run:
        lines = [f"Would summarise {len(c.summarised)} {c.method} results." for c in cohorts]
        for line in lines + warnings + [note for study in studies.values() for note in study.notes]:
            logger.info("%s", line)
        return report

    prepare_output(settings.output_dir, settings.bids_dir)
    with logging_to(settings.output_dir, "group"), locked(settings.output_dir, "group"):
        analyses = [_analyse(c, studies.get(c.method), settings, phenotypes) for c in cohorts]
        warnings += [warning for _, own in analyses for warning in own] + phenotypes.notes
        page = render(
            "group.html",
            title="Group report",
            warnings=warnings,
            sections=[section for section, _ in analyses],
            reports={path.stem for path in settings.output_dir.glob("sub-*.html")},
            usual={name: measure.usual for name, measure in QUALITY_MEASURES.items()},
        )
        write_atomically(report, page)
        for warning in warnings:
            logger.warning("%s", warning)
        logger.info("Report: %s", report)
    return report
