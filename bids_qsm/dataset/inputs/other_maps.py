"""Finding the maps that another tool made, in its folders or in a table of paths."""

import collections
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.dataset.inputs.anchors import is_template_space
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, join_entities, loose_entities, same_label
from bids_qsm.dataset.scans.discovery import Refusal
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, read_table
from bids_qsm.errors import DataError, MissingInputError, NothingMatchedError

SCAN_ENTITIES = ("sub", "ses", "acq", "rec", "run")
# QSMxT's working files, and its maps in a cohort's own template.
_WORKING_FOLDERS = re.compile(r"\..*|.*workflow.*|extra_data|qsms_transformed|qsm_template")
_MAP_WORDS = {"chimap", "chi", "qsm", "susceptibility"}
_NOT_MAP_WORDS = {
    *("dseg", "seg", "segmentation", "weights", "localfield", "fieldmap", "swi", "minip", "smwi"),
    *("r2starmap", "t2starmap", "r2primemap", "s0map", "noisesd", "paramagnetic", "diamagnetic"),
}
# Written beside the main map, which is the one to take.
_SIDE_WORDS = {"singlepass", "unreferenced", "total"}
_MASK_WORDS = ({"qsm"}, {"brain"}, set[str]())
_OTHER_MASK_WORDS = {
    *("reliable", "localfield", "refine", "motioncoverage", "referenceregion"),
    *("lesion", "tumor", "tumour", "wm", "gm", "csf", "roi", "head"),
}
_COLUMNS = {
    "map": ("map", "path", "chimap", "qsm", "chi", "file", "filename", "map_path"),
    "sub": ("participant_id", "subject", "subject_id", "participant", "sub", "id"),
    "ses": ("session_id", "session", "ses"),
    **{name: (name,) for name in ("acq", "rec", "run", "mask", "t1w")},
    "magnitude": ("magnitude", "mag"),
}


@dataclass(frozen=True)
class MapFiles:
    """The map, and whatever else is known of the scan. `are_guessed` if found by their names."""

    map: Path
    mask: Path | None = None
    magnitude: Path | None = None
    t1w: Path | None = None
    are_guessed: bool = False

    @property
    def t1ws(self) -> tuple[Path, ...]:
        """The T1w, if there is one."""
        return (self.t1w,) if self.t1w else ()


@dataclass
class FoundMaps:
    """Each scan's entities with its files, refused scans, and notes on what was passed over."""

    scans: list[tuple[dict[str, str], MapFiles]] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _File:
    """`words` are those of its name, less the labels that tell scans apart."""

    path: Path
    entities: dict[str, str]
    words: frozenset[str]

    @classmethod
    def at(cls, path: Path, top: Path) -> "_File":
        written = loose_entities(f"{top.name}/{path.relative_to(top).as_posix()}")
        rest = re.sub(rf"(^|_)({'|'.join(SCAN_ENTITIES)})-[^_]+", "", stem_of(path))
        entities = {key: written[key] for key in SCAN_ENTITIES if key in written}
        return cls(path, entities, frozenset(re.split(r"[^a-z0-9]+", rest.lower())))

    @property
    def kind(self) -> str | None:
        if is_template_space(loose_entities(self.path.name)):
            return None
        if "mask" in self.words:
            return None if self.words & _OTHER_MASK_WORDS else "mask"
        if self.words & _NOT_MAP_WORDS:
            return None
        if "t1w" in self.words and not self.words & {"chimap", "phase"}:
            return "t1w"
        if self.words & {"mag", "magn", "magnitude"}:
            return "magnitude"
        in_qsm_folder = self.path.parent.name in ("qsm", "qsm_final")
        return "map" if self.words & _MAP_WORDS or in_qsm_folder else None

    def fits(self, entities: dict[str, str], keys: tuple[str, ...] = SCAN_ENTITIES) -> bool:
        own = (key for key in keys if key in self.entities)
        return all(same_label(key, self.entities[key], entities.get(key, "")) for key in own)


