"""Whether the files that a result was made from are still there, and still the same."""

import contextlib
import math
import os
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from bids_qsm.dataset.derivatives.record import InputFile, ScanRecord
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.names import IMAGE_EXTENSIONS, BidsFile
from bids_qsm.dataset.scans.scan import series_echo_times_ms
from bids_qsm.dataset.scans.sidecars import Sidecars, field_strength_t
from bids_qsm.errors import BidsQsmError
from bids_qsm.files import sha256_of

RAW_URI = "bids:raw:"
# An empty file, or the pointer that git-annex leaves, stands for an image that is kept elsewhere.
LARGEST_PLACEHOLDER_BYTES = 200


def path_of(uri: str, bids_dir: Path) -> Path:
    """Where a sidecar's input lies."""
    if uri.startswith(RAW_URI):
        return bids_dir / uri.removeprefix(RAW_URI)
    return Path(url2pathname(urlparse(uri).path))


def raw_images(record: ScanRecord, bids_dir: Path) -> list[Path]:
    """The echoes that it was made from. An imported map has none."""
    names = (uri.removeprefix(RAW_URI) for uri in record.sources if uri.startswith(RAW_URI))
    return [path for name in names if not stem_of(path := bids_dir / name).endswith("_T1w")]


def is_there(image: Path) -> bool:
    """Whether it exists: compressed or not, or as a link yet to be fetched."""
    return any(os.path.lexists(image.with_name(stem_of(image) + end)) for end in IMAGE_EXTENSIONS)


def is_in_dataset(record: ScanRecord, bids_dir: Path) -> bool:
    """Whether its first image is there."""
    return any(map(is_there, raw_images(record, bids_dir)[:1]))


def have_echoes_changed(record: ScanRecord, bids_dir: Path, sidecars: Sidecars) -> bool:
    """Whether an echo has come, gone or got another time, or the field another strength.

    Releases before 0.4.0 cannot tell.
    """
    if record.series_echo_times_ms is None:
        return False
    images, then_t = raw_images(record, bids_dir), record.acquisition.field_strength_t or 0
    with contextlib.suppress(BidsQsmError):
        file = BidsFile.parse(images[0])
        now_t = field_strength_t(images[0], sidecars.of(file), None, []) if file else then_t
        if not math.isclose(now_t, then_t, rel_tol=1e-3):
            return True
    return record.series_echo_times_ms != series_echo_times_ms(images, sidecars)


def _has_changed(file: InputFile, bids_dir: Path, written_s: float) -> bool:
    """It is read only if it was touched after the result was written."""
    with contextlib.suppress(OSError):
        status = (path := path_of(file.path, bids_dir)).stat()
        if file.size_bytes not in (None, status.st_size):
            return not status.st_size <= LARGEST_PLACEHOLDER_BYTES < (file.size_bytes or 0)
        return status.st_ctime > written_s and sha256_of(path) != file.sha256
    return False


def has_changed_input(record: ScanRecord, record_path: Path, bids_dir: Path) -> bool:
    """Whether any input that can be seen from here has another content now."""
    written_s = record_path.stat().st_mtime
    return any(_has_changed(file, bids_dir, written_s) for file in record.inputs)


def imported_map(record: ScanRecord, bids_dir: Path) -> Path | None:
    """The other tool's map that it was made from, if any."""
    return next((path_of(f.path, bids_dir) for f in record.inputs if f.role == "map"), None)
