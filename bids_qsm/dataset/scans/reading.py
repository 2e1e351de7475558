"""Reading a scan. Past this point phase is in radians and the axes are in RAS order."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.scans.phase_encoding import stored_turn, undo_slice_alternation
from bids_qsm.dataset.scans.scan import EchoFiles, Scan
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.geometry import Grid, decimate
from bids_qsm.physics.grids.zero_filling import acquired_shape, resampled
from bids_qsm.physics.phase.coil_combination import combine_coils
from bids_qsm.physics.phase.echoes import Echoes, wrap

# One coil's images, or the combined ones: for each echo, by part.
Coil = list[dict[str, Image]]


@dataclass(frozen=True)
class Encoding:
    """What was done to the stored values. `affine` is that of the echoes' own grid."""

    rad_per_stored_unit: float | None
    slices_alternated: bool
    warnings: tuple[Notice, ...]
    affine: np.ndarray


class _EmptyImageError(DataError):
    """An image has no signal at all."""


def require_one_grid(images: list[dict[str, Image]]) -> None:
    """The grid that most files share is taken as right, so that the error names the odd one."""
    every = [image for parts in images for image in parts.values()]
    usual = max(every, key=lambda image: sum(map(image.same_grid, every[:12])))
    for image in every:
        image.require_grid_of(usual)


def _open_echo(echo: EchoFiles) -> dict[str, Image]:
    volume = echo.volume if echo.volume_count > 1 else None
    images = {part: open_image(path, volume) for part, path in echo.parts.items()}
    for image in images.values():
        if image.volume_count != echo.volume_count:
            cause = (
                f"EchoTime lists {echo.volume_count} echoes, and the image has {image.volume_count}"
            )
            raise DataError(
                image.source, cause, "Give one time for each volume of its fourth axis."
            )
    return images


def open_scan(scan: Scan) -> list[Coil]:
    """Every image by coil, echo and part, with all headers checked and all grids compared."""
    coils = [list(map(_open_echo, echoes)) for echoes in scan.coils]
    require_one_grid([parts for coil in coils for parts in coil])
    return coils


def _read_echo(parts: dict[str, Image], magnitude: np.ndarray, phase: np.ndarray) -> None:
    places = {"mag": magnitude, "phase": phase}
    volumes = {part: image.read(places.get(part)) for part, image in parts.items()}
    if not all(np.isfinite([volume.min(), volume.max()]).all() for volume in volumes.values()):
        finite = functools.reduce(np.logical_and, map(np.isfinite, volumes.values()))
        for volume in volumes.values():
            volume[~finite] = 0
    signal = "mag" if "mag" in parts else "real"
    if not volumes[signal].any():
        raise _EmptyImageError(parts[signal].source, "this image is empty", "Convert it again.")
    if "phase" not in volumes:
        if min(volumes["real"].min(), volumes["imag"].min()) >= 0:
            cause = "the real and imaginary parts are never negative"
            remedy = "Convert them again so that the header keeps the scanner's intercept."
            raise DataError(parts["real"].source, cause, remedy)
        np.arctan2(volumes["imag"], volumes["real"], out=phase)
    if "mag" not in volumes:
        np.hypot(volumes["real"], volumes["imag"], out=magnitude)
    if magnitude.max() <= 0 or magnitude.min() < -0.5 * magnitude.max():
        source, cause = parts[signal].source, "this magnitude image is as negative as a phase image"
        raise DataError(
            source, cause, "Check that magnitude and phase are not swapped, and convert it again."
        )
    np.maximum(magnitude, 0, out=magnitude)


def read_magnitude(parts: dict[str, Image]) -> torch.Tensor:
    """One echo's magnitude alone, at most 1."""
    magnitude, phase = np.empty((2, *next(iter(parts.values())).shape), np.float32)
    _read_echo(parts, magnitude, phase)
    return torch.from_numpy(magnitude / magnitude.max())


