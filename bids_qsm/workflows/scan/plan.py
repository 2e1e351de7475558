"""What is to be measured on every map of a run, and in which spaces the maps are wanted."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.atlas import Atlas, find_region, regions_of
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.inputs.resolution import PlacedLabels
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.errors import UsageError
from bids_qsm.findings import FOCI
from bids_qsm.spaces import Space

NO_REFERENCE = "none"


@dataclass(frozen=True)
class RegionPlan:
    """The atlases to tabulate, and the reference with the atlas or own labels that define it."""

    atlases: tuple[Atlas, ...]
    reference: str = BRAIN
    reference_atlas: Atlas | None = None
    reference_labels: str | None = None
    spaces: tuple[Space, ...] = ()
    finds_foci: bool = False

    @property
    def needs_registration(self) -> bool:
        """Whether anything asked for depends on the template."""
        return bool(self.atlases or self.reference_atlas or self.spaces or self.finds_foci)

    @property
    def to_fit(self) -> list[str]:
        """The built-in atlases that are needed, and that are fitted after the registration."""
        names = {atlas.name for atlas in (*self.atlases, self.reference_atlas) if atlas}
        return [name for name, one in BUILT_IN.items() if one.fit and name in names]

    def renamed(self, labels: Iterable[PlacedLabels]) -> tuple[PlacedLabels, ...]:
        """The user's labels, under names that no atlas has."""
        taken = {
            *BUILT_IN,
            lesions.ATLAS_NAME,
            FOCI.suffix,
            *(atlas.name for atlas in self.atlases),
        }

        def renamed(file: LabelFile) -> LabelFile:
            return replace(file, name=f"own{file.name}") if file.name in taken else file

        return tuple(replace(one, file=renamed(one.file)) for one in labels)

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
