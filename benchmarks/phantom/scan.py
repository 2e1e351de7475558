"""Scanning the head, and writing that as a BIDS dataset with its truth.

Fields and signal are computed on a finer grid than the scan's and cropped in k-space. So the echoes
have partial volume, ringing and dephasing within voxels, which no reconstruction models.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.files import anat, describe, save, truth_path
from benchmarks.phantom import head as tissues
from benchmarks.phantom.head import AIR_PPM, FLUID, PALLIDUM, Head, is_brain
from benchmarks.phantom.physics import (
    GAMMA_MHZ_PER_T,
    dipole_field,
    resampled,
    shimmed,
    smooth_noise,
)
from benchmarks.phantom.protocols import Protocol

FINE_MM = 0.7
CENTRE_VOXEL = (90, 108, 80)
WARP_MM = 1.2
# The head goes on below the scan for this many fine voxels.
NECK_VOXELS = 40
# Changes the head in place, and gives further true volumes by their suffix. Integers are labels.
Paint = Callable[[Head], dict[str, np.ndarray]]


def rotation(degrees: Sequence[float] | np.ndarray) -> np.ndarray:
    """The matrix of turns about x, y and z."""
    return Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()


@dataclass(frozen=True)
class Pose:
    """What makes each seed another person: a position, a size and a smooth warp of the anatomy."""

    to_anatomy: np.ndarray
    centre: np.ndarray
    warp_seed: int

    @classmethod
    def drawn(cls, rng: np.random.Generator, slices: np.ndarray) -> Self:
        """`slices` is the rotation of the scan's grid."""
        turned = rotation(rng.uniform(-6, 6, 3)) * rng.uniform(1.02, 1.10, (3, 1))
        return cls(turned @ slices, CENTRE_VOXEL + rng.uniform(-3, 3, 3), int(rng.integers(2**32)))

    def places(self, shape: Sequence[int], voxel_mm: np.ndarray) -> np.ndarray:
        """Where each voxel of a grid lies in the anatomy, as (axis, x, y, z)."""
        sides = zip(shape, voxel_mm, strict=True)
        axes_mm = np.ix_(*[(np.arange(size) - size / 2) * mm for size, mm in sides])
        rng, places = np.random.default_rng(self.warp_seed), np.empty((3, *shape), np.float32)
        for axis, row in enumerate(self.to_anatomy):
            turned = sum(share * mm for share, mm in zip(row, axes_mm, strict=True))
            places[axis] = turned + self.centre[axis] + WARP_MM * smooth_noise(rng, shape, 5)
        return places


