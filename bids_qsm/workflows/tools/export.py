"""The way back to the PACS: each map as a DICOM series in its patient's own study."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pydicom
from PIL import Image

from bids_qsm.conversion import contents
from bids_qsm.conversion.derived_series import Derived, encode_picture, encode_series
from bids_qsm.conversion.exports import Visit, find_visits
from bids_qsm.conversion.key import Key, Row, cell, default_key_path
from bids_qsm.conversion.pairing import Acquisition, find_acquisitions
from bids_qsm.conversion.scratch import scratch_folder
from bids_qsm.conversion.series import UNREADABLE, convert_visit
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_results
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.derivatives.staleness import RAW_URI, raw_images
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.names import labelled_folders, loose_entities
from bids_qsm.dataset.scans.scan import series_echo_times_ms
from bids_qsm.dataset.scans.sidecars import Sidecars
from bids_qsm.errors import (
    BidsQsmError,
    DataError,
    MissingInputError,
    NothingMatchedError,
    OutputError,
    UsageError,
)
from bids_qsm.files import PARTIAL_SUFFIX, sha256_of, write_atomically
from bids_qsm.method_table import METHODS
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.workflows.scan.normative import NORMS

logger = logging.getLogger(__name__)

# ppb for the map. An SWI is about 1 in tissue.
STORED_PER_UNIT = 1000
SWI_WINDOW = (0.0, 1.5)
# Each suffix's title, its unit in the rescale tags, and its window.
_KINDS = {
    SUSCEPTIBILITY.suffix: ("QSM ppb", "ppb", SUSCEPTIBILITY.window),
    "swi": ("SWI", "US", SWI_WINDOW),
    "minIP": ("minIP", "US", SWI_WINDOW),
}
_RERUN = "Run the participant level again."


@dataclass(frozen=True)
class Folders:
    """The four folders of an export, as the command line names them."""

    dicom: Path
    bids: Path
    results: Path
    destination: Path

    def check(self) -> None:
        """The destination gets identities, so it must lie outside what is shared."""
        for folder in (self.dicom, self.bids, self.results):
            if not folder.exists():
                raise MissingInputError(folder, "no such folder", "In a container, mount it.")
            if self.destination.is_relative_to(folder):
                cause = f"it would hold patients' identities, and lies in {folder}"
                raise UsageError(self.destination, cause, "Choose a folder elsewhere.")


def _volumes(outputs: ScanOutputs, record: ScanRecord) -> Iterator[tuple[str, Derived]]:
    doubts = ", ".join(record.serious_doubts)
    comment = (
        f"For research only, not for diagnosis. Made by bids-qsm {record.software.version} with"
        f" {record.method}; the map's zero is the reference {record.reference.region}."
    )
    comment = f"IN SERIOUS DOUBT: {doubts}. {comment}" if doubts else comment
    for place, (suffix, (title, unit, (low, high))) in enumerate(_KINDS.items(), 1):
        path = outputs.path(f"{suffix}.nii.gz")
        if path.relative_to(outputs.root).as_posix() in record.outputs:
            image, scale = open_image(path), STORED_PER_UNIT
            yield (
                path.name.removesuffix(".nii.gz"),
                Derived(
                    scale * np.nan_to_num(image.read()),
                    image.affine,
                    f"{'IN DOUBT ' if doubts else ''}{title} {record.method}",
                    comment,
                    unit,
                    (scale * low, scale * high),
                    10 * METHODS.index(record.method) + place,
                    record.software.version,
                ),
            )


def _charts(
    outputs: ScanOutputs, record: ScanRecord, like: Derived
) -> Iterator[tuple[str, Derived]]:
    """The scan on its norms' curves, for each atlas that has any. `like` is its map's series."""
    paths = (outputs.figure(NORMS, ".png", atlas=atlas) for atlas in record.atlases or ())
    for place, path in enumerate(p for p in paths if outputs.relative(p) in record.outputs):
        title = like.title.replace("ppb", f"norms {loose_entities(path.name)['atlas']}")
        with Image.open(path) as chart:
            pixels = np.asarray(chart.convert("RGB"))
        yield (
            path.stem,
            replace(like, values=pixels, title=title, offset=like.offset + len(_KINDS) + place),
        )


def _write_series(folder: Path, files: Iterator[bytes]) -> None:
    """It appears whole, in place of an earlier one."""
    partial = folder.with_name(f".{folder.name}{PARTIAL_SUFFIX}")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        for number, content in enumerate(files, 1):
            write_atomically(partial / f"{number:04d}.dcm", content)
        shutil.rmtree(folder, ignore_errors=True)
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _require_made_from(outputs: ScanOutputs, record: ScanRecord, bids_dir: Path) -> None:
    """A label may have been corrected, or a scan completed, since the map was made."""
    images = raw_images(record, bids_dir)
    if images[0].parent != bids_dir / contents.folder_of(outputs.name) or not images[0].is_file():
        raise DataError(outputs.name, "its map was made from a scan of another name", _RERUN)
    checksums = {bids_dir / file.path.removeprefix(RAW_URI): file.sha256 for file in record.inputs}
    if record.source_sha256 is None:
        written = outputs.map_path(SUSCEPTIBILITY)
        is_current = open_image(written).same_grid(open_image(images[0]))
        logger.warning(
            "%s is of an earlier release, so only its grid ties it to its scan.", written.name
        )
    else:
        checksums[images[0]] = record.source_sha256
        known = (path for path in images if path in checksums)
        is_current = all(path.is_file() and sha256_of(path) == checksums[path] for path in known)
    # For a release that recorded only the echoes that it used, these must be all that there are.
    times_ms = record.series_echo_times_ms or record.acquisition.echo_times_ms
    if not is_current or times_ms != series_echo_times_ms(images, Sidecars(bids_dir)):
        raise DataError(
            outputs.name, "its map was not made from the dataset's present scan", _RERUN
        )


def _name_in_key(outputs: ScanOutputs, record: ScanRecord) -> str:
    """Single coils have a row each, and the first stands for all."""
    coil = loose_entities(record.sources[0]).get("coil")
    return f"{outputs.name}_coil-{coil}" if coil else outputs.name


def _source(name: str, acquisitions: list[Acquisition], bids_dir: Path) -> Acquisition:
    """By its voxels, since a wrong row in the key would send a map to another patient."""
    paths = contents.scan_files(bids_dir, name)
    for acquisition in acquisitions if paths else ():
        export = acquisition.lead.series.export
        try:
            how = contents.relation([image for *_, image in acquisition.images], paths)
        except UNREADABLE:
            continue
        if export and export.kind == "dicom" and how != contents.Relation.UNRELATED:
            return acquisition
    remedy = "Give the DICOM folder and the key that the dataset was converted with."
    raise DataError(name, "no DICOM series of the key's patient has this scan's images", remedy)


def _export(
    outputs: ScanOutputs, record: ScanRecord, found: list[Acquisition], at: Folders
) -> None:
    name = _name_in_key(outputs, record)
    acquisition = _source(name, found, at.bids)
    lead = acquisition.lead
    _require_made_from(outputs, record, at.bids)
    assert lead.series.export is not None
    with warnings.catch_warnings():
        # The patient's entries are copied as they are, even where they break the standard.
        warnings.simplefilter("ignore")
        path = next(iter(lead.series.export.files.values()))
        source = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        for stem, volume in _volumes(outputs, record):
            _write_series(at.destination / stem, encode_series(source, lead.first.metadata, volume))
            logger.info("Exported %s", stem)
            if stem.endswith(SUSCEPTIBILITY.suffix):
                for name, chart in _charts(outputs, record, volume):
                    _write_series(at.destination / name, encode_picture(source, chart))
                    logger.info("Exported %s", name)


def _chosen(results: Path, subjects: tuple[str, ...]) -> list[ScanOutputs]:
    present = labelled_folders(results, "sub")
    wanted = [subject.removeprefix("sub-") for subject in subjects] or list(present)
    found = {subject: list_results(results, subject) for subject in dict.fromkeys(wanted)}
    if ((lacking := [s for s in found if not found[s]]) and subjects) or not any(found.values()):
        whose = f" of sub-{', sub-'.join(lacking)}" if subjects else ""
        raise NothingMatchedError(
            results, f"it holds no map{whose}", "Run the participant level first."
        )
    return [outputs for own in found.values() for outputs in own]


def _exportable(outputs: ScanOutputs, *, include_doubtful: bool) -> ScanRecord | None:
    if outputs.failure_path.exists():
        cause = f"its last attempt with {outputs.method} failed, so its map may be out of date"
        raise DataError(outputs.name, cause, _RERUN)
    if (record := outputs.record()) is None:
        raise DataError(outputs.name, f"its {outputs.method} result is unfinished", _RERUN)
    if record.method not in METHODS:
        logger.warning(
            "%s: %s is another tool's map, and is not exported.", outputs.name, record.method
        )
    elif record.serious_doubts and not include_doubtful:
        logger.warning(
            "%s is in serious doubt (%s), and is exported only with --include-doubtful.",
            outputs.name,
            ", ".join(record.serious_doubts),
        )
    else:
        return record
    return None


def _acquisitions(visits: list[Visit], rows: list[Row], folder: Path) -> list[Acquisition]:
    """Of the visit that the key names."""
    own = [visit for visit in visits if any(row["study"] == visit.study for row in rows)]
    # A copy under another identity has the same images. A row that names no one fits any.
    own = [v for v in own if any(r["person"] == v.person for r in rows)] or [
        v for v in own if any(cell(r, "patient_id") in ("", v.facts["PatientID"]) for r in rows)
    ]
    converted = (convert_visit(visit, folder / str(n)) for n, visit in enumerate(own))
    return [acquisition for series in converted for acquisition in find_acquisitions(series)[0]]


def run_export(
    folders: Folders, key_path: Path | None, subjects: tuple[str, ...], *, include_doubtful: bool
) -> int:
    """Write the results as DICOM. Returns how many failed; each costs only itself."""
    folders.check()
    key_path = key_path or default_key_path(folders.bids)
    if not key_path.is_file():
        raise MissingInputError(
            key_path, "no such key", "Give the one that convert wrote with --key."
        )
    key, chosen, failed = Key(key_path), _chosen(folders.results, subjects), 0
    with scratch_folder() as scratch:
        held = find_visits(folders.dicom, scratch)
        for path, cause in held.unread.items():
            logger.warning("%s was not read: %s.", path, cause)
        for outputs in chosen:
            try:
                if record := _exportable(outputs, include_doubtful=include_doubtful):
                    with tempfile.TemporaryDirectory(dir=scratch) as folder:
                        found = _acquisitions(
                            held.visits, key.where(scan=_name_in_key(outputs, record)), Path(folder)
                        )
                        _export(outputs, record, found, folders)
            except OutputError:
                raise
            except BidsQsmError as error:
                logger.error("%s", error)
                failed += 1
    if folders.destination.exists():
        logger.warning("%s holds the patients' identities. Never share it.", folders.destination)
    return failed
