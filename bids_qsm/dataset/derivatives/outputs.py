"""The output folder: its names, and the order of writing that makes a result whole or absent."""

import contextlib
import fcntl
import hashlib
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_qsm.dataset.derivatives.integrity import is_whole
from bids_qsm.dataset.derivatives.record import (
    APP_NAME,
    LaterFormatError,
    ScanRecord,
    as_content,
    parse_record,
)
from bids_qsm.dataset.names import (
    BidsFile,
    join_entities,
    labelled_folders,
    list_files,
    loose_entities,
)
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import BidsQsmError, OutputError, UsageError
from bids_qsm.files import PARTIAL_SUFFIX, write_atomically
from bids_qsm.notices import Notice
from bids_qsm.quantities import QUALIFIERS, QUANTITIES, R2STAR, Quantity
from bids_qsm.release import __version__
from bids_qsm.spaces import Space

logger = logging.getLogger(__name__)

BIDS_VERSION = "1.11.0"
# What BIDS has no name for yet.
IGNORED = (
    "*.html",
    "logs",
    "logs/",
    "figures",
    "figures/",
    "group",
    "group/",
    "*_localfield.*",
    "*_stats.*",
    "*_zscores.*",
    "*_swi.*",
    "*_minIP.*",
    "*_xfm.*",
    "*.npz",
    "*_lesions.*",
    "*_foci.*",
    "*_unmodelled.*",
)
OWN_BRAIN = "Brain"
_OUTPUT_ENTITIES = {"atlas", "space", "res", "from", "to", "mode", "desc"}


def to_json(content: Any) -> str:
    """Indented JSON, with a final newline."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def require_separate(output_dir: Path, bids_dir: Path) -> None:
    """The input dataset is never written to, except under its derivatives folder."""
    output, raw = output_dir.resolve(), bids_dir.resolve()
    if output.is_relative_to(raw) and output.relative_to(raw).parts[:1] != ("derivatives",):
        raise UsageError(
            output_dir,
            "this is part of the input dataset",
            f"Write elsewhere, such as {bids_dir / 'derivatives' / APP_NAME}.",
        )


def prepare_output(output_dir: Path, bids_dir: Path | None) -> None:
    """Create the dataset's top-level files; a folder that holds another dataset is refused."""
    if bids_dir:
        require_separate(output_dir, bids_dir)
    path = output_dir / "dataset_description.json"
    existing = read_json(path) if path.is_file() else {}
    if existing and APP_NAME not in json.dumps(existing.get("GeneratedBy")):
        raise OutputError(
            output_dir,
            "this folder holds another dataset",
            "Choose an empty folder, or one that bids-qsm made.",
        )
    description = {
        "Name": "Quantitative susceptibility maps",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        **({"DatasetLinks": {"raw": bids_dir.as_uri()}} if bids_dir else {}),
    }
    # Earlier releases stay listed, since some of their results may remain.
    makers, this = existing.get("GeneratedBy", []), {"Name": APP_NAME, "Version": __version__}
    if isinstance(makers, list) and not any(
        isinstance(maker, dict) and this.items() <= maker.items() for maker in makers
    ):
        makers = [this, *makers]
    write_atomically(path, to_json(description | existing | {"GeneratedBy": makers}))
    ignore = output_dir / ".bidsignore"
    lines = ignore.read_bytes().splitlines() if ignore.exists() else []
    if lacking := [line for line in map(str.encode, IGNORED) if line not in lines]:
        write_atomically(ignore, b"\n".join([*lines, *lacking, b""]))


@contextlib.contextmanager
def locked(output_dir: Path, name: str) -> Iterator[None]:
    """Wait for other processes that work on the same thing. The lock dies with its process."""
    path = output_dir / "logs" / "locks" / name
    with contextlib.ExitStack() as stack:
        # Some cluster file systems have no locks; writes are atomic without them.
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                logger.info("Waiting for another process, which works on %s.", name)
                fcntl.flock(file, fcntl.LOCK_EX)
        yield


