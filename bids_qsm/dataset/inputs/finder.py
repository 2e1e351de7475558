"""The one finder: which of a person's files serves a scan in a role.

A file that a known layout gives the role comes first. One of any other name counts only if it is
the sole one whose content fits. Where two are equally good, the user must choose.
"""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.anchors import is_in_template_space
from bids_qsm.dataset.inputs.content import require_fit
from bids_qsm.dataset.inputs.folders import OTHER_VISIT, SCAN_KEYS, Candidate, agreement
from bids_qsm.dataset.inputs.layouts import Layout, layout_of, layouts
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MASK, Role
from bids_qsm.dataset.labels.lesion_masks import lesion_values
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.dataset.names import join_entities, same_label
from bids_qsm.errors import BidsQsmError, DataError


class AmbiguousError(DataError):
    """Several files are equally good for a role."""

    role: Role
    paths: list[Path]


@dataclass(frozen=True)
class Match:
    """A candidate, with the layout that gives it the role; none if its name is unknown."""

    file: Candidate
    layout: Layout | None

    @property
    def scan_keys(self) -> set[str]:
        """The entities by which its name tells one scan from another."""
        return self.file.entities.keys() & {"ses", *SCAN_KEYS}

    @property
    def maker(self) -> str:
        """The tool, as LST, whose files have an order among themselves; or else the layout."""
        return re.split("[-']", self.layout.what)[0] if self.layout else ""


def _has_right_twin(path: Path) -> bool:
    """In BIDS, label-L is a lesion. Beside a label-R it is a side."""
    pair = (re.sub("_label-[LR]_", f"_label-{side}_", path.name) for side in "LR")
    left, right = map(path.with_name, pair)
    return left != right and left.exists() and right.exists()


@dataclass
class Search:
    """One scan's search for one role. `passed_over` says why files were not taken.

    Attributes:
        method: Of our own edited labels, those of this method are preferred.
        grid: The scan's. Of files that are otherwise alike, one on it is preferred.
        beside: So is one in this folder.
    """

    role: Role
    entities: dict[str, str]
    method: str = ""
    grid: Image | None = None
    beside: Path | None = None
    lesion_labels: Sequence[int] = ()
    passed_over: list[str] = field(default_factory=list)
    # Of files whose name gives them the role, and whose content does not.
    misfits: list[BidsQsmError] = field(default_factory=list)
    # The other files whose name gives them the role.
    second_best: list[Match] = field(default_factory=list)

    def _is_of_another_scan(self, match: Match) -> bool:
        own, scan, keys = match.file.entities, self.entities, ("ses", *SCAN_KEYS)
        if self.role.is_of_the_scan or (match.layout and match.layout.is_of_the_scan):
            return not all(same_label(k, own[k], scan.get(k, "")) for k in keys if k in own)
        return self.role == MASK and match.file.remoteness(scan.get("ses")) == OTHER_VISIT

    def _match(self, file: Candidate) -> Match | None:
        layout = layout_of(file.text, self.role)
        # With --lesion-label, any file of labels may hold the lesions.
        roles = (LESIONS, LABELS) if self.role == LESIONS and self.lesion_labels else (self.role,)
        if layout is None and not self.role.takes_other_names:
            return None
        if layout and not set(roles) & set(layout.roles):
            self.passed_over.append(f"{file.name} is {layout.what}")
        elif self.role == LESIONS and _has_right_twin(file.path):
            self.passed_over.append(f"{file.name} is one side of a pair")
        elif is_in_template_space(file.path):
            self.passed_over.insert(0, f"{file.name} is in a template's space")
        elif self._is_of_another_scan(match := Match(file, layout)):
            self.passed_over.insert(0, f"{file.name} is of another scan")
        else:
            return match
        return None

    def _rank(self, match: Match) -> tuple[int, ...]:
        file, same = match.file, agreement(match.file.entities, self.entities, SCAN_KEYS)
        return (
            file.remoteness(self.entities.get("ses")),
            match.layout is None,
            self.beside not in (None, file.path.parent),
            not all(same),
            -sum(same),
            layouts().index(match.layout) if match.layout else 0,
            file.entities.get("desc", self.method) != self.method and self.role == LABELS,
        )

    def _fits(self, match: Match) -> bool:
        try:
            require_fit(match.file.path, self.role, self.lesion_labels, is_named=bool(match.layout))
        except BidsQsmError as error:
            self.passed_over.insert(0, f"{match.file.name}: {error.args[1]}")
            if match.layout:
                self.misfits.append(error)
            return False
        return True

    def _content_rank(self, match: Match) -> tuple[bool, ...]:
        """A mask comes before its probability, and what needs no aligning before what does."""
        image = open_image(match.file.path, volume=0)
        return (
            self.role == LESIONS and lesion_values(image, self.lesion_labels).is_probability,
            not (self.grid and match.layout and image.same_grid(self.grid)),
        )

    def _one_of(self, matches: list[Match]) -> Match:
        if self.role.is_guide or len(matches) == 1:
            return min(matches, key=lambda one: (len(one.file.name), one.file.name))
        ranks = list(map(self._content_rank, matches))
        best = [one for one, rank in zip(matches, ranks, strict=True) if rank == min(ranks)]
        # A file and its compressed copy are one.
        best = list({one.file.name.removesuffix(".gz"): one for one in best}.values())
        if len(best) == 1:
            return best[0]
        paths = [one.file.path for one in best]
        error = AmbiguousError(
            join_entities(self.entities),
            f"its {self.role.title} is ambiguous, and could be {' or '.join(map(str, paths))}",
            f"Keep one, or name it in the column {self.role.column} of --inputs.",
        )
        error.role, error.paths = self.role, paths
        raise error

    def _best(self, matches: list[Match]) -> Match | None:
        for _, group in itertools.groupby(sorted(matches, key=self._rank), self._rank):
            ranked = list(group)
            # Where the file that is named for the role is bad, no unknown one takes its place.
            if self.misfits and not ranked[0].layout:
                continue
            if fitting := list(filter(self._fits, ranked)):
                return self._one_of(fitting)
        return None

    def _require_no_misfit(self) -> None:
        if self.misfits and not self.role.is_guide:
            raise self.misfits[0]

    def one(self, files: Sequence[Candidate]) -> Match | None:
        """The best file. If only its name is right, that is an error."""
        matches = list(filter(None, map(self._match, files)))
        if (best := self._best(matches)) is None:
            self._require_no_misfit()
        own = (one for one in matches if best and self._rank(one)[0] == self._rank(best)[0])
        own = (one for one in own if best and one.scan_keys >= best.scan_keys)
        self.second_best = [one for one in own if one.layout and one is not best]
        return best

    def each_kind(self, files: Sequence[Candidate]) -> list[Match]:
        """The best file of labels for each atlas name."""
        matches = list(filter(None, map(self._match, files)))
        kinds: dict[str, list[Match]] = {}
        for match in filter(lambda one: one.layout, matches):
            with contextlib.suppress(BidsQsmError):
                if (labels := label_file(match.file.path, match.layout)).is_named:
                    kinds.setdefault(labels.name, []).append(match)
        # fMRIPrep's three tissue classes come without a table, beside its aseg.
        found = list(map(self._best, kinds.values() or [matches]))
        if not all(found):
            self._require_no_misfit()
        return list(filter(None, found))


def label_file(path: Path, layout: Layout | None) -> LabelFile:
    """A file of labels, under its layout's atlas name or else its own."""
    return LabelFile.at(path, layout.atlas if layout else None)
