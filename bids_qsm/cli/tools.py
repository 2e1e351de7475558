"""`bids-qsm-tools`: everything that is not an analysis level."""

import argparse
import dataclasses
import logging
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_qsm.cli import dicom
from bids_qsm.cli.console import run_command
from bids_qsm.cli.parser import (
    Parser,
    add_b0_direction,
    add_folders,
    add_inputs,
    add_lesions,
    add_machine_options,
    add_memory,
    add_output_spaces,
    add_region_options,
    add_regularisation,
    add_run_options,
    add_threads,
    add_worker_threads,
    settings_from,
)
from bids_qsm.errors import DataError
from bids_qsm.method_table import METHOD_TABLE
from bids_qsm.release import __version__, bundled
from bids_qsm.settings import (
    DEFAULT_REFERENCE,
    as_tuple,
    check_direction,
    check_machine,
    check_regularisation,
    lesion_labels,
)

logger = logging.getLogger(__name__)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def _demo(arguments: argparse.Namespace) -> None:
    from bids_qsm.workflows.tools.demo import run_demo

    run_demo(arguments.folder, arguments.subjects)


def _device(arguments: argparse.Namespace) -> Any:
    from bids_qsm.networks.device import choose_device, use_threads

    check_machine(arguments.device, arguments.nprocs, getattr(arguments, "mem_gb", None))
    device, threads = choose_device(arguments.device), use_threads(arguments.nprocs)
    logger.info("Running on %s with %d thread%s.", device, threads, "s" if threads > 1 else "")
    return device


def _check(arguments: argparse.Namespace) -> None:
    from bids_qsm.workflows.tools.check import run_check

    run_check(_device(arguments), arguments.mem_gb)


def _invert(arguments: argparse.Namespace) -> None:
    from bids_qsm.dataset.images import open_image
    from bids_qsm.methods.catalogue import prepare_method
    from bids_qsm.workflows.running.resources import (
        inversion_bytes,
        network_memory_bytes,
        require_memory,
    )
    from bids_qsm.workflows.tools.invert import invert_file

    check_regularisation(arguments.regularisation)
    device = _device(arguments)
    options = prepare_method(
        arguments.method,
        None,
        arguments.weights,
        network_memory_bytes(arguments.mem_gb),
        arguments.regularisation,
    )
    check_direction(direction := tuple(arguments.b0_direction or ()))
    if arguments.mem_gb:
        require_memory(
            arguments.field, inversion_bytes(open_image(arguments.field)), arguments.mem_gb
        )
    invert_file(arguments.field, arguments.mask, arguments.output, options, device, direction)


def _regions(arguments: argparse.Namespace) -> None:
    from bids_qsm.dataset.inputs.roles import LABELS, MAGNITUDE, MAP, MAP_MASK, T1W
    from bids_qsm.networks.device import use_threads
    from bids_qsm.workflows.tools.regions import tabulate_map

    check_machine("cpu", arguments.nprocs, None)
    use_threads(arguments.nprocs)
    roles = MAP, MAP_MASK, MAGNITUDE, T1W, LABELS
    files = {role: getattr(arguments, role.column) for role in roles}
    regions = as_tuple(arguments.atlas), arguments.reference or DEFAULT_REFERENCE
    tabulate_map(files, arguments.output, *regions, overwrite=arguments.overwrite)


def _import(arguments: argparse.Namespace) -> int:
    from bids_qsm.dataset.inputs.roles import LABELS, LESIONS
    from bids_qsm.networks.device import use_threads
    from bids_qsm.workflows.running.resources import Machine
    from bids_qsm.workflows.scan.planning import RegionOptions
    from bids_qsm.workflows.tools.import_maps import import_maps

    check_machine("cpu", arguments.nprocs, arguments.mem_gb, arguments.omp_nthreads)
    use_threads(arguments.nprocs)
    atlases, spaces = as_tuple(arguments.atlas), as_tuple(arguments.output_spaces)
    folders = {LABELS: arguments.labels, LESIONS: arguments.lesions}
    summary = import_maps(
        arguments.maps.absolute(),
        arguments.output.absolute(),
        arguments.name,
        RegionOptions(
            atlases,
            arguments.reference or DEFAULT_REFERENCE,
            spaces,
            {role: path and path.absolute() for role, path in folders.items()},
            lesion_labels(arguments.lesion_label),
            arguments.microbleeds,
        ),
        arguments.inputs and arguments.inputs.absolute(),
        overwrite=arguments.overwrite,
        dry=arguments.dry_run,
        machine=Machine(arguments.nprocs, arguments.omp_nthreads, arguments.mem_gb),
    )
    return DataError.exit_code if summary.failed else 0


