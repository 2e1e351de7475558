"""Whether a result's file is whole, by its content alone and without reading an image through."""

import gzip
import io
import math
import struct
import zlib
from pathlib import Path

import nibabel as nib
from nibabel.spatialimages import HeaderDataError

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.statistics import BRAIN

HEADER_BYTES = 348
_LAST_ROWS = tuple(
    f"{name}\tboth\t".encode() for name in (BRAIN, lesions.NAMES[max(lesions.NAMES)])
)


def _is_whole_image(path: Path) -> bool:
    """A gzip file ends with the length of its content, which the NIfTI header gives too."""
    with path.open("rb") as file:
        header = nib.Nifti1Header(gzip.GzipFile(fileobj=file).read(HEADER_BYTES), check=False)
        file.seek(-4, io.SEEK_END)
        (length,) = struct.unpack("<I", file.read())
    data_bytes = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    return length == (int(header["vox_offset"]) + data_bytes) % 2**32


def _is_whole_table(path: Path) -> bool:
    """Every table of regions ends with a row for the whole brain or its white matter."""
    content = path.read_bytes()
    return content.endswith(b"\n") and content.splitlines()[-1].startswith(_LAST_ROWS)


def is_whole(path: Path) -> bool:
    """False for a file that is absent, empty or cut short."""
    try:
        if path.name.endswith(".nii.gz"):
            return _is_whole_image(path)
        return (
            _is_whole_table(path) if path.name.endswith("_stats.tsv") else bool(path.stat().st_size)
        )
    except (
        OSError,
        EOFError,
        KeyError,
        zlib.error,
        HeaderDataError,
        nib.wrapstruct.WrapStructError,
    ):
        return False
