"""Whole training volumes: a label, and the field that the app's own preprocessing finds for it."""

import json
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from bids_qsm.files import write_atomically
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.filters import centred, erode, interior, largest_component, smooth
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.physics.phase.reliability import reliable_mask
from bids_qsm.physics.phase.unwrapped_field import fit_unwrapped_field
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.simulation.shapes import cubes_and_spheres, smooth_noise

LESION_SHARE = 0.4
TIGHT_MASK_SHARE = 0.25
TEMPLATE_SHARE = 0.2
PLAIN_DETAIL = (0.0, 0.35)
SHAPES_SIZE = 112
# Each kind of protocol's share of the scans, and its range of in-plane voxel sizes in mm.
RESOLUTIONS = {
    "standard": (0.5, (0.95, 1.15)),
    "thick": (0.22, (0.75, 1.1)),
    "coarse": (0.18, (1.3, 2.2)),
    "fine": (0.1, (0.6, 0.85)),
}
TESLA_SHARES = {1.5: 0.08, 3.0: 0.7, 7.0: 0.22}
ECHO_COUNT_SHARES = {1: 0.15, 2: 0.1, 3: 0.2, 4: 0.3, 5: 0.25}
THICK_SLICE_MM = (1.4, 2.8)
LAST_ECHO_AT_3T_S = (0.016, 0.032)
FIRST_ECHO_SPACINGS = (0.7, 1.1)
TILTED_SHARE, LARGE_TILT_DEG, SMALL_TILT_DEG = 0.45, (30, 12, 10), (3, 2, 0)
SLAB_SHARE, SLAB_MM = 0.1, (30, 64)
SNR = (25, 110)
BIAS_FIELD = (0, 0.2)
# Counts, each up to but not including its second number.
LESIONS, FEW_SHAPES, MANY_SHAPES = (1, 4), (0, 8), (30, 120)
FEW_SHAPES_SHARE = 0.87
NUCLEI_VOLUME_RATIO = (0.6, 1.25)
NUCLEI_SHIFT_MM = (0, 1.5)
MASK_THRESHOLD_ERROR = (-0.1, 0.1)
TIGHT_MASK_MM = (1, 4)


@dataclass(frozen=True)
class Example:
    """Volumes by name, in half precision.

    `chi`, `true_field` and `labels` are the truth. `local` and `weight` come from all echoes.
    `phase_rad` is one echo's, whose gain is `rad_per_ppm`, whose own field lies `echo_deviation`
    from that of all, and whose weight is `echo_weight`. A simulated head also has `white` and
    `vessels`, from which the errors of a real field are drawn.
    """

    volumes: dict[str, Tensor]
    grid: Grid
    rad_per_ppm: float
    high_pass: bool = False
    measured: bool = False
    plain: bool = False

    @classmethod
    def pack(cls, grid: Grid, rad_per_ppm: float, high_pass: bool, **volumes: Tensor) -> "Example":
        """Reference the label to its mean, which no field can tell, and halve the memory."""
        volumes["chi"] = centred(volumes["chi"], volumes["mask"])
        packed = {
            k: (v.half() if v.is_floating_point() else v).contiguous() for k, v in volumes.items()
        }
        return cls(packed, grid, rad_per_ppm, high_pass)

    def save(self, path: Path) -> None:
        """Write the example to a file of the cache."""
        facts = [*astuple(self.grid), self.rad_per_ppm, self.high_pass, self.measured, self.plain]
        write_atomically(path, save(self.volumes, {"facts": json.dumps(facts)}))

    @classmethod
    def load(cls, path: Path) -> "Example":
        """Read an example from a file of the cache."""
        with safe_open(path, "pt") as file:
            voxel_mm, direction, *facts = json.loads(file.metadata()["facts"])
            volumes = {name: file.get_tensor(name) for name in list(file.keys())}
        return cls(volumes, Grid(tuple(voxel_mm), tuple(direction)), *facts)


def _random_protocol(rng: np.random.Generator) -> Protocol:
    kind = rng.choice(list(RESOLUTIONS), p=[share for share, _ in RESOLUTIONS.values()])
    in_plane = rng.uniform(*RESOLUTIONS[kind][1])
    thickness = rng.uniform(*THICK_SLICE_MM) if kind == "thick" else in_plane
    slab = kind == "fine" or rng.random() < SLAB_SHARE
    tesla = float(rng.choice(list(TESLA_SHARES), p=list(TESLA_SHARES.values())))
    count = int(rng.choice(list(ECHO_COUNT_SHARES), p=list(ECHO_COUNT_SHARES.values())))
    last_s = rng.uniform(*LAST_ECHO_AT_3T_S) * (3 / tesla) ** 0.5
    times_s = (
        np.linspace(last_s / count * rng.uniform(*FIRST_ECHO_SPACINGS), last_s, count)
        if count > 1
        else [last_s * 0.85]
    )
    tilt = rng.uniform(-1, 1, 3) * (
        LARGE_TILT_DEG if rng.random() < TILTED_SHARE else SMALL_TILT_DEG
    )
    return Protocol(
        voxel_mm=(in_plane, in_plane, thickness),
        echo_times_s=tuple(float(t) for t in times_s),
        field_strength_t=tesla,
        tilt_deg=tuple(tilt.tolist()),
        snr=math.exp(rng.uniform(math.log(SNR[0]), math.log(SNR[1]))),
        slab_mm=rng.uniform(*SLAB_MM) if slab else None,
        bias_field=rng.uniform(*BIAS_FIELD),
    )