def _shipped_or_given(value: str, extension: str) -> Path:
    shipped = bundled("models") / f"{value}{extension}"
    return shipped if shipped.is_file() and not Path(value).is_file() else Path(value)


def _train(arguments: argparse.Namespace) -> None:
    from bids_qsm.training.loop import train
    from bids_qsm.training.recipe import read_recipe
    from bids_qsm.training.sources import Volumes

    recipe = read_recipe(_shipped_or_given(arguments.recipe, ".toml"))
    start = arguments.fine_tune and _shipped_or_given(arguments.fine_tune, ".safetensors")
    cache = arguments.cache or arguments.output / "volumes"
    volumes = Volumes(recipe, cache, arguments.data, arguments.anatomy)
    weights = train(
        recipe,
        volumes,
        arguments.output,
        _device(arguments),
        minutes=arguments.minutes,
        start_from=start,
    )
    logger.info("Weights: %s", weights)


def _slurm(arguments: argparse.Namespace) -> None:
    from bids_qsm.workflows.tools.slurm import Cluster, find_workload, submit_jobs, write_jobs

    settings = settings_from(arguments)
    cluster = Cluster(
        **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Cluster)}
    )
    subjects = (workload := find_workload(settings)).subjects
    logger.info(
        "Participants to run: %s.", " ".join(subjects) or "none; only the group job is left"
    )
    if settings.dry_run:
        return
    script = write_jobs(settings, cluster, workload)
    if arguments.submit:
        submit_jobs(script)
    else:
        logger.info("Submit the jobs with: bash %s", shlex.quote(str(script)))


def _add_regions_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", type=Path, metavar="MAP", help="susceptibility in ppm or ppb, from any tool")
    add("output", type=Path, metavar="OUT_DIR", help="where the labels, table and figure go")
    add(
        "--mask", type=Path, metavar="FILE", help="where the map holds (default: its non-zero part)"
    )
    add("--magnitude", type=Path, metavar="FILE", help="on the map's grid; it guides the labels")
    add("--t1w", type=Path, metavar="FILE", help="of the same person, on any grid")
    add_region_options(parser)
    add("--overwrite", action="store_true", help="replace the results of another map of this name")
    add_threads(parser)


def _add_import_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("maps", type=Path, metavar="MAPS", help="the tool's output folder, or a table of paths")
    add("output", type=Path, metavar="OUT", help="the derivatives, which may hold our own results")
    add("--name", required=True, help="what the group level calls this method, such as qsmxt")
    add_region_options(parser)
    add_lesions(parser)
    add_inputs(parser)
    add_output_spaces(parser)
    add("--dry-run", action="store_true", help="list each map's files, and write nothing")
    add("--overwrite", action="store_true", help="redo maps that are up to date")
    add_threads(parser)
    add_worker_threads(parser)
    add_memory(parser)


def _add_slurm_options(parser: argparse.ArgumentParser) -> None:
    add_folders(parser)
    add = parser.add_argument_group("the cluster").add_argument
    add("--submit", action="store_true", help="submit the jobs as well as writing them")
    add(
        "--image",
        type=Path,
        metavar="SIF",
        help="run through this Apptainer image (default: this installation)",
    )
    add("--gpu", action="store_true", help="ask for one GPU a task")
    add("--partition")
    add(
        "--group-partition",
        metavar="PARTITION",
        help="for the group job (default: the cluster's with --gpu, else --partition)",
    )
    add("--account")
    add("--time", default="00:30:00", help="for each task (default: %(default)s)")
    add("--memory", help="for each job, such as 8G (default: by the scans' sizes and their number)")
    add(
        "--cpus",
        type=_positive,
        default=4,
        metavar="N",
        help="for each task (default: %(default)s)",
    )
    add("--max-running", type=_positive, metavar="N", help="the most tasks that run at once")
    add_run_options(parser)