@dataclass(frozen=True)
class ScanOutputs:
    """One scan's files by one method. The map's sidecar is written last and lists the rest."""

    root: Path
    entities: dict[str, str]
    method: str

    @property
    def name(self) -> str:
        """The scan's entities as one name, such as sub-01_ses-02."""
        return join_entities(self.entities)

    @property
    def folder(self) -> Path:
        """The anat folder that holds the scan's results."""
        return self.root.joinpath(
            *[f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities],
            "anat",
        )

    def path(self, ending: str, *, desc: str | None = None, **entities: str) -> Path:
        """A result's path, named as <scan>_[entities_]desc-<method>_<ending>."""
        return (
            self.folder
            / f"{join_entities(self.entities | entities | {'desc': desc or self.method})}_{ending}"
        )

    def map_path(self, quantity: Quantity, space: Space | None = None) -> Path:
        """One quantity's image, on the scan's grid or in another space."""
        desc, entities = quantity.desc(self.method, resampled=bool(space)), space and space.entities
        return self.path(f"{quantity.suffix}.nii.gz", desc=desc, **entities or {})

    def mask_path(self, space: Space | None = None) -> Path:
        """Where the map is valid."""
        return self.path("mask.nii.gz", **(space.entities if space else {}))

    def between(self, ending: str, source: str, target: str) -> Path:
        """A file of the anatomy stage. The method's name stands for its map's own space."""
        return self.folder / f"{self.name}_from-{source}_to-{target}_{ending}"

    def alignment_figure(self, space: str) -> Path:
        """How well the scan meets the template or its T1w."""
        return self.figure("any").with_name(self.between("alignment.jpg", self.method, space).name)

    def figure(self, name: str, extension: str = ".jpg", **entities: str) -> Path:
        """Where a report's figure is kept."""
        return (
            self.root
            / f"sub-{self.entities['sub']}"
            / "figures"
            / self.path(name + extension, **entities).name
        )

    @property
    def record_path(self) -> Path:
        """The map's sidecar."""
        return self.path("Chimap.json")

    @property
    def failure_path(self) -> Path:
        """Holds the reason while the last attempt at this scan stands as failed."""
        return self.root / "logs" / "failed" / self.path("error.json").name

    def relative(self, path: Path) -> str:
        """A file's name as a record lists it."""
        return path.relative_to(self.root).as_posix()

    def _parsed_record(self) -> ScanRecord | None:
        try:
            return parse_record(read_json(self.record_path), self.record_path)
        except LaterFormatError:
            raise
        except (BidsQsmError, OSError, TypeError, ValueError):
            return None

    def record(self) -> ScanRecord | None:
        """The map's sidecar, if it is readable and all that it lists is there and whole."""
        record = self._parsed_record()
        is_finished = (
            record and record.outputs and all(is_whole(self.root / n) for n in record.outputs)
        )
        return record if is_finished else None

    def reusable_record(self) -> ScanRecord | None:
        """For a rerun, which checks the files itself, and redoes a later release's result."""
        with contextlib.suppress(LaterFormatError):
            return self._parsed_record()
        return None

    def tables(self, record: ScanRecord, *, earlier: bool = False) -> dict[str, Path]:
        """The region tables that the last run made, or else those of `earlier` ones, by atlas."""
        files = (BidsFile.parse(self.root / n) for n in record.outputs if n.endswith("_stats.tsv"))
        found = {file.entities["atlas"]: file.path for file in files if file}
        current = list(found if record.atlases is None else record.atlases)
        names = [name for name in found if name not in current] if earlier else current
        return {name: found[name] for name in names if name in found}

    def _own_files(self) -> Iterator[Path]:
        """Whatever is named for this scan and method, from any atlas, space or interrupted run."""
        descs = {quantity.desc(self.method, resampled=True) for quantity in QUANTITIES}
        descs.add(self.method + OWN_BRAIN)
        for folder in (self.folder, self.figure("any").parent):
            for path in folder.glob(f"*{self.name}_*"):
                rest = path.name.removeprefix(".").removeprefix(self.name)
                extra = loose_entities(rest)
                named = extra.get("desc") in descs or self.method in map(extra.get, ("from", "to"))
                is_ours = named or path.name.endswith(PARTIAL_SUFFIX)
                if is_ours and rest.startswith("_") and set(extra) <= _OUTPUT_ENTITIES:
                    yield path

    def _other_methods(self) -> Iterator[ScanRecord]:
        for other in list_results(self.root, self.entities["sub"]):
            if other.name == self.name and other.method != self.method:
                yield from filter(None, [other.reusable_record()])

    def unshared_path(self, path: Path) -> Path:
        """This method's own name for the brain mask or R2*, which all methods otherwise share."""
        name = path.name.replace("_desc-brain_", f"_desc-{self.method}{OWN_BRAIN}_")
        return path.with_name(name.replace(f"_desc-{R2STAR.common_desc}_", f"_desc-{self.method}_"))

    def without_conflicts(
        self, contents: dict[Path, bytes | str], record: ScanRecord
    ) -> tuple[dict[Path, bytes | str], list[Notice]]:
        """A stage's files, with a warning for each shared one that had to take its own name.

        That is so where another method made a different one from the very same scan.
        """

        def scan_of(one: ScanRecord) -> object:
            return one.source_sha256, one.series_echo_times_ms, one.software.version

        peers = (other for other in self._other_methods() if scan_of(other) == scan_of(record))
        theirs = {n: own for peer in peers for s in peer.stages for n, own in s.outputs.items()}
        differing = set()
        for path, content in contents.items():
            if checksum := theirs.get(self.relative(path)):
                data = content.encode() if isinstance(content, str) else content
                if hashlib.sha256(data).hexdigest() != checksum:
                    differing.add(path.name.partition(".")[0])
        renamed = {
            p: self.unshared_path(p) for p in contents if p.name.partition(".")[0] in differing
        }
        warnings = [
            Notice(
                "computation",
                f"{shared.name} is another method's, made with other options. This one's is"
                f" {own.name}.",
            )
            for shared, own in renamed.items()
            if shared.suffix == ".gz"
        ]
        return {renamed.get(path, path): content for path, content in contents.items()}, warnings

    def publish(self, files: Mapping[Path, bytes], record: ScanRecord) -> None:
        """Write the new files, and remove this result's others that no stage of it lists."""
        outputs = tuple(sorted(name for stage in record.stages for name in stage.outputs))
        earlier = self.reusable_record()
        old = {*self._own_files(), *(self.root / n for n in (earlier.outputs if earlier else ()))}
        kept = [*outputs, *(name for other in self._other_methods() for name in other.outputs)]
        try:
            self.record_path.unlink(missing_ok=True)
            for path in old - {self.root / name for name in kept}:
                if path.parent in (self.folder, self.figure("any").parent):
                    path.unlink(missing_ok=True)
        except OSError as error:
            raise OutputError(
                self.folder, f"cannot be written ({error.strerror})", "Check its permissions."
            ) from error
        for path, content in files.items():
            write_atomically(path, content)
        write_atomically(self.record_path, to_json(as_content(replace(record, outputs=outputs))))

    def set_failure(self, error: BidsQsmError | None) -> None:
        """Note a failure for the reports, or clear it. A full disk must not hide that error."""
        with contextlib.suppress(OutputError, OSError):
            if error is None:
                self.failure_path.unlink(missing_ok=True)
            else:
                write_atomically(self.failure_path, to_json({"Error": str(error)}))


