"""What both `participant` and `import` do before any work: resolve every scan's inputs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_qsm.dataset.inputs.folders import Folder
from bids_qsm.dataset.inputs.resolution import OPTIONS, Resolver, ScanInputs
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MASK, Role
from bids_qsm.dataset.inputs.table import Cells, InputTable
from bids_qsm.dataset.labels.atlases import load_atlases
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.text.identifiers import Entities, ScanIndex
from bids_qsm.errors import MissingInputError, UsageError
from bids_qsm.spaces import Space
from bids_qsm.workflows.scan.plan import RegionPlan

_REMEDIES = {
    LABELS: "docs/regions.md lists the files that are read",
    LESIONS: "Name each like sub-01/anat/sub-01_space-FLAIR_label-lesion_mask.nii.gz",
}


@dataclass(frozen=True)
class RegionOptions:
    """The options that say what is measured, and from which folders."""

    atlas: Sequence[str]
    reference: str
    output_spaces: Sequence[str] = ()
    folders: dict[Role, Path | None] = field(default_factory=dict)
    lesion_label: tuple[int, ...] = ()
    microbleeds: bool = False


class Planner:
    """Checks the options at once, gives each scan a resolver, and then the run its plan."""

    def __init__(self, options: RegionOptions, method: str, output_dir: Path) -> None:
        self._options, self._method, self._resolvers = options, method, list[Resolver]()
        spaces = tuple(dict.fromkeys(map(Space.parse, options.output_spaces)))
        self._plan = RegionPlan(
            load_atlases(options.atlas), spaces=spaces, finds_foci=options.microbleeds
        )
        self._cells: dict[str, Cells] = {}
        self._folders = {role: Folder(top) for role, top in options.folders.items() if top}
        for role, folder in self._folders.items():
            if not folder.top.is_dir():
                remedy = "Give the folder that holds sub-*; in a container, mount it."
                raise MissingInputError(
                    folder.top, f"no such folder of {OPTIONS[role][2:]}", remedy
                )
            if folder.top.resolve() == output_dir.resolve() and role in (LABELS, LESIONS, MASK):
                remedy = "Copy the edited files to a folder of their own, and give that."
                raise UsageError(OPTIONS[role], "this run would write over the files in it", remedy)
        self.notes: list[str] = []

    def overrule(self, table: InputTable, index: ScanIndex) -> None:
        """Take a table's files in place of the finder's, and of an earlier table's."""
        for name, cells in table.by_scan(index).items():
            self._cells[name] = self._cells.get(name, {}) | cells
        self.notes += table.notes

    def resolver(self, entities: Entities) -> Resolver:
        """For one scan."""
        cells, labels = self._cells.get(join_entities(entities), {}), self._options.lesion_label
        self._resolvers.append(Resolver(entities, self._method, self._folders, cells, labels))
        return self._resolvers[-1]

    def completed(self, resolver: Resolver, inputs: ScanInputs) -> ScanInputs:
        """A scan's inputs with its labels, its lesions and all notes."""
        labels, lesions = self._plan.renamed(resolver.labels()), resolver.lesions()
        return replace(inputs, labels=labels, lesions=lesions, notes=tuple(resolver.notes))

    def _require_some_files(self) -> None:
        """A folder that serves no scan at all is a mistake. One person's lack is only a warning."""
        for role in _REMEDIES.keys() & self._folders.keys():
            if self._resolvers and all(role in one.lacking for one in self._resolvers):
                why = next(filter(None, (one.lacking[role] for one in self._resolvers)), "")
                misses = self._folders[role].near_misses(self._resolvers[0].entities["sub"])
                why += "".join(f" {note}" for note in misses)
                cause = f"it holds no {role.title} for these scans.{why}"
                remedy = f"{_REMEDIES[role]}; or name the files in --inputs."
                raise MissingInputError(self._folders[role].top, cause, remedy)
        has_lesions = any(LESIONS.column in cells for cells in self._cells.values())
        if self._options.lesion_label and not (LESIONS in self._folders or has_lesions):
            raise UsageError("--lesion-label", "there are no lesions", "Give --lesions with it.")

    def plan(self, inputs: Iterable[ScanInputs]) -> RegionPlan:
        """Once all are resolved. Each kind of labels is named as its first file names it."""
        self._require_some_files()
        self.notes += [note for folder in self._folders.values() for note in folder.notes]
        own_names: dict[str, dict[int, str]] = {}
        for file in (one.file for own in inputs for one in own.labels):
            if file.name not in own_names:
                own_names[file.name] = file.names()
        return self._plan.referenced_to(self._options.reference, own_names)