def build_parser() -> Parser:
    """The parser of `bids-qsm-tools`."""
    parser = Parser(prog="bids-qsm-tools", description="Tools beside the bids-qsm BIDS App.")
    parser.add_argument("--version", action="version", version=f"bids-qsm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        return subparser

    convert = command("convert", dicom.convert, "turn a folder of DICOM files into a BIDS dataset")
    dicom.add_convert_options(convert)

    export = command("export", dicom.export, "write the maps as DICOM series, for a PACS")
    dicom.add_export_options(export)

    demo = command("demo", _demo, "simulate a small cohort and run both analysis levels on it")
    demo.add_argument(
        "folder", type=Path, nargs="?", default=Path("demo"), help="default: %(default)s"
    )
    demo.add_argument(
        "--subjects", type=_positive, default=12, metavar="N", help="default: %(default)s"
    )

    check = command("check", _check, "show what this installation has, and prove it on a test scan")
    add_machine_options(check)

    invert = command("invert", _invert, "dipole inversion: from one local field to its map")
    invert.add_argument("field", type=Path, metavar="FIELD", help="local field in ppm")
    invert.add_argument("mask", type=Path, metavar="MASK", help="where the field is valid")
    invert.add_argument(
        "output", type=Path, metavar="OUT", help="the map to write, .nii.gz or .nii"
    )
    invert.add_argument(
        "--method",
        choices=[name for name, method in METHOD_TABLE.items() if not method.from_echoes],
        default="xqsm",
        help="default: %(default)s",
    )
    invert.add_argument("--weights", type=Path, metavar="PATH", help="in place of the shipped ones")
    add_regularisation(invert)
    add_b0_direction(invert, "the header")
    add_machine_options(invert)

    regions = command("regions", _regions, "segment and measure the ROIs of a finished map")
    _add_regions_options(regions)

    importer = command("import", _import, "measure a cohort of another tool's maps")
    _add_import_options(importer)

    train = command("train", _train, "train a network, or resume its training")
    train.add_argument(
        "recipe",
        metavar="RECIPE",
        help="a TOML file, or a shipped one: iqsm, xqsm, deepqsm, qsmgan, published/xqsm, ...",
    )
    train.add_argument(
        "output", type=Path, metavar="OUT", help="folder for the weights and the checkpoint"
    )
    train.add_argument(
        "--minutes",
        type=float,
        default=math.inf,
        help="stop after this long; the same command resumes",
    )
    train.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="your own maps as labels, in place of simulated ones",
    )
    train.add_argument(
        "--anatomy",
        type=Path,
        metavar="DIR",
        help="label maps of real heads to simulate from, in place of the recipe's folder",
    )
    train.add_argument(
        "--fine-tune",
        metavar="WEIGHTS",
        help="start from a weights file, or from a method's shipped weights",
    )
    train.add_argument(
        "--cache", type=Path, metavar="DIR", help="where volumes are kept (default: OUT/volumes)"
    )
    add_machine_options(train, memory=False)

    for subparser in (convert, export, demo, check, invert, regions, importer, train):
        subparser.add_argument(
            "-v", "--verbose", action="count", default=0, help="more detail, and tracebacks"
        )
    _add_slurm_options(
        command(
            "slurm",
            _slurm,
            "write, and on request submit, Slurm jobs for the unfinished participants",
        )
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Parse the arguments, run, and return the exit code."""
    arguments = build_parser().parse_args(argv)
    places = (getattr(arguments, name, None) for name in ("output_dir", "output", "folder"))
    output = next(filter(None, places), None)
    return run_command(lambda: arguments.run(arguments) or 0, arguments.verbose, output)
