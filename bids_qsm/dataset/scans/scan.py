"""One scan's files, paired by echo and checked against their sidecars."""

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bids_qsm.dataset.derivatives.record import Acquisition
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, BidsFile, join_entities, list_files
from bids_qsm.dataset.scans import sidecars
from bids_qsm.dataset.scans.spin_echo import R2Files
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.notices import Notice

MAX_ECHOES = 64
GRE_SUFFIXES = ("MEGRE", "GRE", "T2starw", "swi", "SWI")
ECHO_TIME_TOLERANCE_S = 2e-5
# An echo's files by part: mag, phase, real or imag.
Parts = dict[str, BidsFile]


@dataclass(frozen=True)
class EchoFiles:
    """One echo's files. `parts` holds mag and phase, or real and imag with or without mag.

    It is that `volume` of so many in each file.
    """

    time_s: float
    parts: dict[str, Path]
    volume: int = 0
    volume_count: int = 1


@dataclass(frozen=True)
class OtherImages:
    """What else the dataset holds of a scan's person. Those of its own session come first.

    `magnitudes` are of every gradient echo, or else the maps. `r2` is of its session alone.
    """

    t1ws: tuple[Path, ...] = ()
    flairs_and_t2ws: tuple[Path, ...] = ()
    magnitudes: tuple[Path, ...] = ()
    r2: R2Files | None = None
    has_other_visits: bool = False


@dataclass(frozen=True)
class Scan:
    """Everything known about a scan before any image is opened."""

    entities: dict[str, str]
    echoes: tuple[EchoFiles, ...]
    field_strength_t: float
    metadata: dict[str, Any]
    warnings: tuple[Notice, ...] = ()
    # If it is of single coils: the echoes of each but the first, whose are `echoes`.
    further_coils: tuple[tuple[EchoFiles, ...], ...] = ()
    # Of all of its series' echoes, selected or not. By these, a result is seen to be out of date.
    series_echo_times_ms: tuple[float, ...] = ()
    # No part of the scan: a stage names those that it uses.
    others: OtherImages = field(default=OtherImages(), compare=False)

    @property
    def name(self) -> str:
        """The start of its outputs' names."""
        return join_entities(self.entities)

    @property
    def coils(self) -> tuple[tuple[EchoFiles, ...], ...]:
        """Each coil's echoes; a combined scan counts as one coil."""
        return self.echoes, *self.further_coils

    @property
    def files(self) -> dict[Path, str]:
        """Every image, with its part."""
        echoes = itertools.chain(*self.coils)
        return {path: part for echo in echoes for part, path in echo.parts.items()}

    @property
    def paths(self) -> list[Path]:
        """Every image, with the first phase (or real part) first: its grid is the outputs'."""
        return list(self.files)

    def acquisition(self, grid: Image) -> Acquisition:
        """The protocol, as the map's sidecar has it."""
        times_ms = tuple(round(1000 * echo.time_s, 4) for echo in self.echoes)
        own = Acquisition(grid.voxel_mm, grid.shape, round(self.field_strength_t, 4), times_ms)
        return own.with_metadata(self.metadata)


def series_echo_times_ms(paths: Iterable[Path], metadata: sidecars.Sidecars) -> tuple[float, ...]:
    """The echo times that the dataset now gives these images, and their other echoes and parts."""

    def series(file: BidsFile) -> tuple[Path, str, frozenset[tuple[str, str]]]:
        entities = (pair for pair in file.entities.items() if pair[0] not in ("echo", "part"))
        return file.path.parent, file.suffix, frozenset(entities)

    wanted, times_s = set(map(series, filter(None, map(BidsFile.parse, paths)))), set[float]()
    for folder in {folder for folder, _, _ in wanted}:
        for file in list_files(folder, NIFTI_EXTENSIONS):
            with contextlib.suppress(BidsQsmError):
                if series(file) in wanted:
                    times_s.update(sidecars.echo_times_s(file.path, metadata.of(file), []))
    return tuple(sorted({round(1000 * time_s, 4) for time_s in times_s}))


def has_phase(parts: Parts) -> bool:
    """Whether phase is stored, or follows from real and imaginary parts."""
    return "phase" in parts or {"real", "imag"} <= set(parts)


def _phase_source(echoes: list[Parts], metadata: sidecars.Sidecars) -> tuple[str, ...]:
    """Stored phase, unless real and imaginary parts cover more echoes or the phase is filtered."""
    stored = [parts["phase"] for parts in echoes if "phase" in parts]
    filtered = [file for file in stored if sidecars.is_filtered(metadata.of(file))]
    complex_count = sum({"real", "imag"} <= set(parts) for parts in echoes)
    if complex_count > (0 if filtered else len(stored)):
        return ("real", "imag")
    if filtered:
        cause = "this phase was high-pass filtered on the scanner, which removes what QSM measures"
        raise DataError(
            filtered[0].path,
            cause,
            "Export the unfiltered phase, or the real and imaginary images.",
        )
    return ("phase",)