def head_example(
    rng: np.random.Generator, label_maps: Sequence[Path] = (), *, plain: bool = False
) -> Example:
    """A random person under a random protocol, with a brain mask that is a little wrong.

    A `plain` head has nearly even tissues, as test objects and digital phantoms do.
    """
    lesions = rng.random() < LESION_SHARE
    real = label_maps and rng.random() > TEMPLATE_SHARE
    person = Person(
        bleeds=int(rng.integers(*LESIONS)) * lesions,
        calcifications=int(rng.integers(*LESIONS)) * lesions,
        random_shapes=int(
            rng.integers(*FEW_SHAPES if rng.random() < FEW_SHAPES_SHARE else MANY_SHAPES)
        ),
        nuclei_volume_ratio=rng.uniform(*NUCLEI_VOLUME_RATIO),
        nuclei_shift_mm=rng.uniform(*NUCLEI_SHIFT_MM),
        detail=rng.uniform(*PLAIN_DETAIL) if plain else 1.0,
        label_map=label_maps[int(rng.integers(len(label_maps)))] if real else None,
    )
    scan = scan_head(rng, make_head(rng, person), _random_protocol(rng))
    grid = scan.echoes.grid
    error = 0.12 * smooth_noise(rng, scan.brain.shape, 12) + rng.uniform(*MASK_THRESHOLD_ERROR)
    coverage = smooth(scan.brain.float(), grid.voxel_mm, 1.5) / smooth(
        torch.ones_like(error), grid.voxel_mm, 1.5
    )
    brain = largest_component(coverage > (0.5 + error).clamp(0.1, 0.9))
    if rng.random() < TIGHT_MASK_SHARE:
        brain = erode(brain, grid.voxel_mm, rng.uniform(*TIGHT_MASK_MM))
    reliable = reliable_mask(scan.echoes, brain)
    box = Box.around(reliable, grid.voxel_mm)
    total = fit_unwrapped_field(scan.echoes.cropped(box), box.crop(reliable))
    single = len(scan.echoes) == 1
    model = FieldModel(interior(total.mask), grid, high_pass=single)
    local = model.remove_background(total.field_ppm)
    gains = np.array(total.echoes.rad_per_ppm)
    echo = int(rng.choice(len(gains), p=gains / gains.sum()))
    example = Example.pack(
        grid,
        float(gains[echo]),
        single,
        chi=box.crop(scan.chi_ppm),
        true_field=box.crop(scan.local_ppm),
        labels=box.crop(scan.labels),
        mask=model.mask,
        local=local,
        white=box.crop(scan.white),
        vessels=box.crop(scan.vessels),
        weight=total.weight,
        echo_deviation=total.echo_deviation(echo),
        echo_weight=total.echo_weight(echo),
        phase_rad=total.echoes.phase_rad[echo],
    )
    return replace(example, plain=plain)


def map_example(
    rng: np.random.Generator,
    chi_ppm: Tensor,
    mask: Tensor,
    grid: Grid,
    field_ppm: Tensor | None = None,
) -> Example:
    """A given map with its measured field or else its dipole field, and an echo made from that."""
    measured = field_ppm is not None
    if field_ppm is None:
        field_ppm = dipole_field(chi_ppm * mask, grid)
    model = FieldModel(mask, grid)
    local = model.adopt(field_ppm * mask)
    air_ppm = (
        9.0
        * (smooth_noise(rng, mask.shape, 24) > 0)
        * (smooth(mask.float(), grid.voxel_mm, 4) < 0.01)
    )
    echo_time_s = float(np.clip(rng.normal(0.02, 0.01), 0.003, 0.045))
    rad_per_ppm = 2 * math.pi * GAMMA_MHZ_PER_T * 3.0 * echo_time_s
    example = Example.pack(
        grid,
        rad_per_ppm,
        False,
        chi=chi_ppm,
        true_field=field_ppm * mask,
        labels=torch.zeros_like(mask, dtype=torch.uint8),
        mask=mask,
        local=local,
        weight=mask.float(),
        echo_deviation=torch.zeros_like(local),
        echo_weight=mask.float(),
        phase_rad=wrap(rad_per_ppm * (field_ppm + dipole_field(air_ppm, grid, padding=0))),
    )
    return replace(example, measured=measured)


def shapes_example(rng: np.random.Generator) -> Example:
    """Cubes and spheres alone, inside a rounded mask."""
    chi_ppm = cubes_and_spheres(rng, SHAPES_SIZE)
    core = torch.zeros_like(chi_ppm)
    core[8:-8, 8:-8, 8:-8] = 1
    mask = smooth(core, (1, 1, 1), 12) * (1 + 0.1 * smooth_noise(rng, core.shape, 12)) * core > 0.55
    return map_example(rng, chi_ppm, largest_component(mask), Grid())
