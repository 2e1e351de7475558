"""The group level: tables, mean maps and a report, from the derivatives alone."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from bids_qsm.anatomy import template
from bids_qsm.dataset.atlases import atlas_label
from bids_qsm.dataset.derivatives import locked, prepare_output, to_json
from bids_qsm.dataset.images import encode_image, new_image, open_image
from bids_qsm.dataset.phenotypes import Phenotypes
from bids_qsm.dataset.text import format_table, read_json
from bids_qsm.errors import DataError, MissingInputError, NothingMatchedError
from bids_qsm.files import write_atomically
from bids_qsm.reports.group_figures import mean_map_figure, region_figures
from bids_qsm.reports.pages import data_uri, render
from bids_qsm.settings import Settings
from bids_qsm.workflows.cohort import Cohort, Result, cohort_warnings, gather, name_some
from bids_qsm.workflows.group_tables import (
    PIPELINE,
    Table,
    as_frame,
    long_table,
    quality_table,
    summary_table,
)
from bids_qsm.workflows.log_file import logging_to
from bids_qsm.workflows.scan_files import COLUMN_DESCRIPTIONS

logger = logging.getLogger(__name__)

_SIDECARS = {
    "stats": {
        "Description": "Every scan's regions, joined to participants.tsv and sessions.tsv",
        **COLUMN_DESCRIPTIONS,
    },
    "summary": {
        "Description": (
            "Statistics of the scans' mean_ppm; different references, backgrounds, weights,"
            " regularisations and releases have their own rows"
        )
    },
    "qc": {
        "Description": (
            "Quality of each scan; outliers lie beyond a modified z-score of 3.5, or failed"
            " registration"
        )
    },
}


def _write_table(folder: Path, prefix: str, suffix: str, table: Table) -> None:
    write_atomically(folder / f"{prefix}_{suffix}.tsv", format_table(*table))
    write_atomically(folder / f"{prefix}_{suffix}.json", to_json(_SIDECARS[suffix]))


def _mean_and_sd(paths: list[Path]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Welford's method, one map at a time. A voxel counts only the maps that are valid there."""
    count, mean, squares = np.zeros((3, *template.SHAPE), np.float32)
    for path in paths:
        image = open_image(path)
        if image.shape != template.SHAPE:
            raise DataError(
                path,
                "it is not on the template's grid",
                "Run this participant again with --overwrite.",
            )
        chi = image.read()
        valid = chi != 0
        count += valid
        deviation = (chi - mean) * valid
        mean += deviation / np.maximum(count, 1)
        squares += deviation * (chi - mean)
    return mean, np.sqrt(np.maximum(squares, 0) / np.maximum(count - 1, 1)), count


def _write_mean_maps(cohort: Cohort, folder: Path, warnings: list[str]) -> list[tuple[str, bytes]]:
    def map_path(result: Result) -> Path:
        return result.outputs.path("Chimap.nii.gz", space=template.SPACE)

    results = [result for result in cohort.results if map_path(result).is_file()]
    prefix = f"space-{template.SPACE}_desc-{cohort.method}_stat"
    mixed = any(result.pipeline != results[0].pipeline for result in results)
    if mixed:
        warnings.append(
            f"{cohort.method}: No mean map was made, because references, backgrounds, weights,"
            " regularisations or releases differ."
        )
    if mixed or not results:
        for stale in folder.glob(f"{prefix}-*"):
            stale.unlink()
        return []
    if lacking := [r.outputs.name for r in cohort.results if not map_path(r).is_file()]:
        warnings.append(
            f"{cohort.method}: Not in the mean map, for want of a map in {template.SPACE} space:"
            f" {name_some(lacking)}."
        )
    volumes = dict(
        zip(("mean", "sd", "count"), _mean_and_sd([map_path(r) for r in results]), strict=True)
    )
    for statistic, volume in volumes.items():
        sidecar = {
            "Units": "scans" if statistic == "count" else "ppm",
            "Scans": [r.outputs.name for r in results],
            **results[0].pipeline,
        }
        write_atomically(
            folder / f"{prefix}-{statistic}_Chimap.nii.gz",
            encode_image(new_image(volume, template.AFFINE)),
        )
        write_atomically(folder / f"{prefix}-{statistic}_Chimap.json", to_json(sidecar))
    return [
        (f"Mean of {len(results)} maps in {template.SPACE} space", mean_map_figure(volumes["mean"]))
    ]


