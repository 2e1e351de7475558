"""Finding the gradient-echo scans of a BIDS dataset. Only the wanted subjects are listed."""

import collections
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_qsm.dataset.names import BidsFile, join_entities, labelled_folders, subject_images
from bids_qsm.dataset.scans.scan import (
    GRE_SUFFIXES,
    OtherImages,
    Parts,
    Scan,
    assemble_scan,
    has_phase,
    join_coils,
    series_echo_times_ms,
)
from bids_qsm.dataset.scans.selection import Selection, matches
from bids_qsm.dataset.scans.sidecars import Sidecars
from bids_qsm.dataset.scans.spin_echo import choose_spin_echo
from bids_qsm.dataset.scans.split_echoes import join_split_echoes
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import (
    BidsQsmError,
    DataError,
    MissingInputError,
    NotBidsError,
    NothingMatchedError,
)
from bids_qsm.notices import Notice

_PART_NAMES = {"magnitude": "mag", "ph": "phase", "pha": "phase", "imaginary": "imag"}

_FROM_DICOM = "For DICOM files, first run: bids-qsm-tools convert DICOM_DIR BIDS_DIR"


@dataclass(frozen=True)
class Refusal:
    """A scan that was found and cannot be used."""

    entities: dict[str, str]
    error: BidsQsmError


@dataclass
class Findings:
    """Usable scans, refused ones, and notes on what was passed over."""

    scans: list[Scan] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class _Series:
    """Files whose names differ only in echo and part."""

    entities: dict[str, str]
    example: BidsFile
    echoes: dict[str, Parts] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)

    @property
    def acquisition(self) -> tuple:
        """What its other reconstructions and single-coil images share with it."""
        entities = tuple(pair for pair in self.entities.items() if pair[0] not in ("rec", "coil"))
        return self.example.path.parent, self.example.suffix, entities

    @property
    def has_phase(self) -> bool:
        return any(map(has_phase, self.echoes.values()))

    def add(self, file: BidsFile) -> None:
        part = file.entities.get("part", "mag").lower()
        part = _PART_NAMES.get(part, part)
        parts = self.echoes.setdefault(file.entities.get("echo", "").lstrip("0"), {})
        if part in parts:
            passed, file = sorted(
                (parts[part], file), key=lambda f: ("part" in f.entities, f.extension)
            )
            self.warnings.append(
                Notice(
                    "file-passed-over",
                    f"{passed.path.name} names the same image as {file.path.name}, which was used.",
                )
            )
        parts[part] = file


def check_dataset(root: Path, *, validate: bool = True) -> None:
    """Refuse a folder that is no BIDS dataset. Only what processing needs is checked."""
    if not root.is_dir():
        raise MissingInputError(
            root, "no such folder", "Give the BIDS dataset's top folder; in a container, mount it."
        )
    if next(root.glob("sub-*/"), None) is None:
        remedy = f"Give the folder that holds them. {_FROM_DICOM}"
        raise NotBidsError(root, "not a BIDS dataset: it has no sub-* folder", remedy)
    if validate:
        try:
            read_json(root / "dataset_description.json")
        except BidsQsmError as error:
            path, cause, _ = error.args
            remedy = "BIDS needs this file: mend it, or use --skip-bids-validation."
            if next(root.glob("sub-*/**/*.nii*"), None) is None:
                remedy += f" {_FROM_DICOM}"
            raise NotBidsError(path, cause, remedy) from error


def _group(files: list[BidsFile]) -> list[list[_Series]]:
    series: dict[tuple, _Series] = {}
    for file in files:
        entities = {k: v for k, v in file.entities.items() if k not in ("echo", "part")}
        key = (file.path.parent, file.suffix, frozenset(entities.items()))
        series.setdefault(key, _Series(entities, file)).add(file)
    acquisitions = collections.defaultdict(list)
    for one in series.values():
        acquisitions[one.acquisition].append(one)
    return list(acquisitions.values())


