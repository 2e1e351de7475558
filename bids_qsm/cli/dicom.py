"""The commands of `bids-qsm-tools` that read a scanner's export."""

import argparse
from pathlib import Path

from bids_qsm.errors import DataError


def convert(arguments: argparse.Namespace) -> None:
    """Run `convert`."""
    from bids_qsm.workflows.tools.convert import run_convert

    run_convert(
        arguments.dicom_dir,
        arguments.output,
        key_path=arguments.key,
        labels=arguments.participant_labels,
        person_per_folder=arguments.person_per_folder,
        dry_run=arguments.dry_run,
    )


def export(arguments: argparse.Namespace) -> int:
    """Run `export`, and return its exit code."""
    from bids_qsm.workflows.tools.export import Folders, run_export

    given = (arguments.dicom_dir, arguments.bids_dir, arguments.results, arguments.output)
    failed = run_export(
        Folders(*(path.resolve() for path in given)),
        arguments.key,
        tuple(arguments.participant_label),
        include_doubtful=arguments.include_doubtful,
    )
    return DataError.exit_code if failed else 0


def _add_source(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dicom_dir", type=Path, metavar="DICOM_DIR", help="the scanner's export; it is only read")
    add(
        "--key",
        type=Path,
        metavar="FILE",
        help="the key from labels to people (default: BIDS_DIR_key.tsv, beside the dataset)",
    )


def add_convert_options(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bids-qsm-tools convert`."""
    _add_source(parser)
    add = parser.add_argument
    add("output", type=Path, metavar="BIDS_DIR", help="the dataset to make, or to add to")
    add("--dry-run", action="store_true", help="show what would become of each series")
    add(
        "--participant-labels",
        type=Path,
        metavar="FILE",
        help="a table of patient_id and participant_id (default: people are numbered)",
    )
    add(
        "--person-per-folder",
        action="store_true",
        help="each folder or archive in DICOM_DIR is one person; for files without a telling ID",
    )


def add_export_options(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `bids-qsm-tools export`."""
    _add_source(parser)
    add = parser.add_argument
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset that convert made from it")
    add("results", type=Path, metavar="OUT", help="the participant level's results")
    add("output", type=Path, metavar="DEST", help="for the series, which name the patients")
    add(
        "--participant-label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="only these people",
    )
    add("--include-doubtful", action="store_true", help="also scans in serious doubt, marked so")