def _warnings(reference: Image) -> tuple[Notice, ...]:
    header = reference.nifti.header
    if int(header["qform_code"]) and int(header["sform_code"]):
        tilts = [
            Grid.from_affine(form).b0_direction for form in (header.get_qform(), header.get_sform())
        ]
        if abs(np.dot(tilts[0], tilts[1])) < math.cos(math.radians(2)):
            text = "The qform and the sform disagree on the field's direction; the sform was used."
            return (Notice("metadata", text),)
    return ()


def _as_acquired(
    magnitude: Tensor, phase_rad: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    # Where half of k-space is empty, every second voxel holds all that there is.
    strides = tuple(
        1 + (n % 2 == 0 and n >= 2 * m) for n, m in zip(magnitude.shape[1:], shape, strict=True)
    )
    magnitude, phase_rad = decimate(magnitude, strides), decimate(phase_rad, strides)
    images = torch.stack(
        [
            torch.complex(
                *(resampled(part(angle).mul_(size), shape) for part in (torch.cos, torch.sin))
            )
            for size, angle in zip(magnitude, phase_rad, strict=True)
        ]
    )
    return images.abs(), images.angle()


def _read_coil(images: Coil, units: object) -> tuple[Tensor, Tensor, float | None]:
    """The magnitudes as stored, the phases in radians, and a stored unit of phase in radians."""
    shape = next(iter(images[0].values())).shape
    stored_magnitude, stored_phase = np.empty((2, len(images), *shape), np.float32)
    with ThreadPoolExecutor(min(torch.get_num_threads(), 4)) as pool:
        list(pool.map(_read_echo, images, stored_magnitude, stored_phase))
    magnitude, phase, scale = (
        torch.from_numpy(stored_magnitude),
        torch.from_numpy(stored_phase),
        None,
    )
    if "phase" in images[0]:
        sources = [parts["phase"].source for parts in images]
        scale = 2 * math.pi / stored_turn(stored_phase, stored_magnitude, sources, units)
        phase *= scale
    return magnitude, phase, scale


def _read_combined(
    coils: list[Coil], times_s: tuple[float, ...], units: object, warnings: list[Notice]
) -> tuple[Tensor, Tensor, float | None]:
    if len(coils) == 1:
        return _read_coil(coils[0], units)
    scales, dead, reference = [], dict[int, _EmptyImageError](), next(iter(coils[0][0].values()))

    def complex_echoes(number: int) -> Tensor:
        try:
            magnitude, phase, scale = _read_coil(coils[number], units)
        except _EmptyImageError as error:
            dead[number] = error
            if len(coils) - len(dead) < 2:
                raise
            return torch.zeros((len(times_s), *reference.shape), dtype=torch.complex64)
        scales.append(scale)
        return torch.polar(magnitude, phase)

    combined = combine_coils(complex_echoes, len(coils), times_s, reference.voxel_mm)
    warnings += [
        Notice("coil-left-out", f"{error.args[0]} is empty, so its coil was left out.")
        for error in dead.values()
    ]
    return combined.abs(), combined.angle(), scales[0]


def read_echoes(
    coils: list[Coil],
    times_s: tuple[float, ...],
    field_strength_t: float,
    *,
    units: object = None,
) -> tuple[Echoes, Encoding]:
    """Read and scale one scan's images, and combine its coils. The phase keeps its stored sign.

    Images that the scanner interpolated are taken back to the grid on which they were acquired.
    """
    reference = next(iter(coils[0][0].values()))
    warnings = list(_warnings(reference))
    magnitude, phase, scale = _read_combined(coils, times_s, units, warnings)
    magnitude /= magnitude.max()
    alternated = False
    for angle, size in zip(phase, magnitude, strict=True):
        alternated |= undo_slice_alternation(angle, size)
    if (shape := acquired_shape(magnitude[0], phase[0])) != reference.shape:
        magnitude, phase = _as_acquired(magnitude, phase, shape)
    for angle in phase:
        if max(map(abs, angle.aminmax())) > math.pi:
            angle.copy_(wrap(angle))
    affine = reference.affine @ np.diag([*np.divide(reference.shape, shape), 1])
    echoes = Echoes(magnitude, phase, times_s, field_strength_t, Grid.from_affine(affine))
    return echoes, Encoding(scale, alternated, tuple(warnings), affine)
