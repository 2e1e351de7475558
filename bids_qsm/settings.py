"""What a run was asked to do. The command line and the Python API both end here."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.errors import UsageError
from bids_qsm.spaces import Space

BACKGROUNDS = ("resharp", "vsharp", "lbv", "iqfm")
PHASE_SIGNS = ("auto", "positive", "negative")
DEFAULT_ATLAS = "DGM"
DEFAULT_PERMUTATIONS = 1000
DEFAULT_REFERENCE = "brain"
MODEL_OPTIONS = ("reference_level", "regions", "model_name")
GROUP_OPTIONS = ("model", *MODEL_OPTIONS, "permutations", "include_doubtful", "exclude", "rescans")
PARTICIPANT_OPTIONS = (
    *("bids_filter_file", "background", "weights", "masks", "phase_sign", "field_strength"),
    *("output_spaces", "regularisation", "swi", "labels", "lesions", "microbleeds"),
    *("separate_sources", "relaxivity", "b0_direction", "r2_maps", "lesion_label", "inputs"),
    "omp_nthreads",
)
INPUT_PATHS = (
    *("bids_filter_file", "weights", "masks", "labels", "lesions", "exclude"),
    *("r2_maps", "inputs"),
)
FIELD_RANGE_T = (0.02, 22.0)
RELAXIVITY_RANGE_PER_S_PPM = (10.0, 2000.0)
REGULARISATION_RANGE = (0.1, 10.0)
WORK_DIR_NOTE = "Nothing goes to %s: bids-qsm has no intermediate files."


def flag(name: str) -> str:
    """The option that sets a field of `Settings`."""
    return f"--{name.replace('_', '-')}"


def require_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    """Refuse a value that is neither absent nor one of the choices."""
    if value is not None and value not in choices:
        raise UsageError(option, f"{value!r} is not known", f"Choose from {', '.join(choices)}.")


def _bare_labels(
    option: str, key: str, labels: tuple[str, ...] | list[str] | str
) -> tuple[str, ...]:
    """Labels without their prefix, each once."""
    bare = [str(label).removeprefix(f"{key}-") for label in as_tuple(labels)]
    for label in bare:
        if not re.fullmatch(r"[A-Za-z0-9+-]+", label):
            raise UsageError(
                option,
                f"{label!r} is not a BIDS label",
                "Give letters and digits, with spaces between labels.",
            )
    return tuple(dict.fromkeys(bare))


def as_tuple(values: Iterable[str | Path] | str | Path | None) -> tuple[str, ...]:
    """An option that may be given several times, as its different values."""
    several = (values,) if isinstance(values, str | Path) else values or ()
    return tuple(dict.fromkeys(map(str, several)))


def _require_range(option: str, number: float | None, low: float, high: float) -> None:
    if number is not None and not low <= number <= high:
        raise UsageError(
            option, f"{number} is out of range", f"Give a number from {low:g} to {high:g}."
        )


def lesion_labels(given: Iterable[int] | int | None) -> tuple[int, ...]:
    """The values of --lesion-label, each once."""
    labels = sorted({given} if isinstance(given, int) else set(map(int, given or ())))
    for label in labels:
        _require_range("--lesion-label", label, 1, 2**20)
    return tuple(labels)


def check_machine(
    device: str, nprocs: int | None, mem_gb: float | None, omp_nthreads: int | None = None
) -> None:
    """Refuse a device, a thread count or an amount of memory that makes no sense."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", device):
        raise UsageError(
            "--device", f"{device!r} is not known", "Choose auto, cpu, cuda or cuda:N."
        )
    _require_range("--nprocs", nprocs, 1, 4096)
    _require_range("--omp-nthreads", omp_nthreads, 1, 4096)
    _require_range("--mem-gb", mem_gb, 0.1, 1e6)


def check_direction(given: tuple[float, ...]) -> None:
    """--b0-direction, if it is given."""
    if given and not (len(given) == 3 and 0 < math.hypot(*given) < math.inf):
        raise UsageError("--b0-direction", f"{given} is no direction", "Give three numbers.")


def check_regularisation(factor: float) -> None:
    """Refuse a factor far from what the data call for."""
    _require_range("--regularisation", factor, *REGULARISATION_RANGE)