def _atlases(cohort: Cohort, settings: Settings) -> list[str]:
    found = sorted(
        {atlas for result in cohort.results for atlas in result.outputs.tables(result.record)}
    )
    return (
        found
        if settings.atlas is None
        else [atlas for atlas in found if atlas == atlas_label(settings.atlas)]
    )


def _analyse(
    cohort: Cohort, settings: Settings, phenotypes: Phenotypes, warnings: list[str]
) -> dict[str, Any]:
    folder, method = settings.output_dir / "group", cohort.method
    figures, summaries = [], {}
    for atlas in _atlases(cohort, settings):
        results = [r for r in cohort.results if atlas in r.outputs.tables(r.record)]
        if lacking := [
            r.outputs.name for r in cohort.results if atlas not in r.outputs.tables(r.record)
        ]:
            warnings.append(f"{method}: No table of atlas {atlas} for {name_some(lacking)}.")
        if (
            len(
                {
                    read_json(r.outputs.path("stats.json", atlas=atlas))["AtlasChecksum"]
                    for r in results
                }
            )
            > 1
        ):
            warnings.append(
                f"{method}: Different files were used under the atlas name {atlas}, and are pooled."
                " Run again with one."
            )
        table = long_table(results, atlas, phenotypes)
        frame = as_frame(table)
        columns, rows = summary_table(frame)
        _write_table(folder, f"atlas-{atlas}_desc-{method}", "stats", table)
        _write_table(folder, f"atlas-{atlas}_desc-{method}", "summary", (columns, rows))
        constant = {
            "hemisphere",
            *[c for c in PIPELINE if c != "reference" and frame[c].nunique() == 1],
        }
        summaries[atlas] = (
            [c for c in columns if c not in constant],
            [row for row in rows if row["hemisphere"] == "both"],
        )
        figures += [
            (f"{caption} (atlas {atlas})", picture) for caption, picture in region_figures(frame)
        ]
    figures += _write_mean_maps(cohort, folder, warnings)
    columns, rows = quality_table(cohort, phenotypes)
    _write_table(folder, f"desc-{method}", "qc", (columns, rows))
    if outliers := [
        f"{row['scan']} ({row['reason']})" for row in rows if row.get("outlier") == "yes"
    ]:
        warnings.append(
            f"{method}: Outliers in quality, which stay in the tables: {name_some(outliers)}."
        )
    shown = [column for column in columns if any(row.get(column) is not None for row in rows)]
    pictures = [(caption, data_uri(picture)) for caption, picture in figures]
    return {"method": method, "figures": pictures, "summaries": summaries, "quality": (shown, rows)}


def run_group_level(settings: Settings) -> Path:
    """Summarise each method apart, and return the report's path."""
    if not settings.bids_dir.is_dir():
        raise MissingInputError(
            settings.bids_dir,
            "no such folder",
            "Give the BIDS dataset's top folder; in a container, mount it.",
        )
    cohorts, phenotypes = gather(settings)
    if (
        settings.atlas
        and atlas_label(settings.atlas)
        and not any(_atlases(cohort, settings) for cohort in cohorts)
    ):
        raise NothingMatchedError(
            f"--atlas {settings.atlas}",
            "no participant has a table of it",
            "Run the participant level with it first.",
        )
    warnings = [warning for cohort in cohorts for warning in cohort_warnings(cohort, phenotypes)]
    report = settings.output_dir / "group.html"
    if settings.dry_run:
        for line in [
            f"Would summarise {len(c.results)} {c.method} results." for c in cohorts
        ] + warnings:
            logger.info("%s", line)
        return report

    prepare_output(settings.output_dir, settings.bids_dir)
    with logging_to(settings.output_dir, "group"), locked(settings.output_dir, "group"):
        sections = [_analyse(cohort, settings, phenotypes, warnings) for cohort in cohorts]
        warnings += phenotypes.notes
        reports = {path.stem for path in settings.output_dir.glob("sub-*.html")}
        write_atomically(
            report,
            render(
                "group.html",
                title="Group report",
                warnings=warnings,
                sections=sections,
                reports=reports,
            ),
        )
        for warning in warnings:
            logger.warning("%s", warning)
        logger.info("Report: %s", report)
    return report
