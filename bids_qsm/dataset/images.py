"""NIfTI images: checked from the header, read into RAS order, written back in the input's order."""

import logging
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel import orientations
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from bids_qsm.dataset.text.tables import require_file
from bids_qsm.errors import DataError

MAX_VOXELS = 500_000_000
MIN_SIDE = 6
VOXEL_RANGE_MM = (0.02, 12.0)
TURNED_ROWS = 8
GRID_TOLERANCE_VOXELS = 0.05
MAX_SHEAR = 0.02
_DEFLATE_MAX_RATIO = 1040
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_UNREADABLE: tuple[Any, ...] = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    zlib.error,
    isal_zlib.error,
    ImageFileError,
    HeaderDataError,
)
_RAS = orientations.axcodes2ornt("RAS")
_RECONVERT = "Convert the DICOMs again with dcm2niix."

# nibabel logs its mending of headers straight to the terminal.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Image:
    """An image whose header has passed the checks. `shape` and `affine` are in RAS order and mm.

    Of a file with a fourth axis, it is one `volume`.
    """

    source: str
    nifti: Any
    to_ras: np.ndarray
    shape: tuple[int, ...]
    affine: np.ndarray
    volume: int | None = None

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """Voxel size, to a micrometre."""
        return tuple(nib.affines.voxel_sizes(self.affine).round(3).tolist())

    @property
    def voxel_ml(self) -> float:
        """One voxel's volume."""
        return math.prod(self.voxel_mm) / 1000

    @property
    def volume_count(self) -> int:
        """How many its file holds."""
        return math.prod(self.nifti.shape[3:])

    def read(self, into: np.ndarray | None = None) -> np.ndarray:
        """The voxels as float32 in RAS order, with the header's scaling applied."""
        try:
            stored = self._voxels().reshape(self.nifti.shape[:3])
        except _UNREADABLE as error:
            raise _damaged(self.source, error) from error
        stored = orientations.apply_orientation(stored, self.to_ras)
        voxels = np.empty(self.shape, np.float32) if into is None else into
        # A file's first axis runs fastest. Turning that round is far quicker within the cache.
        for first in range(0, self.shape[1], TURNED_ROWS):
            voxels[:, first : first + TURNED_ROWS] = stored[:, first : first + TURNED_ROWS]
        return voxels

    def _voxels(self) -> np.ndarray:
        chosen = (
            (...,)
            if self.volume is None
            else (..., *np.unravel_index(self.volume, self.nifti.shape[3:]))
        )
        if not self.source.endswith(".gz"):
            return np.asarray(self.nifti.dataobj[chosen])
        with igzip.open(self.source) as stream:
            voxels = np.asarray(type(self.nifti).from_stream(stream).dataobj[chosen])
            # gzip's checksum is tested only at the end of the file, which nibabel stops short of.
            stream.read(2**20)
        return voxels

    def same_grid(self, other: "Image") -> bool:
        """Whether the voxels coincide, whatever order each file stores them in."""
        if self.shape != other.shape:
            return False
        corners = np.array(np.meshgrid(*[(0, n) for n in self.shape])).reshape(3, -1).T
        moved = nib.affines.apply_affine(np.linalg.inv(self.affine) @ other.affine, corners)
        return bool(np.abs(moved - corners).max() < GRID_TOLERANCE_VOXELS)

    def require_grid_of(self, reference: "Image") -> None:
        """Refuse an image on another grid."""
        if not self.same_grid(reference):
            shapes = [" x ".join(map(str, image.nifti.shape[:3])) for image in (self, reference)]
            how = (
                f"{shapes[0]} voxels against {shapes[1]}"
                if self.shape != reference.shape
                else "another position or voxel size"
            )
            cause = f"its grid is not that of {Path(reference.source).name} ({how})"
            raise DataError(self.source, cause, "Check that both are of the same scan, and whole.")

    def like(self, volume: np.ndarray) -> nib.Nifti1Image:
        """A volume in RAS order as an image with this one's storage order and affine."""
        back = orientations.ornt_transform(_RAS, self.to_ras)
        header = self.nifti.header
        result = new_image(orientations.apply_orientation(volume, back), self.nifti.affine)
        code = int(header["sform_code"]) or int(header["qform_code"])
        result.set_sform(self.nifti.affine, code)
        result.set_qform(self.nifti.affine, int(header["qform_code"]) or code)
        if (unit := _spatial_unit(header)) in _MM_PER_UNIT:
            result.header.set_xyzt_units(unit)
        return result


def _damaged(source: str | Path, error: Exception) -> DataError:
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return DataError(
        source, f"not a whole, readable NIfTI file ({reason})", "Copy or convert it again."
    )