@dataclass(frozen=True)
class Settings:
    """Named as the options are.

    Without `method`, `atlas` or `reference`, the group level takes the results as it finds them.
    """

    bids_dir: Path
    output_dir: Path
    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    method: str | None = None
    background: str | None = None
    weights: Path | None = None
    masks: Path | None = None
    atlas: tuple[str, ...] = ()
    reference: str | None = None
    phase_sign: str = "auto"
    field_strength: float | None = None
    output_spaces: tuple[str, ...] = ()
    device: str = "auto"
    nprocs: int | None = None
    mem_gb: float | None = None
    dry_run: bool = False
    overwrite: bool = False
    skip_bids_validation: bool = False
    regularisation: float = 1.0
    swi: bool = False
    labels: Path | None = None
    model: str | None = None
    reference_level: tuple[str, ...] = ()
    permutations: int = DEFAULT_PERMUTATIONS
    include_doubtful: bool = False
    regions: tuple[str, ...] = ()
    model_name: str | None = None
    exclude: Path | None = None
    lesions: Path | None = None
    separate_sources: bool = False
    relaxivity: float | None = None
    b0_direction: tuple[float, ...] = ()
    r2_maps: Path | None = None
    lesion_label: tuple[int, ...] = ()
    inputs: Path | None = None
    microbleeds: bool = False
    rescans: tuple[str, ...] = ()
    norms: str | Path | None = None
    omp_nthreads: int | None = None

    def notes_on(self, names: tuple[str, ...], level: str) -> list[str]:
        """A sentence for those of the options that were given, though only `level` uses them."""
        given = [flag(name) for name in names if getattr(self, name) != getattr(Settings, name)]
        return [f"Only the {level} level uses {', '.join(given)}."] if given else []

    @property
    def norms_file(self) -> Path | None:
        """--norms, if it names a file and not the controls."""
        is_choice = "=" in str(self.norms) and not Path(str(self.norms)).is_file()
        return Path(self.norms).absolute() if self.norms and not is_choice else None

    def __post_init__(self) -> None:
        tidy: dict[str, object] = {
            "participant_label": _bare_labels("--participant-label", "sub", self.participant_label),
            "session_label": _bare_labels("--session-label", "ses", self.session_label),
            "rescans": _bare_labels("--rescans", "ses", self.rescans),
            "output_spaces": as_tuple(self.output_spaces),
            "reference_level": as_tuple(self.reference_level),
            "regions": as_tuple(self.regions),
            "regularisation": float(self.regularisation),
            "atlas": as_tuple(self.atlas),
            "b0_direction": tuple(map(float, self.b0_direction)),
            "lesion_label": lesion_labels(self.lesion_label),
        }
        for name in ("bids_dir", "output_dir", *INPUT_PATHS):
            if (path := getattr(self, name)) is not None:
                tidy[name] = Path(path).absolute()
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        require_choice("--background", self.background, BACKGROUNDS)
        require_choice("--phase-sign", self.phase_sign, PHASE_SIGNS)
        for space in self.output_spaces:
            Space.parse(space)
        _require_range("--field-strength", self.field_strength, *FIELD_RANGE_T)
        _require_range("--permutations", self.permutations, 0, 1e6)
        _require_range("--relaxivity", self.relaxivity, *RELAXIVITY_RANGE_PER_S_PPM)
        for name in ("relaxivity", "r2_maps"):
            if getattr(self, name) and not self.separate_sources:
                raise UsageError(flag(name), "nothing uses it", "Give --separate-sources with it.")
        check_direction(self.b0_direction)
        if len(self.rescans) == 1:
            raise UsageError("--rescans", "one session is no rescan", "Name two or more.")
        for name in MODEL_OPTIONS:
            if getattr(self, name) and not self.model:
                raise UsageError(flag(name), "there is no model", "Give one with --model.")
        if self.model_name is not None and not re.fullmatch(r"[A-Za-z0-9][\w+-]*", self.model_name):
            remedy = "Give letters, digits, - and _."
            raise UsageError("--model-name", f"{self.model_name!r} cannot name a folder", remedy)
        check_regularisation(self.regularisation)
        check_machine(self.device, self.nprocs, self.mem_gb, self.omp_nthreads)
