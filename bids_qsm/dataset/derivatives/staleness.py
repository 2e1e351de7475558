"""Whether the dataset still has the scan that a result was made from."""

from pathlib import Path

from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.dataset.scans.scan import series_echo_times_ms
from bids_qsm.dataset.scans.sidecars import Sidecars

RAW_URI = "bids:raw:"


def raw_images(record: ScanRecord, bids_dir: Path) -> list[Path]:
    """The echoes that it was made from. An imported map has none."""
    names = (uri.removeprefix(RAW_URI) for uri in record.sources if uri.startswith(RAW_URI))
    return [path for name in names if not stem_of(path := bids_dir / name).endswith("_T1w")]


def is_in_dataset(record: ScanRecord, bids_dir: Path) -> bool:
    """Whether its first image is there: compressed or not, or as a link yet to be fetched."""
    firsts = raw_images(record, bids_dir)[:1]
    paths = (first.with_name(stem_of(first) + end) for first in firsts for end in NIFTI_EXTENSIONS)
    return any(path.exists() or path.is_symlink() for path in paths)


def have_echoes_changed(record: ScanRecord, bids_dir: Path, sidecars: Sidecars) -> bool:
    """Whether an echo has come, gone or got another time. Releases before 0.4.0 cannot tell."""
    if record.series_echo_times_ms is None:
        return False
    return record.series_echo_times_ms != series_echo_times_ms(
        raw_images(record, bids_dir), sidecars
    )
