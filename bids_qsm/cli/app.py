"""`bids-qsm`: the BIDS App."""

import argparse
import logging
from collections.abc import Sequence

from bids_qsm.cli.console import run_command
from bids_qsm.cli.parser import build_parser, settings_from
from bids_qsm.errors import DataError
from bids_qsm.settings import WORK_DIR_NOTE

logger = logging.getLogger(__name__)


def _run(arguments: argparse.Namespace) -> int:
    settings = settings_from(arguments)
    if arguments.work_dir:
        logger.info(WORK_DIR_NOTE, arguments.work_dir)
    if arguments.analysis_level == "group":
        from bids_qsm.workflows.group.level import run_group_level

        run_group_level(settings)
        return 0
    from bids_qsm.workflows.participant import run_participant_level

    return DataError.exit_code if run_participant_level(settings).failed else 0


def main(argv: Sequence[str] | None = None) -> int:
    """Parse the arguments, run, and return the exit code."""
    arguments = build_parser().parse_args(argv)
    return run_command(lambda: _run(arguments), arguments.verbose, arguments.output_dir)
