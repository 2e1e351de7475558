"""The BIDS App's arguments."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any, NoReturn

from bids_qsm import settings
from bids_qsm.errors import UsageError
from bids_qsm.method_table import DEFAULT_METHOD, METHODS
from bids_qsm.release import __version__
from bids_qsm.settings import Settings
from bids_qsm.spaces import FSL_MNI, MNI, T1W


class Parser(argparse.ArgumentParser):
    """Exits with the BIDS Apps code for wrong usage, and takes no abbreviations."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        """Print the usage and exit with 64."""
        self.print_usage(sys.stderr)
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Options also answer to their underscore spelling, without doubling the help."""
        words = []
        for word in map(str, sys.argv[1:] if args is None else args):
            name, equals, value = word.partition("=")
            words.append(name.replace("_", "-") + equals + value if word.startswith("--") else word)
        return super().parse_known_args(words, namespace)


def add_folders(parser: argparse.ArgumentParser) -> None:
    """The two folders that every run needs."""
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="the BIDS dataset; it is only read"
    )
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="where the derivatives go"
    )


def add_threads(parser: Any) -> None:
    """Add the option for the number of threads, under each name that BIDS Apps give it."""
    parser.add_argument(
        *("--nprocs", "--n-cpus", "--nthreads"),
        type=int,
        metavar="N",
        help="cores to use (default: those that the job was given)",
    )


def add_worker_threads(parser: Any) -> None:
    """Add the option for the threads of each scan, where several run side by side."""
    parser.add_argument(
        "--omp-nthreads",
        type=int,
        metavar="N",
        help="threads for each scan (default: as many scans at a time as cores and memory allow)",
    )


def megabytes(text: str) -> float:
    """Read a number of megabytes, and return it in gigabytes."""
    return float(text) / 1000


