"""What is to be measured on every map of a run, and in which spaces the maps are wanted."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.atlas import Atlas, find_region, regions_of
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.labels.atlases import load_atlases
from bids_qsm.dataset.labels.lesion_masks import find_lesion_masks
from bids_qsm.dataset.labels.own_labels import LabelFile, find_labels
from bids_qsm.errors import MissingInputError, UsageError
from bids_qsm.spaces import Space

NO_REFERENCE = "none"


@dataclass(frozen=True)
class RegionPlan:
    """The atlases to tabulate, and the reference with the atlas or own labels that define it.

    `labels` and `lesions` are the folders of the user's labels and lesions of each person.
    """

    atlases: tuple[Atlas, ...]
    reference: str = BRAIN
    reference_atlas: Atlas | None = None
    reference_labels: str | None = None
    labels: Path | None = None
    spaces: tuple[Space, ...] = ()
    lesions: Path | None = None

    @property
    def needs_registration(self) -> bool:
        """Whether anything asked for depends on the template."""
        return bool(self.atlases or self.reference_atlas or self.spaces or self.lesions)

    @property
    def to_fit(self) -> list[str]:
        """The built-in atlases that are needed, and that are fitted after the registration."""
        names = {atlas.name for atlas in (*self.atlases, self.reference_atlas) if atlas}
        return [name for name, one in BUILT_IN.items() if one.fit and name in names]

    def renamed(self, files: Iterable[LabelFile]) -> list[LabelFile]:
        """The user's labels, under names that no atlas has."""
        taken = {*BUILT_IN, lesions.ATLAS_NAME, *(atlas.name for atlas in self.atlases)}
        return [replace(f, name=f"own{f.name}") if f.name in taken else f for f in files]

    def label_files(self, entities: dict[str, str], method: str) -> list[LabelFile]:
        """The user's labels of one scan."""
        return self.renamed(find_labels(self.labels, entities, method) if self.labels else [])

    def referenced_to(
        self, reference: str, own_names: Mapping[str, dict[int, str]] | None = None
    ) -> "RegionPlan":
        """Look the reference up before any computing: in the user's labels, then in the atlases."""
        if reference.lower() in (BRAIN, NO_REFERENCE):
            return replace(self, reference=reference.lower())
        for labels, names in (own_names or {}).items():
            if region := find_region(names, reference):
                return replace(self, reference=region.full_name, reference_labels=labels)
        regions = [region for names in (own_names or {}).values() for region in regions_of(names)]
        for atlas in itertools.chain(self.atlases, (one.load() for one in BUILT_IN.values())):
            if region := atlas.find(reference):
                return replace(self, reference=region.full_name, reference_atlas=atlas)
            regions += atlas.regions
        known = dict.fromkeys(r.name for r in regions if r.name[:4] != "ctx_")
        remedy = f"Choose brain, none, or one of {', '.join(known)}."
        raise UsageError("--reference", f"no region is called {reference!r}", remedy)


@dataclass(frozen=True)
class RegionOptions:
    """The options that say what is measured, as the command line names them."""

    atlas: Sequence[str]
    reference: str
    labels: Path | None
    output_spaces: Sequence[str]
    lesions: Path | None = None

    def plan(self, scans: Sequence[dict[str, str]], method: str, output_dir: Path) -> RegionPlan:
        """Check them all, for the scans of these entities."""
        spaces = tuple(dict.fromkeys(map(Space.parse, self.output_spaces)))
        plan = RegionPlan(
            load_atlases(self.atlas), labels=self.labels, spaces=spaces, lesions=self.lesions
        )
        if self.lesions and scans and not any(find_lesion_masks(self.lesions, s) for s in scans):
            cause = (
                "it holds no mask for these scans" if self.lesions.is_dir() else "no such folder"
            )
            remedy = "Name each like sub-01/anat/sub-01_space-FLAIR_label-lesion_mask.nii.gz."
            raise MissingInputError(self.lesions, cause, remedy)
        if self.labels is None:
            return plan.referenced_to(self.reference)
        if not self.labels.is_dir():
            remedy = "Give the folder that holds sub-*; in a container, mount it."
            raise MissingInputError(self.labels, "no such folder of labels", remedy)
        if self.labels.resolve() == output_dir.resolve():
            remedy = "Copy the edited labels to a folder of their own, and give that."
            raise UsageError("--labels", "this run would write over the labels in it", remedy)
        # Each kind of the user's labels is named as the first scan that has any names it.
        files = next(filter(None, (plan.label_files(one, method) for one in scans)), [])
        if scans and not files:
            remedy = "docs/regions.md lists the files that are read, and how they must be named."
            raise MissingInputError(self.labels, "it holds no labels for these scans", remedy)
        return plan.referenced_to(self.reference, {file.name: file.names() for file in files})
