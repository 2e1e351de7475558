"""The scans of another tool's folder, or of a table of paths, and each one's own files."""

import collections
import contextlib
import re
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.inputs.anchors import Placed, has_template_grid, is_in_template_space
from bids_qsm.dataset.inputs.content import require_fit
from bids_qsm.dataset.inputs.folders import SCAN_KEYS, Candidate, Folder
from bids_qsm.dataset.inputs.layouts import layout_of
from bids_qsm.dataset.inputs.resolution import Resolver
from bids_qsm.dataset.inputs.roles import MAGNITUDE, MAP, MAP_MASK
from bids_qsm.dataset.inputs.table import InputTable
from bids_qsm.dataset.names import join_entities, loose_entities
from bids_qsm.dataset.text.identifiers import Entities, ScanIndex, ScanRow
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.notices import Notice

_KEYS = ("sub", "ses", *SCAN_KEYS)
_LABEL = re.compile("[A-Za-z0-9+]+")


@dataclass(frozen=True)
class MapFiles:
    """Another tool's map, and whatever else is known of its scan."""

    map: Path
    mask: Placed | None = None
    magnitude: Path | None = None


@dataclass
class FoundMaps:
    """The scans, each person's images, and notes on what was passed over."""

    scans: list[Entities] = field(default_factory=list)
    images: dict[str, list[Candidate]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _is_named_map(file: Candidate) -> bool:
    layout = layout_of(file.text, MAP)
    return bool(layout and MAP in layout.roles)


def _is_unnamed_map(file: Candidate) -> bool:
    with contextlib.suppress(BidsQsmError):
        if layout_of(file.text, MAP) is None:
            require_fit(file.path, MAP, (), is_named=False)
            return True
    return False


def maps_in_folder(top: Path, output: Path) -> FoundMaps:
    """A scan for each map, at any depth. `output` is left out, if it lies within."""
    folder, found = Folder(top, output), FoundMaps(images=collections.defaultdict(list))
    for path in folder.images_in(top):
        subject = loose_entities(f"{top.name}/{path.relative_to(top).as_posix()}").get("sub")
        file = folder.candidate(path, subject or "")
        if subject and not is_in_template_space(path):
            found.images[subject].append(file)
        elif _is_named_map(file):
            why = "it is in a template's space" if subject else "no sub-<label> is in its path"
            found.notes.append(f"{path} was passed over: {why}.")
    lacking = []
    for subject, files in found.images.items():
        maps = list(filter(_is_named_map, files)) or list(filter(_is_unnamed_map, files))
        scans = (
            {key: file.entities[key] for key in _KEYS if key in file.entities} for file in maps
        )
        found.scans += {join_entities(scan): scan for scan in scans}.values()
        if not maps:
            lacking.append(f"sub-{subject}")
            known = ((file, layout_of(file.text, MAP)) for file in files)
            found.notes += [f"{file.name} is {one.what}." for file, one in known if one][:3]
    if lacking:
        found.notes.append(f"No map was found for {', '.join(lacking)}.")
    found.notes += folder.notes
    return found


def add_scans_of(table: InputTable, scans: list[Entities], *, is_their_list: bool) -> None:
    """Add the scan of each row that has a map and fits none yet.

    Where the table `is_their_list`, every row is one scan, and its map's path may say which.
    """
    index = ScanIndex(scans)
    for number, (row, cells) in enumerate(table.rows):
        if is_their_list or "sub" not in row.entities:
            written = loose_entities(row.cells.get(MAP.column, "")) | row.entities
            row = ScanRow({key: written[key] for key in _KEYS if key in written}, row.cells, True)
            table.rows[number] = row, cells
        if "sub" not in row.entities or not all(map(_LABEL.fullmatch, row.entities.values())):
            cause = f"the row {', '.join(row.cells.values())} does not say whose map it is"
            remedy = "Give participant_id and session_id in letters and digits."
            raise DataError(table.path, cause, remedy)
        if (is_their_list or MAP.column in cells) and not index.scans_of(row):
            scans.append(row.entities)


def resolve_map(resolver: Resolver, images: list[Candidate] | None) -> tuple[MapFiles, Path | None]:
    """One scan's map with its mask and magnitude, and its T1w. `images` are the person's."""
    name = join_entities(resolver.entities)
    if not (maps := resolver.files(MAP, images)):
        cause = f"it has no map.{resolver.lacking.get(MAP, '')}"
        raise DataError(name, cause, "Give its path in the column map of a table.")
    resolver.grid_path = maps[0][0]
    if is_in_template_space(resolver.grid_path) or has_template_grid(resolver.grid):
        resolver.notes.append(
            Notice(
                "metadata",
                f"{resolver.grid_path.name} is in a template's space, so volumes are not the"
                " person's.",
            )
        )
    t1w = resolver.t1w(images)
    magnitude = next((path for path, _ in resolver.files(MAGNITUDE, images)), None)
    try:
        if magnitude:
            open_image(magnitude, volume=0).require_grid_of(resolver.grid)
    except BidsQsmError as error:
        if MAGNITUDE.column in resolver.cells:
            raise
        resolver.notes.append(Notice("file-unused", f"The magnitude was not used. {error}"))
        magnitude, resolver.chosen[MAGNITUDE.column] = None, ()
    masks = resolver.placed(MAP_MASK, resolver.files(MAP_MASK, images))
    return MapFiles(resolver.grid_path, next(iter(masks), None), magnitude), t1w
