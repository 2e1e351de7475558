"""All of one scan's further inputs, resolved before any work. Nothing later looks for a file."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.anchors import (
    Placed,
    contrast_of,
    has_grid,
    is_in_template_space,
    place,
    require_drawn_on,
)
from bids_qsm.dataset.inputs.content import require_fit
from bids_qsm.dataset.inputs.finder import AmbiguousError, Match, Search, label_file
from bids_qsm.dataset.inputs.folders import Candidate, Folder
from bids_qsm.dataset.inputs.layouts import Layout, layout_of
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MAP, MASK, R2_MAP, T1W, Role
from bids_qsm.dataset.inputs.table import NO_FILE, ON_GRID, Cells
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.dataset.names import join_entities, loose_entities
from bids_qsm.dataset.scans.scan import OtherImages
from bids_qsm.dataset.scans.spin_echo import R2Files
from bids_qsm.dataset.text.identifiers import matching_label
from bids_qsm.errors import BidsQsmError, DataError, MissingInputError
from bids_qsm.notices import Notice

OPTIONS = {MASK: "--masks", LABELS: "--labels", LESIONS: "--lesions", R2_MAP: "--r2-maps"}
MOST_REASONS = 4
Chosen = tuple[Path, Layout | None]


@dataclass(frozen=True)
class PlacedLabels:
    """A user's labels of one person, and where they lie."""

    file: LabelFile
    place: Placed


@dataclass(frozen=True)
class PlacedLesions:
    """A user's mask of lesions. Only the voxels with one of `labels` count, if there are any."""

    place: Placed
    labels: tuple[int, ...] = ()


@dataclass(frozen=True)
class ScanInputs:
    """The file of each role that has one. `notes` warn of what is absent, or was a guess."""

    t1w: Path | None = None
    mask: Placed | None = None
    labels: tuple[PlacedLabels, ...] = ()
    lesions: PlacedLesions | None = None
    r2: R2Files | None = None
    notes: tuple[Notice, ...] = ()