class _LastCap(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        if namespace.mem_gb is not None:
            print(f"The memory is capped twice; the last, {option}, holds.", file=sys.stderr)
        namespace.mem_gb = values


def add_memory(parser: Any) -> None:
    """Add the cap on the memory, in either unit."""
    parser.add_argument(
        "--mem-gb",
        action=_LastCap,
        type=float,
        metavar="GB",
        help="a cap on the memory; work that cannot keep within it is refused",
    )
    parser.add_argument(
        "--mem-mb",
        action=_LastCap,
        dest="mem_gb",
        type=megabytes,
        default=argparse.SUPPRESS,
        metavar="MB",
        help="the same, in megabytes",
    )


def add_machine_options(parser: Any, *, memory: bool = True) -> None:
    """Where and with how much a command runs."""
    parser.add_argument(
        "--device",
        default="auto",
        help="auto (default: CUDA where there is one), cpu, cuda or cuda:N",
    )
    add_threads(parser)
    if memory:
        add_memory(parser)


def add_b0_direction(options: argparse._ActionsContainer, default: str) -> None:
    """`default` says where it comes from otherwise."""
    options.add_argument(
        "--b0-direction",
        type=float,
        nargs=3,
        metavar=("I", "J", "K"),
        help=f"the main field's direction, in the image's voxel axes (default: from {default})",
    )


def add_regularisation(parser: Any) -> None:
    """The one setting that trades noise against detail."""
    parser.add_argument(
        "--regularisation",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="a factor for the regularisation of the dipole inversion, which is set from the scan's"
        " noise; above 1 gives less noise and less detail (default: 1)",
    )


def add_region_options(parser: Any) -> None:
    """Which regions are measured, and against what."""
    parser.add_argument(
        "--atlas",
        action="append",
        help="the regions of interest (ROIs): DGM, the deep grey matter (default); wholebrain; a"
        " TemplateFlow atlas as NAME or NAME:VARIANT; a dseg file in MNI space; or none. Repeat the"
        " option for several",
    )
    parser.add_argument(
        "--labels",
        type=Path,
        metavar="DIR",
        help="each person's own segmentation, from fMRIPrep, FreeSurfer, SynthSeg or edited by you",
    )
    parser.add_argument(
        "--reference",
        metavar="REGION",
        help="the reference region, which reads zero: brain (default), csf, none, or an ROI",
    )


def add_lesions(parser: Any) -> None:
    """The user's masks of lesions, and our own search for foci."""
    parser.add_argument(
        "--lesions",
        type=Path,
        metavar="DIR",
        help="each person's lesion mask, drawn on a FLAIR, T2w or T1w; each lesion is measured, and"
        " tested for a paramagnetic rim",
    )
    parser.add_argument(
        "--lesion-label",
        type=int,
        nargs="+",
        action="extend",
        metavar="N",
        help="the value that lesions have in those files, if these hold other labels too",
    )
    parser.add_argument(
        "--microbleeds",
        action="store_true",
        help="also list candidates for microbleeds and small calcifications, for you to confirm",
    )


def add_inputs(parser: Any) -> None:
    """The table that overrules the finder."""
    parser.add_argument(
        "--inputs",
        type=Path,
        metavar="FILE",
        help="a table of each person's or visit's files; --dry-run writes it if it is absent",
    )


def add_output_spaces(parser: Any) -> None:
    """Where else the maps are written."""
    parser.add_argument(
        "--output-spaces",
        nargs="+",
        action="extend",
        metavar="SPACE",
        help=f"also write the maps in {MNI}, {FSL_MNI} or {T1W} space; add :res-2 for"
        " voxels of 2 mm",
    )


def _add_group_options(parser: Any) -> None:
    parser.add_argument(
        "--model",
        metavar="FORMULA",
        help="the predictors and covariates of a linear model, from participants.tsv, such as"
        ' "group + age + sex"; for another outcome, write "MMSE ~ mean_ppm + age"',
    )
    parser.add_argument(
        "--model-name",
        metavar="NAME",
        help="keep this model's results and page in group/model-NAME, beside other models'",
    )
    parser.add_argument(
        "--regions",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="confine the tests, and their correction for multiple comparisons, to these ROIs"
        " (default: all); add _L, _R or _both to choose the side",
    )
    parser.add_argument(
        "--rescans",
        nargs="+",
        action="extend",
        metavar="SESSION",
        help="sessions between which nothing has changed, for test-retest reliability (ICC)"
        " (default: a visit's runs)",
    )
    parser.add_argument(
        "--norms",
        metavar="CONTROLS|FILE",
        help="at the group level, the controls to fit a normative model to, such as group=control;"
        " at the participant level, its file, which gives each scan z-scores",
    )
    parser.add_argument(
        "--reference-level",
        nargs="+",
        action="extend",
        metavar="COLUMN=LEVEL",
        help="the level that a factor's others are compared with, such as group=control",
    )
    parser.add_argument(
        "--permutations",
        type=int,
        default=settings.DEFAULT_PERMUTATIONS,
        metavar="N",
        help="for the model's voxel-wise test; 0 skips it (default: %(default)s)",
    )
    parser.add_argument(
        "--include-doubtful",
        action="store_true",
        help="also use the scans that quality control has put in serious doubt",
    )
    parser.add_argument(
        "--exclude",
        type=Path,
        metavar="FILE",
        help="a table of QC verdicts, as the reports save: scans to leave out, and rims and"
        " microbleeds to confirm or reject",
    )


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """One option for each field of `Settings`."""
    selection = parser.add_argument_group("what to process")
    add = selection.add_argument
    add(
        "--participant-label",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="with or without sub- (default: all)",
    )
    add(
        "--session-label",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="with or without ses- (default: all)",
    )
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help='JSON such as {"gre": {"acquisition": "qsm"}}',
    )
    add_inputs(selection)

    reconstruction = parser.add_argument_group("reconstruction")
    add = reconstruction.add_argument
    add(
        "--method",
        help=f"{', '.join(METHODS)} (default: {DEFAULT_METHOD}). The group level takes all that it"
        " finds, or the one that is named, which may be an imported one",
    )
    add(
        "--background",
        choices=settings.BACKGROUNDS,
        help="background field removal, for every method but iqsm (default: lbv)",
    )
    add_regularisation(reconstruction)
    add(
        "--weights",
        type=Path,
        metavar="PATH",
        help="your own or the authors' checkpoints, in place of the shipped ones",
    )
    add(
        "--masks",
        type=Path,
        metavar="DIR",
        help="a derivatives folder with brain masks, in place of the app's brain extraction",
    )
    add(
        "--phase-sign",
        choices=settings.PHASE_SIGNS,
        default="auto",
        help="positive if phase rises with the field, as for Siemens (default: auto)",
    )
    add("--field-strength", type=float, metavar="TESLA", help="for scans whose sidecars lack it")
    add_b0_direction(reconstruction, "the header and the data")

    add(
        "--swi",
        action="store_true",
        help="also write a susceptibility-weighted image and its minimum intensity projection",
    )
    add(
        "--separate-sources",
        action="store_true",
        help="source separation: also write a paramagnetic (iron) and a diamagnetic (myelin) map",
    )
    add(
        "--r2-maps",
        type=Path,
        metavar="DIR",
        help="for --separate-sources: a derivatives folder with each visit's R2map or T2map",
    )
    add(
        "--relaxivity",
        type=float,
        metavar="RATE",
        help="for --separate-sources: R2' in 1/s per ppm (default: 137 at 3 T, and proportional to"
        " the field strength)",
    )

    regions = parser.add_argument_group("regions")
    add_region_options(regions)
    add_lesions(regions)
    add_output_spaces(regions)

    _add_group_options(parser.add_argument_group("the group level"))

    group = parser.add_argument_group("running")
    add_machine_options(group)
    add_worker_threads(group)
    group.add_argument(
        "--dry-run", action="store_true", help="list each scan's files and stages; process nothing"
    )
    group.add_argument("--overwrite", action="store_true", help="redo scans that are up to date")
    group.add_argument(
        "--skip-bids-validation",
        action="store_true",
        help="do not require dataset_description.json",
    )
    group.add_argument(
        "-v", "--verbose", action="count", default=0, help="more detail, and tracebacks"
    )


def build_parser() -> Parser:
    """The parser of `bids-qsm`."""
    parser = Parser(
        prog="bids-qsm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=(
            "Quantitative susceptibility mapping (QSM): maps, tables of the deep grey matter and"
            " quality control reports from gradient-echo phase and magnitude."
        ),
        epilog=(
            "bids-qsm-tools has the conversion from DICOM, the demo, a self-test, training, Slurm"
            " jobs, dipole inversion of a single field, and ROI tables for any map."
        ),
    )
    add_folders(parser)
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="reconstruct each scan, or summarise the results",
    )
    parser.add_argument("--version", action="version", version=f"bids-qsm {__version__}")
    add_run_options(parser)
    parser.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="taken as by other BIDS Apps, but not needed: there are no intermediate files",
    )
    return parser


def settings_from(arguments: argparse.Namespace) -> Settings:
    """What was not given keeps its default."""
    values = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Settings)}
    return Settings(**{name: value for name, value in values.items() if value is not None})