def _echo_files(
    parts: Parts, source: tuple[str, ...], metadata: sidecars.Sidecars, warnings: list[Notice]
) -> list[EchoFiles]:
    """One echo; or several, if the files' EchoTime is a list."""
    used = {part: parts[part] for part in (*source, "mag") if part in parts}
    first = used[source[0]].path
    if list(used) == ["phase"]:
        raise DataError(
            first, "this phase has no magnitude image", "Add the part-mag file of the same echo."
        )
    times = (
        sidecars.echo_times_s(file.path, metadata.of(file), warnings) for file in used.values()
    )
    if not (known := list(filter(None, times))):
        raise DataError(
            first, "no sidecar gives its EchoTime", "Add EchoTime, in seconds, to its JSON sidecar."
        )
    for other in known:
        pairs = itertools.zip_longest(known[0], other, fillvalue=0)
        if any(abs(a - b) > max(ECHO_TIME_TOLERANCE_S, 0.01 * a) for a, b in pairs):
            shown = (
                ", ".join(f"{time_s:g}" for time_s in own) for own in sorted((known[0], other))
            )
            cause = f"the parts of this echo differ in EchoTime ({' and '.join(shown)} s)"
            raise DataError(first, cause, "Check that their echo numbers match.")
    paths, count = {part: file.path for part, file in used.items()}, len(known[0])
    return [EchoFiles(time_s, paths, volume, count) for volume, time_s in enumerate(known[0])]


def assemble_scan(
    entities: dict[str, str],
    echoes: list[Parts],
    metadata: sidecars.Sidecars,
    *,
    field_strength_t: float | None,
    warnings: list[Notice],
) -> Scan:
    """Choose the files to use, and order the echoes by time."""
    source = _phase_source(echoes, metadata)
    usable = [parts for parts in echoes if set(source) <= set(parts)]
    first = usable[0][source[0]]
    found = (echo for parts in usable for echo in _echo_files(parts, source, metadata, warnings))
    if len(files := sorted(found, key=lambda echo: echo.time_s)) > MAX_ECHOES:
        cause = f"the scan has {len(files)} echoes, and the limit is {MAX_ECHOES}"
        raise DataError(first.path, cause, "Select some with --bids-filter-file.")
    if len(usable) < len(echoes):
        warnings.append(
            Notice(
                "echo-left-out",
                f"Only {len(usable)} of {len(echoes)} echoes have phase; the others were left out.",
            )
        )
    for earlier, later in itertools.pairwise(files):
        if later.time_s - earlier.time_s < ECHO_TIME_TOLERANCE_S:
            cause = (
                f"its EchoTime of {later.time_s:g} s is also that of"
                f" {earlier.parts[source[0]].name}"
            )
            raise DataError(
                later.parts[source[0]], cause, "Give each echo its own EchoTime in its sidecar."
            )

    described = [
        file for parts in usable for part, file in parts.items() if part in ("mag", *source)
    ]
    merged: dict[str, Any] = {}
    for file in [*described, first]:
        merged |= metadata.of(file)
    tesla = sidecars.field_strength_t(first.path, merged, field_strength_t, warnings)
    merged["Units"] = metadata.of(first).get("Units")
    if str(merged.get("MRAcquisitionType", "")).strip().upper() == "2D":
        warnings.append(
            Notice(
                "2d-acquisition",
                "This is a 2D acquisition: gaps and phase steps between slices can bias the map.",
            )
        )
    if first.suffix not in GRE_SUFFIXES:
        warnings.append(
            Notice(
                "metadata",
                f"The suffix {first.suffix} does not say that this is a plain gradient echo; check"
                " that it is.",
            )
        )
    return Scan(entities, tuple(files), tesla, merged, tuple(dict.fromkeys(warnings)))


def join_coils(coils: list[Scan]) -> Scan:
    """One scan of single coils' own. Refuses those that cannot be combined."""
    first, remedy = coils[0], "Export every coil's images of two echoes or more, or combined ones."
    if len(coils) < 2:
        cause = "this is the only single-coil image, and one coil sees only a part of the head"
        raise DataError(first.paths[0], cause, remedy)
    fullest = max(coils, key=lambda coil: len(coil.echoes))
    for coil in coils:
        pairs = itertools.zip_longest(
            *([e.time_s for e in c.echoes] for c in (coil, fullest)), fillvalue=0
        )
        if any(abs(a - b) > ECHO_TIME_TOLERANCE_S for a, b in pairs):
            cause = f"its coil's echoes are not those of coil {fullest.entities['coil']}"
            raise DataError(coil.paths[0], cause, remedy)
    if len(first.echoes) < 2:
        cause = (
            "single-coil images of one echo cannot be combined:"
            " no coil's phase can be told from the field"
        )
        raise DataError(first.paths[0], cause, remedy)
    return replace(
        first,
        entities={key: label for key, label in first.entities.items() if key != "coil"},
        warnings=tuple(dict.fromkeys(warning for coil in coils for warning in coil.warnings)),
        further_coils=tuple(coil.echoes for coil in coils[1:]),
    )