def _spatial_unit(header: Any) -> str:
    return {1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) % 8, "mm")


def _check_size(source: str, nifti: Any, volume: int | None) -> None:
    shape = nifti.shape if volume is None else nifti.shape[:3]
    if math.prod(shape) > MAX_VOXELS:
        cause = f"the header declares {math.prod(shape):,} voxels, and the limit is {MAX_VOXELS:,}"
        raise DataError(source, cause, "Check the header, or crop the image.")
    if math.prod(shape[3:]) != 1:
        cause = (
            f"it has a fourth axis of {math.prod(shape[3:])}, which could be echoes, coils or time"
        )
        raise DataError(
            source,
            cause,
            "Store one 3D volume a file. For a scan's echoes, you can instead give EchoTime as a"
            " list of that length.",
        )
    if len(shape) < 3 or min(shape[:3]) < MIN_SIDE:
        raise DataError(
            source, f"its shape {shape} is not a volume", f"At least {MIN_SIDE} slices are needed."
        )
    if nifti.get_data_dtype().kind not in "iuf":
        raise DataError(
            source,
            "its voxels are not real numbers",
            "Store magnitude and phase in separate files.",
        )


def _affine_mm(source: str, nifti: Any) -> np.ndarray:
    header = nifti.header
    if not int(header["sform_code"]) and not int(header["qform_code"]):
        cause = (
            "it has neither a qform nor an sform,"
            " so left, right and the field's direction are unknown"
        )
        raise DataError(source, cause, _RECONVERT)
    affine = np.array(nifti.affine, dtype=float)
    # A unit that makes the voxels absurd is a stray one.
    for scale in (_MM_PER_UNIT.get(_spatial_unit(header), 1.0), 1.0):
        voxel_mm = scale * np.linalg.norm(affine[:3, :3], axis=0)
        if (
            np.isfinite(affine).all()
            and VOXEL_RANGE_MM[0] <= voxel_mm.min() <= voxel_mm.max() <= VOXEL_RANGE_MM[1]
        ):
            affine[:3] *= scale
            axes = affine[:3, :3] / voxel_mm
            if np.abs(axes.T @ axes - np.eye(3)).max() > MAX_SHEAR:
                raise DataError(
                    source,
                    "its axes are not at right angles",
                    "Use the images as acquired, before any registration.",
                )
            return affine
    raise DataError(
        source, f"its voxel size {voxel_mm.round(4).tolist()} is not a scan's, in mm", _RECONVERT
    )


def check_image(nifti: Any, source: str, volume: int | None = None) -> Image:
    """Check an image's header; no voxel is read. A `volume` is chosen if it has several."""
    if not isinstance(nifti, nib.Nifti1Pair):
        raise DataError(source, "not a NIfTI image", "Convert it to NIfTI.")
    volume = volume if nifti.ndim > 3 else None
    _check_size(source, nifti, volume)
    affine = _affine_mm(source, nifti)
    to_ras = orientations.io_orientation(affine)
    shape = tuple(int(nifti.shape[axis]) for axis in np.argsort(to_ras[:, 0]))
    return Image(
        source,
        nifti,
        to_ras,
        shape,
        affine @ orientations.inv_ornt_aff(to_ras, nifti.shape[:3]),
        volume,
    )


def open_image(path: Path, volume: int | None = None) -> Image:
    """Open a file and check its header. It may hold several volumes only if one is chosen."""
    size = require_file(path)
    try:
        nifti: Any = nib.load(path, mmap=False)
        if isinstance(nifti, nib.MGHImage):
            nifti = nib.Nifti1Image(nifti.dataobj, nifti.affine, dtype=nifti.get_data_dtype())
    except _UNREADABLE as error:
        raise _damaged(path, error) from error
    image = check_image(nifti, str(path), volume)
    capacity = size * (_DEFLATE_MAX_RATIO if path.suffix in (".gz", ".mgz") else 1)
    if math.prod(image.shape) * nifti.get_data_dtype().itemsize > capacity:
        raise DataError(
            path,
            "the file is too short for the image that its header declares",
            "Copy or convert it again.",
        )
    return image


def new_image(volume: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """Masks become uint8 and real numbers float32."""
    dtypes: dict[str, type] = {"b": np.uint8, "f": np.float32}
    dtype = dtypes.get(volume.dtype.kind, volume.dtype)
    image = nib.Nifti1Image(volume.astype(dtype, copy=False), affine)
    image.header.set_xyzt_units("mm")
    return image


def encode_image(image: nib.Nifti1Image, *, compressed: bool = True) -> bytes:
    """The file's bytes; the same image always gives the same ones."""
    return (
        igzip.compress(image.to_bytes(), compresslevel=1, mtime=0)
        if compressed
        else image.to_bytes()
    )
