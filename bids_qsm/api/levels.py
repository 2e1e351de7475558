"""The two levels of the BIDS App, as functions."""

from pathlib import Path, PosixPath
from typing import Any

import pandas as pd

from bids_qsm.api.options import settings_of
from bids_qsm.dataset.text.tables import NOT_AVAILABLE
from bids_qsm.workflows.participant import run_participant_level
from bids_qsm.workflows.scan.cohort import RunSummary


class GroupReport(PosixPath):
    """The path of the group's page.

    Attributes:
        tables: Each table of that run by its file's name, such as atlas-DGM_desc-iqsm_model.
    """

    tables: dict[str, pd.DataFrame]

    def __reduce__(self) -> tuple[Any, ...]:
        # A path pickles and copies only its parts.
        return type(self), (str(self),), vars(self)


def run_participant(bids_dir: str | Path, output_dir: str | Path, **options: Any) -> RunSummary:
    """Make the maps, tables and report of every scan, as `bids-qsm … participant` does.

    Args:
        bids_dir: The BIDS dataset, which is only read.
        output_dir: Where the derivatives go. Scans that are up to date there are skipped.
        **options: The command line's, with underscores, such as `participant_label=["01"]`.

    Returns:
        The scans' names in `processed` and `skipped`. A scan that fails raises nothing: `failed`
        maps its name to its error. After a dry run, `processed` has the scans that would be.

    Raises:
        BidsQsmError: If the dataset, the output folder or an option cannot be used.
    """
    return run_participant_level(settings_of(bids_dir, output_dir, **options))


def run_group(bids_dir: str | Path, output_dir: str | Path, **options: Any) -> GroupReport:
    """Summarise the results, and fit any model, as `bids-qsm … group` does.

    Args:
        bids_dir: The BIDS dataset. Only its tables of participants and sessions are read.
        output_dir: The folder that the participant level wrote to.
        **options: The command line's, with underscores, such as `model="group + age"`.

    Returns:
        The path of the group's report, which also has the `tables`.

    Raises:
        BidsQsmError: If there are no results, or the model cannot be fitted.
    """
    from bids_qsm.workflows.group.level import run_group_level

    page, written = run_group_level(settings_of(bids_dir, output_dir, **options))
    report = GroupReport(page)
    report.tables = {
        path.stem: pd.read_csv(path, sep="\t", na_values=NOT_AVAILABLE, keep_default_na=False)
        for path in written
        if path.suffix == ".tsv"
    }
    return report