def _nearest_first(images: list[BidsFile], entities: dict[str, str]) -> tuple[Path, ...]:
    """Those of the same session first; any of the subject's will do."""
    usable = [f for f in images if f.entities.get("part", "mag") == "mag" and f.path.exists()]
    ranked = sorted(
        usable, key=lambda f: (f.entities.get("ses") != entities.get("ses"), len(f.entities))
    )
    return tuple(file.path for file in ranked)


def _has_later_inversion(file: BidsFile, found: list[tuple[BidsFile, Scan | Refusal]]) -> bool:
    def sequence(one: BidsFile) -> dict[str, str]:
        return {k: v for k, v in one.entities.items() if k not in ("inv", "echo", "part", "flip")}

    own = file.entities.get("inv", "").lstrip("0")
    others = (other for other, _ in found if sequence(other) == sequence(file))
    return bool(own) and any(other.entities.get("inv", "").lstrip("0") > own for other in others)


class _Finder:
    def __init__(self, root: Path, selection: Selection, field_strength_t: float | None) -> None:
        self.selection, self.field_strength_t = selection, field_strength_t
        self.metadata, self.findings = Sidecars(root), Findings()

    def _wanted(self, series: _Series) -> list[Parts]:
        if not self.selection.has_session(series.entities.get("ses")):
            return []
        return [
            p
            for p in series.echoes.values()
            if any(matches(f, self.selection.gre) for f in p.values())
        ]

    def _scan_of(self, series: _Series) -> Scan:
        return assemble_scan(
            series.entities,
            self._wanted(series),
            self.metadata,
            field_strength_t=self.field_strength_t,
            warnings=series.warnings,
        )

    def _assemble(self, own: list[_Series], twins: list[_Series]) -> Scan | Refusal:
        """From one combined series, or from those of all single coils."""
        first = own[0]
        try:
            if "coil" in first.entities:
                return join_coils([self._coil_of(series) for series in own])
            for twin in twins:
                for echo, parts in first.echoes.items():
                    if "coil" not in twin.entities and "mag" in twin.echoes.get(echo, {}):
                        parts.setdefault("mag", twin.echoes[echo]["mag"])
            return self._scan_of(first)
        except BidsQsmError as error:
            return Refusal({k: v for k, v in first.entities.items() if k != "coil"}, error)

    def _coil_of(self, series: _Series) -> Scan:
        if not series.has_phase:
            remedy = "Add its phase, or remove this coil's images."
            raise DataError(series.example.path, "this single-coil image has no phase", remedy)
        return self._scan_of(series)

    def _choose(self, twins: list[_Series]) -> Scan | Refusal | None:
        """One scan an acquisition: combined before single-coil, plain before rec-*."""
        forms: dict[tuple[bool, str | None], list[_Series]] = collections.defaultdict(list)
        for series in twins:
            if self._wanted(series):
                forms["coil" in series.entities, series.entities.get("rec")].append(series)
        results = [
            self._assemble(forms[form], twins)
            for form in sorted(
                forms, key=lambda f: (f[0], bool(f[1]), "norm" in (f[1] or "").lower())
            )
            if any(has_phase(parts) for series in forms[form] for parts in self._wanted(series))
        ]
        if not results:
            first = twins[0]
            if first.example.suffix in GRE_SUFFIXES and self._wanted(first):
                self.findings.notes.append(
                    f"{first.example.path.name} has no part-phase image beside it."
                )
            return None
        chosen = next((result for result in results if isinstance(result, Scan)), results[0])
        if passed := [
            f"the single coils of {r.name}" if r.further_coils else r.name
            for r in results
            if isinstance(r, Scan) and r is not chosen
        ]:
            self.findings.notes.append(
                f"{', '.join(passed)}: passed over as another reconstruction of"
                f" {join_entities(chosen.entities)}; --bids-filter-file can select it."
            )
        return chosen

    def _others(self, folder: Path, files: list[BidsFile], entities: dict[str, str]) -> OtherImages:
        t1ws = [f for f in files if f.suffix == "T1w" and matches(f, self.selection.t1w)]
        return OtherImages(
            _nearest_first(t1ws, entities),
            _nearest_first([f for f in files if f.suffix in ("FLAIR", "T2w")], entities),
            _nearest_first([f for f in files if f.suffix in GRE_SUFFIXES], entities),
            choose_spin_echo(files, entities, self.metadata),
            has_other_visits=len(labelled_folders(folder, "ses")) > 1,
        )

    def add_subject(self, folder: Path) -> bool:
        files = subject_images(folder, ("anat", "swi"))
        found = [
            (twins[0].example, result)
            for twins in _group([f for f in files if f.suffix != "MESE"])
            if (result := self._choose(twins))
        ]
        for example, result in [pair for pair in found if _has_later_inversion(pair[0], found)]:
            found.remove((example, result))
            self.findings.notes.append(
                f"{join_entities(result.entities)}: passed over as a first inversion, whose phase"
                " follows T1 and not the field."
            )
        counts = collections.Counter(join_entities(result.entities) for _, result in found)
        scans = []
        for example, result in found:
            clash = counts[join_entities(result.entities)] > 1
            entities = _output_entities(result.entities, example, clash=clash)
            if f"sub-{entities['sub']}" != folder.name:
                error = DataError(
                    example.path,
                    f"it is named for another subject than {folder.name}",
                    "Rename it or move it.",
                )
                self.findings.refusals.append(
                    Refusal(entities | {"sub": folder.name.removeprefix("sub-")}, error)
                )
            elif isinstance(result, Scan):
                others = self._others(folder, files, entities)
                scans.append(replace(result, entities=entities, others=others))
            else:
                self.findings.refusals.append(replace(result, entities=entities))
        for scan in join_split_echoes(scans):
            times_ms = series_echo_times_ms(scan.paths, self.metadata)
            self.findings.scans.append(replace(scan, series_echo_times_ms=times_ms))
        return bool(found)


