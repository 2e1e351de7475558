"""The group level: compute, write and draw, from the derivatives alone."""

import itertools
import logging
import math
from pathlib import Path

from bids_qsm.dataset.derivatives.outputs import locked, prepare_output
from bids_qsm.errors import DataError, MissingInputError, UsageError
from bids_qsm.files import write_atomically
from bids_qsm.networks.device import use_threads
from bids_qsm.notices import Notice
from bids_qsm.quantities import QUANTITIES
from bids_qsm.reports.model_text import findings_in_words
from bids_qsm.reports.pages import render
from bids_qsm.settings import PARTICIPANT_OPTIONS, Settings
from bids_qsm.workflows.group.analysis import Analysis, analyse_tables, with_maps
from bids_qsm.workflows.group.cohort import gather, name_some
from bids_qsm.workflows.group.files import GroupFolder, analysis_files
from bids_qsm.workflows.group.maps import spaces_of
from bids_qsm.workflows.group.model import names_of
from bids_qsm.workflows.group.page import Page
from bids_qsm.workflows.group.pooling import (
    leave_out_doubtful,
    leave_out_rejected,
    leave_out_stale,
    warn_of_differences,
)
from bids_qsm.workflows.group.reference import apply_reference
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.resources import group_bytes, require_memory
from bids_qsm.workflows.scan.resampling import template_grid

logger = logging.getLogger(__name__)


def _require_answers(analyses: list[Analysis], regions: tuple[str, ...]) -> None:
    frames = [one.frame for analysis in analyses for one in analysis.atlases.values()]
    known = (
        {name for frame in frames for name in names_of(frame).to_numpy().flat} if regions else ()
    )
    if unknown := [name for name in regions if name.lower() not in known]:
        names = name_some(list(dict.fromkeys(name for frame in frames for name in frame["region"])))
        raise UsageError(
            "--regions", f"no table has a region {unknown[0]!r}", f"There are: {names}."
        )
    studies = [analysis.study for analysis in analyses if analysis.study]
    if studies and not any(study.answered for study in studies):
        reasons = next(iter(studies[0].atlases.values())).effects["note"]
        outcome = studies[0].design.formula.outcome.column
        cause = f"no term can be estimated for {outcome}: {reasons.mode()[0]}"
        remedy = "Check the outcome and the regions, or simplify the model."
        if not any(own.effects["n"].any() for one in studies for own in one.atlases.values()):
            remedy = "The participants' reports say why it was not measured."
        raise DataError("--model", cause, remedy)


def _analyse_tables(settings: Settings) -> tuple[list[Analysis], list[Notice]]:
    """Each method's, and the warnings that concern them all."""
    if not settings.bids_dir.is_dir():
        remedy = "Give the BIDS dataset's top folder; in a container, mount it."
        raise MissingInputError(settings.bids_dir, "no such folder", remedy)
    cohorts, phenotypes = gather(settings)
    unused = settings.notes_on(PARTICIPANT_OPTIONS, "participant")
    notes = [Notice("option-unused", text) for text in unused]
    if settings.exclude:
        notes += leave_out_rejected(cohorts, settings.exclude, phenotypes.subjects)
    if settings.reference:
        apply_reference(cohorts, settings.reference)
    for cohort in cohorts:
        leave_out_doubtful(cohort, include_doubtful=settings.include_doubtful)
        leave_out_stale(cohort, phenotypes, settings.bids_dir)
        warn_of_differences(cohort, phenotypes)
    analyses = [analyse_tables(cohort, phenotypes, settings) for cohort in cohorts]
    _require_answers(analyses, settings.regions)
    return analyses, notes + [Notice("table", text) for text in phenotypes.notes]


def _require_memory(analyses: list[Analysis], settings: Settings) -> None:
    grids = [
        math.prod(template_grid(spaces[0])[0])
        for one in analyses
        for quantity in QUANTITIES
        if (spaces := next(filter(None, (spaces_of(r, quantity) for r in one.cohort.pooled)), []))
    ]
    scans = sum(len(one.cohort.results) for one in analyses)
    tests_voxels = bool(grids and settings.model and settings.permutations)
    needed_bytes = group_bytes(scans, grids, tests_voxels=tests_voxels)
    require_memory("The group level", needed_bytes, settings.mem_gb)


def _warning_lines(analyses: list[Analysis], notes: list[Notice]) -> list[str]:
    return [f"{one.cohort.method}: {text}" for one in analyses for text in one.warnings] + [*notes]


def _tell(analysis: Analysis) -> None:
    if study := analysis.study:
        effects = {atlas: one.effects for atlas, one in study.atlases.items()}
        for line in findings_in_words(
            analysis.cohort.method, study.design, study.contrasts, effects
        ):
            logger.info("%s", line)


def run_group_level(settings: Settings) -> tuple[Path, list[Path]]:
    """Summarise each method apart. Returns the report's path, and those of the tables and maps."""
    use_threads(settings.nprocs)
    analyses, notes = _analyse_tables(settings)
    _require_memory(analyses, settings)
    folder = GroupFolder(settings.output_dir, settings.model_name)
    if settings.dry_run:
        for one in analyses:
            logger.info(
                "Would summarise %d %s results.", len(one.cohort.summarised), one.cohort.method
            )
        for line in _warning_lines(analyses, notes):
            logger.info("%s", line)
        return folder.page, []

    prepare_output(settings.output_dir, settings.bids_dir)
    with logging_to(settings.output_dir, "group"), locked(settings.output_dir, folder.path.name):
        # Until the last step puts the report in its place, nothing here looks finished.
        write_atomically(folder.page, render("unfinished.html", title="Group report: unfinished"))
        folder.clear(settings.method)
        analyses = [with_maps(analysis, settings) for analysis in analyses]
        page, written = Page(folder, analyses), []
        for name, content in itertools.chain(*map(analysis_files, analyses)):
            write_atomically(folder.path / name, content)
            written.append(name)
        text = page.render(notes, settings.regions, written)
        for name, content in page.files.items():
            write_atomically(folder.path / name, content)
        write_atomically(folder.page, text)
        page.list_in_study(has_verdicts=settings.exclude is not None)
        for warning in _warning_lines(analyses, notes):
            logger.warning("%s", warning)
        for analysis in analyses:
            _tell(analysis)
        logger.info("Report: %s", folder.page)
    return folder.page, [folder.path / name for name in written]