def _sample(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    is_amount = volume.dtype.kind == "f"
    return ndimage.map_coordinates(volume, places, order=int(is_amount), mode="nearest")


def _fine_volumes(
    head: Head, further: dict[str, np.ndarray], pose: Pose, protocol: Protocol
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """On the fine grid: the true amounts by suffix, the density, and the total field in ppm."""
    sides = zip(protocol.shape, protocol.voxel_mm, strict=True)
    shape = [max(size, 2 * round(size * mm / FINE_MM / 2)) for size, mm in sides]
    voxel_mm = np.array(protocol.voxel_mm) * protocol.shape / shape
    places, in_brain = pose.places(shape, voxel_mm), is_brain(head.labels)
    b0_direction = rotation(protocol.tilt_deg)[2]
    amounts = {"Chimap": head.chi_ppm * in_brain, "R2starmap": head.r2star_per_s}
    amounts |= {suffix: one for suffix, one in further.items() if one.dtype.kind == "f"}
    amounts = {suffix: _sample(volume, places) for suffix, volume in amounts.items()}
    amounts["localfield"] = dipole_field(amounts["Chimap"], voxel_mm, b0_direction)
    against_air_ppm = amounts["Chimap"] + _sample(head.chi_ppm * ~in_brain, places) - AIR_PPM
    with_neck_ppm = np.pad(against_air_ppm, ((0, 0), (0, 0), (NECK_VOXELS, 0)), mode="edge")
    total_ppm = dipole_field(with_neck_ppm, voxel_mm, b0_direction)[..., NECK_VOXELS:]
    brain = _sample(in_brain.astype(np.uint8), places) > 0
    return amounts, _sample(head.density, places), shimmed(total_ppm, brain)


def _slab(protocol: Protocol, labels: np.ndarray) -> slice:
    if protocol.slab_mm is None:
        return slice(0, None)
    count = round(protocol.slab_mm / protocol.voxel_mm[2])
    first = round(np.nonzero(labels == PALLIDUM)[2].mean()) - count // 2
    return slice(first, first + count)


def _echoes(
    rng: np.random.Generator,
    protocol: Protocol,
    density: np.ndarray,
    rates_per_s: np.ndarray,
    slab: slice,
) -> Iterator[np.ndarray]:
    """Complex images. The rates are complex too: precession less decay."""
    gain = 1 + 0.08 * smooth_noise(rng, density.shape, 3)
    coil = gain * np.exp(0.6j * smooth_noise(rng, density.shape, 3))
    for time_ms in protocol.echo_times_ms:
        fine = (density * coil * np.exp(time_ms / 1000 * rates_per_s)).astype(np.complex64)
        image = resampled(fine, protocol.shape)[..., slab]
        image += rng.normal(0, 0.9 / protocol.snr, (*image.shape, 2)) @ [1, 1j]
        yield image


def _write_echo(
    dataset: Path, protocol: Protocol, echo: int, image: np.ndarray, affine: np.ndarray
) -> None:
    """In integers, as a Siemens scanner stores them."""
    sidecar = {
        "EchoTime": round(protocol.echo_times_ms[echo - 1] / 1000, 6),
        "MagneticFieldStrength": round(protocol.field_strength_t),
        "ImagingFrequency": round(GAMMA_MHZ_PER_T * protocol.field_strength_t, 6),
        "Manufacturer": "Siemens",
        "MRAcquisitionType": "3D",
    }
    magnitude = np.rint(600 * np.abs(image))
    phase = 2 * np.floor(np.angle(image) / np.pi * 2048).clip(-2048, 2047)
    for part, volume, keys in (("mag", magnitude, {}), ("phase", phase, {"Units": "arbitrary"})):
        path = anat(dataset, f"echo-{echo}_part-{part}_MEGRE.nii.gz")
        save(path, volume.astype(np.int16), affine, sidecar | keys)


def _person(
    rng: np.random.Generator, protocol: Protocol, seed: int
) -> tuple[Head, Pose, np.ndarray]:
    labels, t1w = tissues.anatomy("dseg"), tissues.anatomy("T1w").astype(np.float32)
    tissues.draw_veins(rng, labels)
    if protocol.has_bleed:
        tissues.draw_bleed_and_calcification(np.random.default_rng([seed, 1]), labels)
    pose = Pose.drawn(rng, rotation(protocol.tilt_deg))
    return tissues.textured_head(rng, labels, t1w, protocol.field_strength_t), pose, t1w


def make_phantom(
    dataset: Path,
    protocol: Protocol,
    seed: int,
    *,
    with_t1w: bool = False,
    paint: Paint | None = None,
    visit: int = 0,
) -> None:
    """Write a scan of the person that `seed` picks. Another `visit` has another coil and noise."""
    rng = np.random.default_rng(seed)
    head, pose, t1w = _person(rng, protocol, seed)
    was_fluid = head.labels == FLUID
    further = paint(head) if paint else {}
    t1w[(head.labels == FLUID) & ~was_fluid] = np.median(t1w[was_fluid])
    if visit:
        rng = np.random.default_rng([seed, 3, visit])

    amounts, density, total_ppm = _fine_volumes(head, further, pose, protocol)
    places = pose.places(protocol.shape, np.array(protocol.voxel_mm))
    labels = _sample(head.labels, places)
    slab, axes = _slab(protocol, labels), rotation(protocol.tilt_deg) * protocol.voxel_mm
    affine = nib.affines.from_matvec(axes, -axes @ (np.array(protocol.shape) / 2))
    slab_affine = affine @ nib.affines.from_matvec(np.eye(3), (0, 0, slab.start))

    rad_per_s_ppm = 2 * np.pi * (GAMMA_MHZ_PER_T * protocol.field_strength_t)
    rates_per_s = 1j * rad_per_s_ppm * total_ppm - amounts["R2starmap"]
    for echo, image in enumerate(_echoes(rng, protocol, density, rates_per_s, slab), 1):
        _write_echo(dataset, protocol, echo, image, slab_affine)
    if with_t1w:
        moved = nib.affines.from_matvec(rotation(rng.uniform(-2, 2, 3)), rng.uniform(-2, 2, 3))
        save(anat(dataset, "T1w.nii.gz"), _sample(t1w, places).astype(np.int16), moved @ affine)

    brain = is_brain(labels)
    true = {"mask": brain.astype(np.uint8), "dseg": labels}
    true |= {suffix: resampled(one, protocol.shape) * brain for suffix, one in amounts.items()}
    true |= {suffix: _sample(one, places) for suffix, one in further.items() if suffix not in true}
    for suffix, volume in true.items():
        save(truth_path(dataset, suffix), volume[..., slab], slab_affine)
    describe(dataset, "Simulated head phantom")