def _output_entities(entities: dict[str, str], example: BidsFile, *, clash: bool) -> dict[str, str]:
    """Whatever would make two scans' outputs share a name goes into acq, as does a desc."""
    rest = dict(entities)
    leading = {"sub": rest.pop("sub")}
    session = example.path.parent.parent.name
    if "ses" in rest or session.startswith("ses-"):
        leading["ses"] = rest.pop("ses", session.removeprefix("ses-"))
    extra = rest.pop("desc", "") + (example.path.parent.name + example.suffix if clash else "")
    if extra:
        leading["acq"] = rest.pop("acq", "") + extra
    return leading | rest


def find_scans(
    root: Path, selection: Selection, *, field_strength_t: float | None = None
) -> Findings:
    """Group phase and magnitude into scans. No image is opened."""
    subjects = {
        label: root / f"sub-{label}" for label in selection.participants
    } or labelled_folders(root, "sub")
    if unknown := [folder.name for folder in subjects.values() if not folder.is_dir()]:
        raise NothingMatchedError(
            root, f"there is no {', '.join(unknown)}", "Check --participant-label."
        )
    finder = _Finder(root, selection, field_strength_t)
    findings = finder.findings
    for label, folder in subjects.items():
        try:
            if not finder.add_subject(folder):
                findings.notes.append(
                    f"{folder.name} has no gradient-echo phase among the selected files."
                )
        except OSError as error:
            unreadable = DataError(
                error.filename or folder,
                f"cannot be read ({error.strerror})",
                "Check its permissions.",
            )
            findings.refusals.append(Refusal({"sub": label}, unreadable))
    if not findings.scans and not findings.refusals:
        remedy = (
            "Name it like sub-01/anat/sub-01_echo-1_part-phase_MEGRE.nii.gz, and check the labels"
            " and the filter file."
        )
        raise NothingMatchedError(root, "no gradient-echo phase image matches", remedy)
    return findings