def _outputs_of(root: Path, file: BidsFile) -> ScanOutputs:
    return ScanOutputs(
        root, {k: v for k, v in file.entities.items() if k != "desc"}, file.entities["desc"]
    )


def list_results(root: Path, subject: str) -> list[ScanOutputs]:
    """Every scan and method of a subject that has a map's sidecar."""
    folder = root / f"sub-{subject}"
    files = [
        f
        for parent in (folder, *labelled_folders(folder, "ses").values())
        for f in list_files(parent / "anat", (".json",))
    ]
    maps = [f for f in files if f.suffix == "Chimap" and {"sub", "desc"} <= set(f.entities)]
    return [
        _outputs_of(root, f)
        for f in maps
        if "space" not in f.entities and not f.entities["desc"].endswith(QUALIFIERS)
    ]


def list_failures(root: Path, subject: str = "*") -> list[tuple[ScanOutputs, str]]:
    """The scans whose last attempt failed, and why."""
    failures = []
    for file in filter(
        None,
        map(BidsFile.parse, sorted((root / "logs" / "failed").glob(f"sub-{subject}_*_error.json"))),
    ):
        # Another process may have mended it meanwhile.
        with contextlib.suppress(BidsQsmError):
            failures.append((_outputs_of(root, file), str(read_json(file.path).get("Error"))))
    return failures
