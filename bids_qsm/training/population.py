"""The people and the protocols that training draws from."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_qsm.simulation.head import Person
from bids_qsm.simulation.scanner import BRAIN_CENTRE_MM, Protocol

TEMPLATE_SHARE = 0.2
PLAIN_DETAIL = (0.0, 0.35)
LESION_SHARE, CALCIFIED_SHARE, SINUS_SHARE, FAT_SHARE = 0.35, 0.6, 0.6, 0.6
SCALP_FAT = (0.2, 0.9)
# Counts, each up to but not including its second number.
LESIONS, DENSE_CALCIFICATIONS, FEW_SHAPES, MANY_SHAPES = (1, 4), (1, 9), (0, 8), (30, 120)
FEW_SHAPES_SHARE = 0.87
NUCLEI_VOLUME_RATIO = (0.6, 1.25)
NUCLEI_SHIFT_MM = (0, 1.5)

# Each kind of protocol's share of the scans, and its range of in-plane voxel sizes in mm.
RESOLUTIONS = {
    "standard": (0.37, (0.9, 1.15)),
    "thick": (0.26, (0.7, 1.1)),
    "coarse": (0.25, (1.3, 2.4)),
    "fine": (0.06, (0.65, 0.85)),
    "finest": (0.06, (0.4, 0.65)),
}
THICK_SLICE_MM, FINEST_THICKNESS_RATIOS = (1.4, 4.0), (1, 1, 2, 3)
# The finest scans hold only a block of this many voxels, some way from the brain's centre.
BLOCK_VOXELS, BLOCK_OFF_CENTRE_MM = (176, 176, 128), 25
TESLA_SHARES = {1.5: 0.08, 3.0: 0.7, 7.0: 0.22}
ECHO_COUNT_SHARES = {1: 0.14, 2: 0.22, 3: 0.2, 4: 0.22, 5: 0.22}
LAST_ECHO_AT_3T_S = (0.016, 0.032)
FIRST_ECHO_SPACINGS = (0.7, 1.1)
TILTED_SHARE, LARGE_TILT_DEG, SMALL_TILT_DEG = 0.45, (30, 12, 10), (3, 2, 0)
SLAB_SHARE, SLAB_MM = 0.1, (30, 64)
SNR = (25, 110)
BIAS_FIELD = (0, 0.2)
PATCHY_COIL_SHARE, LARGEST_FAT_SHIFT_VOXELS = 0.25, 2


def random_person(rng: np.random.Generator, label_maps: Sequence[Path], *, plain: bool) -> Person:
    """A `plain` head has nearly even tissues. One with lesions has no dense calcifications."""
    lesions = rng.random() < LESION_SHARE
    calcified = not lesions and rng.random() < CALCIFIED_SHARE
    real = label_maps and rng.random() > TEMPLATE_SHARE
    shapes = FEW_SHAPES if rng.random() < FEW_SHAPES_SHARE else MANY_SHAPES
    return Person(
        bleeds=int(rng.integers(*LESIONS)) * lesions,
        calcifications=int(rng.integers(*LESIONS)) * lesions,
        dense_calcifications=int(rng.integers(*DENSE_CALCIFICATIONS)) * calcified,
        sinuses=rng.random() < SINUS_SHARE,
        scalp_fat=rng.uniform(*SCALP_FAT) * (rng.random() < FAT_SHARE),
        random_shapes=int(rng.integers(*shapes)),
        nuclei_volume_ratio=rng.uniform(*NUCLEI_VOLUME_RATIO),
        nuclei_shift_mm=rng.uniform(*NUCLEI_SHIFT_MM),
        detail=rng.uniform(*PLAIN_DETAIL) if plain else 1.0,
        label_map=label_maps[int(rng.integers(len(label_maps)))] if real else None,
    )


def _echo_times_s(rng: np.random.Generator, tesla: float) -> tuple[float, ...]:
    count = int(rng.choice(list(ECHO_COUNT_SHARES), p=list(ECHO_COUNT_SHARES.values())))
    last_s = rng.uniform(*LAST_ECHO_AT_3T_S) * (3 / tesla) ** 0.5
    if count == 1:
        return (0.85 * last_s,)
    first_s = last_s / count * rng.uniform(*FIRST_ECHO_SPACINGS)
    return tuple(np.linspace(first_s, last_s, count).tolist())


def random_protocol(rng: np.random.Generator) -> Protocol:
    """Finer scans hold less of the head, so that all take about as long to make."""
    kind = rng.choice(list(RESOLUTIONS), p=[share for share, _ in RESOLUTIONS.values()])
    in_plane = rng.uniform(*RESOLUTIONS[kind][1])
    thickness = rng.uniform(*THICK_SLICE_MM) if kind == "thick" else in_plane
    tesla = float(rng.choice(list(TESLA_SHARES), p=list(TESLA_SHARES.values())))
    times_s = _echo_times_s(rng, tesla)
    largest_tilt_deg = LARGE_TILT_DEG if rng.random() < TILTED_SHARE else SMALL_TILT_DEG
    # One echo cannot cancel a patch, and no network should learn to guess it away.
    patchy = len(times_s) > 1 and rng.random() < PATCHY_COIL_SHARE
    protocol = Protocol(
        voxel_mm=(in_plane, in_plane, thickness),
        echo_times_s=times_s,
        field_strength_t=tesla,
        tilt_deg=tuple((rng.uniform(-1, 1, 3) * largest_tilt_deg).tolist()),
        snr=math.exp(rng.uniform(math.log(SNR[0]), math.log(SNR[1]))),
        bias_field=rng.uniform(*BIAS_FIELD),
        coil_patch_rad=rng.uniform(-math.pi, math.pi) * patchy,
        fat_shift_voxels=int(rng.integers(-LARGEST_FAT_SHIFT_VOXELS, LARGEST_FAT_SHIFT_VOXELS + 1)),
    )
    if kind == "finest":
        centre_mm = BRAIN_CENTRE_MM + rng.uniform(-1, 1, 3) * BLOCK_OFF_CENTRE_MM
        ratio = int(rng.choice(FINEST_THICKNESS_RATIOS))
        return replace(
            protocol,
            voxel_mm=(in_plane, in_plane, in_plane * ratio),
            view_mm=tuple(in_plane * count for count in BLOCK_VOXELS),
            view_centre_mm=tuple(centre_mm.tolist()),
        )
    is_slab = kind == "fine" or rng.random() < SLAB_SHARE
    return replace(protocol, slab_mm=rng.uniform(*SLAB_MM)) if is_slab else protocol