def _images(top: Path, output: Path, notes: list[str]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        notes.append(f"{error.filename} cannot be read ({error.strerror}).")

    seen = {output.resolve()}
    for parent, folders, names in os.walk(top, onerror=unreadable, followlinks=True):
        seen.add(Path(parent).resolve())
        wanted = (name for name in folders if not _WORKING_FOLDERS.fullmatch(name))
        folders[:] = sorted(name for name in wanted if Path(parent, name).resolve() not in seen)
        images = (n for n in sorted(names) if n.endswith(NIFTI_EXTENSIONS) and n[0] != ".")
        yield from (Path(parent, name) for name in images)


def _only(files: list[_File], what: str, name: str) -> Path:
    if len(files) > 1:
        cause = f"its {what} is ambiguous, and could be {' or '.join(str(f.path) for f in files)}"
        raise DataError(name, cause, "Keep one, or give a table of paths in the folder's place.")
    return files[0].path


def _with_companions(chosen: _File, others: list[_File]) -> MapFiles:
    entities = chosen.entities

    def distance(file: _File) -> tuple[bool, int]:
        return file.path.parent != chosen.path.parent, -len(file.entities)

    def mask_rank(file: _File) -> tuple[int, ...]:
        return *distance(file), next(n for n, w in enumerate(_MASK_WORDS) if w <= file.words)

    def echo(file: _File) -> int:
        return int((re.findall(r"echo-?(\d+)", file.path.name) or [0])[0])

    masks, magnitudes = (
        [file for file in others if file.kind == kind and file.fits(entities)]
        for kind in ("mask", "magnitude")
    )
    best = [file for file in masks if mask_rank(file) == min(map(mask_rank, masks))]
    magnitudes.sort(key=lambda file: (*distance(file), echo(file)))
    t1ws = [file for file in others if file.kind == "t1w"]
    t1ws.sort(key=lambda file: (not file.fits(entities, ("ses",)), len(file.words)))
    magnitude, t1w = (files[0].path if files else None for files in (magnitudes, t1ws))
    mask = _only(best, "mask", join_entities(entities)) if best else None
    return MapFiles(chosen.path, mask, magnitude, t1w, are_guessed=True)


def _in_folder(top: Path, output: Path, found: FoundMaps) -> None:
    by_subject: dict[str, list[_File]] = collections.defaultdict(list)
    by_scan: dict[str, list[_File]] = collections.defaultdict(list)
    for file in (_File.at(path, top) for path in _images(top, output, found.notes)):
        if "sub" in file.entities:
            by_subject[file.entities["sub"]].append(file)
        if file.kind == "map" and "sub" in file.entities:
            by_scan[join_entities(file.entities)].append(file)
        elif file.kind == "map":
            found.notes.append(f"{file.path} was passed over: no sub-<label> is in its path.")
    for name, maps in by_scan.items():
        main = [file for file in maps if not file.words & _SIDE_WORDS] or maps
        entities, others = main[0].entities, (file for file in maps if file not in main)
        found.notes += [f"{file.path.name} was passed over for the main map." for file in others]
        try:
            _only(main, "map", name)
            found.scans.append((entities, _with_companions(main[0], by_subject[entities["sub"]])))
        except DataError as error:
            found.refusals.append(Refusal(entities, error))
    if lacking := [s for s, files in by_subject.items() if all(f.kind != "map" for f in files)]:
        found.notes.append(f"No map was found for sub-{', sub-'.join(lacking)}.")


def _rows(table: Path, notes: list[str]) -> Iterator[dict[str, str]]:
    """By the keys of `_COLUMNS`, and without their empty cells."""
    known = {name: key for key, names in _COLUMNS.items() for name in names}
    rows = read_table(table, (), one_of=_COLUMNS["map"], optional=list(known), notes=notes)
    if unused := [name for row in rows[:1] for name in row if name not in known]:
        notes.append(f"{table.name}: these columns are not used: {', '.join(unused)}.")
    for row in rows:
        yield {known[k]: cell for k, cell in row.items() if k in known and cell != NOT_AVAILABLE}


def _row_entities(table: Path, row: dict[str, str]) -> dict[str, str]:
    written = loose_entities(row.get("map", "")) | row
    entities = {k: written[k].removeprefix(f"{k}-") for k in SCAN_ENTITIES if k in written}
    if "sub" not in entities or not all(re.fullmatch("[A-Za-z0-9]+", v) for v in entities.values()):
        cause = f"the row {', '.join(row.values())} does not say whose map it is"
        raise DataError(table, cause, "Give participant_id and session_id in letters and digits.")
    return entities


def _in_table(table: Path, found: FoundMaps) -> None:
    by_scan = collections.defaultdict(list)
    for row in _rows(table, found.notes):
        by_scan[tuple(_row_entities(table, row).items())].append(row)
    for pairs, rows in by_scan.items():
        entities, maps = dict(pairs), [row["map"] for row in rows if "map" in row]
        if len(rows) > 1 or not maps:
            cause = f"{join_entities(entities)} has {' and '.join(maps) or 'no map'}"
            remedy = "Give each scan one row with its path; session_id and run tell scans apart."
            found.refusals.append(Refusal(entities, DataError(table, cause, remedy)))
            continue
        paths = {key: table.parent / cell for key, cell in rows[0].items()}
        mask, magnitude, t1w = map(paths.get, ("mask", "magnitude", "t1w"))
        found.scans.append((entities, MapFiles(paths["map"], mask, magnitude, t1w)))


def find_maps(source: Path, output: Path) -> FoundMaps:
    """In a folder, less `output` if that lies within it, or in a table. No image is opened."""
    if not source.exists():
        raise MissingInputError(source, "no such folder or table", "In a container, mount it.")
    found = FoundMaps()
    if source.is_dir():
        _in_folder(source, output, found)
    else:
        _in_table(source, found)
    if not found.scans and not found.refusals:
        remedy = (
            "Name each like sub-01_Chimap.nii.gz or sub-01/QSM.nii.gz, or give a table with the"
            " columns participant_id and map."
        )
        raise NothingMatchedError(source, " ".join(["no map was found.", *found.notes[:5]]), remedy)
    return found