@dataclass
class Resolver:
    """Resolves one scan's inputs: by the `cells` of --inputs, or else in each role's folder.

    Attributes:
        grid_path: The image whose grid the scan's outputs take.
        chosen: What each column has been resolved to so far, as --inputs would give it.
        lacking: For each role whose folder held nothing, why its files were passed over.
    """

    entities: dict[str, str]
    method: str
    folders: dict[Role, Folder]
    cells: Cells
    lesion_labels: tuple[int, ...] = ()
    grid_path: Path | None = None
    others: OtherImages = field(default_factory=OtherImages)
    chosen: Cells = field(default_factory=dict)
    lacking: dict[Role, str] = field(default_factory=dict)
    notes: list[Notice] = field(default_factory=list)

    @functools.cached_property
    def grid(self) -> Image:
        """The scan's own."""
        assert self.grid_path is not None
        return open_image(self.grid_path, volume=0)

    @property
    def _name(self) -> str:
        return join_entities(self.entities)

    def _given(self, role: Role) -> list[Chosen]:
        paths = [entry for entry in self.cells[role.column] if isinstance(entry, Path)]
        if paths[1:] and role != LABELS:
            cause = f"--inputs gives it {len(paths)} files in the column {role.column}"
            raise DataError(self._name, cause, "Keep one.")
        given, subject = [], self.entities.get("sub", "")
        for path in paths:
            require_fit(path, role, self.lesion_labels, is_named=True)
            if is_in_template_space(path) and role in OPTIONS:
                raise DataError(path, "it is in a template's space", "Give it in the person's own.")
            named = loose_entities(path.name).get("sub", subject)
            if subject and matching_label(named, "sub", [subject]) != subject:
                self.notes.append(
                    Notice(
                        "file-guessed",
                        f"--inputs gives it {path.name}, which names another person.",
                    )
                )
            layout = layout_of(path.with_name(stem_of(path)).as_posix(), role)
            given.append((path, layout if layout and role in layout.roles else None))
        return given

    def _note_choice(self, search: Search, match: Match) -> None:
        role, file, session = search.role, match.file, self.entities.get("ses")
        warning = file.visit_warning(session, has_others=self.others.has_other_visits)
        if warning and role in OPTIONS:
            self.notes.append(Notice("other-visit", warning))
        if match.layout is None:
            self.notes.append(
                Notice(
                    "file-guessed",
                    f"{file.name} was taken as the {role.title}, since no other file fits; its"
                    " name does not say so. If that is wrong, name the right file, or none, in"
                    " --inputs.",
                )
            )

    def _found(self, role: Role, files: Sequence[Candidate]) -> list[Chosen]:
        grid, beside = (
            self.grid if self.grid_path else None,
            self.grid_path and self.grid_path.parent,
        )
        search = Search(role, self.entities, self.method, grid, beside, self.lesion_labels)
        try:
            matches = search.each_kind(files) if role == LABELS else [search.one(files)]
        except AmbiguousError as error:
            self.chosen[role.column] = tuple(error.paths)
            raise
        self.notes += [
            Notice("file-unused", f"A file was passed over. {error}") for error in search.misfits
        ]
        for other, best in itertools.product(search.second_best, filter(None, matches)):
            if role == MAP:
                self.notes.append(
                    Notice(
                        "file-passed-over", f"{other.file.name} was passed over for the main map."
                    )
                )
            elif role == LESIONS and other.maker != best.maker:
                self.notes.append(
                    Notice(
                        "file-passed-over",
                        f"{other.file.name} was passed over for {best.file.name}.",
                    )
                )
        if not any(matches):
            self.lacking[role] = "".join(f" {why}." for why in search.passed_over[:MOST_REASONS])
        for match in filter(None, matches):
            self._note_choice(search, match)
        return [(match.file.path, match.layout) for match in matches if match]

    def files(self, role: Role, candidates: Sequence[Candidate] | None = None) -> list[Chosen]:
        """A role's files: those of the table, or else the best of the candidates or its folder."""
        self.chosen[role.column] = self.cells.get(role.column, ())
        if role.column in self.cells:
            return self._given(role)
        if candidates is None and role in self.folders:
            candidates = self.folders[role].candidates(self.entities["sub"])
            misses = self.folders[role].near_misses(self.entities["sub"])
            self.notes += [Notice("file-unused", text) for text in misses]
        found = [] if candidates is None else self._found(role, candidates)
        self.chosen[role.column] = tuple(path for path, _ in found)
        return found

    def _note_guessed_anchor(self, placed: Placed, layout: Layout | None) -> None:
        is_named = contrast_of(placed.path) or (layout and layout.contrast)
        if placed.anchor and not is_named and not has_grid(placed.anchor, open_image(placed.path)):
            self.notes.append(
                Notice(
                    "alignment",
                    f"{placed.path.name} has the grid of none of this person's images. It was"
                    f" taken to lie in the world of {placed.anchor.name}; look at its outline in"
                    " the figures.",
                )
            )

    def placed(self, role: Role, files: list[Chosen]) -> list[Placed]:
        """Where each of a role's files lies."""
        given = self.cells.get(role.anchor_column, ())
        if given[1:] and len(given) != len(files):
            cause = f"--inputs gives it {len(given)} images in the column {role.anchor_column}"
            raise DataError(self._name, cause, "Give one, or one for each file.")
        places = []
        for number, (path, layout) in enumerate(files):
            if not given:
                is_lesions = role == LESIONS
                places.append(place(path, self.grid, self.others, layout, is_of_lesions=is_lesions))
                if is_lesions:
                    self._note_guessed_anchor(places[-1], layout)
            elif isinstance(anchor := given[number % len(given)], Path):
                require_drawn_on(path, anchor, self.grid, self.others)
                places.append(Placed(path, False, anchor))
            else:
                if anchor == ON_GRID:
                    open_image(path).require_grid_of(self.grid)
                places.append(Placed(path, on_grid=open_image(path).same_grid(self.grid)))
        if places:
            anchors = (ON_GRID if one.on_grid else one.anchor or NO_FILE for one in places)
            self.chosen[role.anchor_column] = tuple(anchors)
        return places

    def t1w(self, candidates: Sequence[Candidate] | None = None) -> Path | None:
        """The one that the scan is aligned with. Labels that were drawn on a T1w prefer it too."""
        if T1W.column in self.cells or candidates is not None:
            t1ws = tuple(path for path, _ in self.files(T1W, candidates))
            self.others = replace(self.others, t1ws=(*t1ws, *self.others.t1ws) if t1ws else ())
        self.chosen.setdefault(T1W.column, self.others.t1ws[:1])
        return next(iter(self.others.t1ws), None)

    def mask(self) -> Placed | None:
        """The user's brain mask. With --masks, every scan needs one."""
        places = self.placed(MASK, self.files(MASK))
        if MASK in self.lacking:
            raise MissingInputError(
                self.folders[MASK].top,
                f"it holds no mask for {self._name}.{self.lacking[MASK]}",
                f"Add {self._name}_desc-brain_mask.nii.gz, or give it none in --inputs.",
            )
        return next(iter(places), None)

    def _note_lack(self, role: Role, outcome: str) -> None:
        if role in self.lacking:
            self.notes.append(
                Notice(
                    "file-absent",
                    f"The folder of {OPTIONS[role]} holds none for {self._name}, so {outcome}."
                    + self.lacking[role],
                )
            )

    def labels(self) -> tuple[PlacedLabels, ...]:
        """The user's labels, one file of each kind."""
        files = self.files(LABELS)
        self._note_lack(LABELS, "it has no such table")
        pairs = zip(files, self.placed(LABELS, files), strict=True)
        labels = [PlacedLabels(label_file(*chosen), placed) for chosen, placed in pairs]
        if len({one.file.name for one in labels}) < len(labels):
            cause = "--inputs gives it two files of labels of one kind"
            raise DataError(
                self._name, cause, "Keep one, or name them with different atlas-<name>."
            )
        return tuple(sorted(labels, key=lambda one: one.file.name))

    def lesions(self) -> PlacedLesions | None:
        """The user's mask of lesions."""
        places = self.placed(LESIONS, self.files(LESIONS))
        self._note_lack(LESIONS, "it has no such table")
        return PlacedLesions(places[0], self.lesion_labels) if places else None

    def r2(self) -> R2Files | None:
        """The user's map of R2 or T2, or else the dataset's own. A bad one costs only its route."""
        try:
            files = self.files(R2_MAP)
        except AmbiguousError:
            raise
        except BidsQsmError as error:
            self.notes.append(
                Notice("file-unused", f"The sources are from the gradient echo alone. {error}")
            )
            return None
        if files or R2_MAP.column in self.cells:
            return R2Files((files[0][0],)) if files else None
        own = self.others.r2
        self._note_lack(R2_MAP, "the dataset's own is used" if own else "R2 is modelled")
        if own and not own.echo_times_s:
            self.chosen[R2_MAP.column] = own.paths
        return own
