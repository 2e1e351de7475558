"""Whole training volumes: a label, and the field that the app's own preprocessing finds for it."""

import json
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor

from bids_qsm.files import write_atomically
from bids_qsm.networks.checkpoints import read_safetensors
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.filters import centred, erode, interior, largest_component, smooth
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.inversion.strong_sources import find_strong_sources
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.physics.phase.reliability import reliable_mask
from bids_qsm.physics.phase.unwrapped_field import fit_unwrapped_field
from bids_qsm.simulation.head import make_head
from bids_qsm.simulation.scanner import FIELD_OF_VIEW_MM, SimulatedScan, scan_head
from bids_qsm.simulation.shapes import cubes_and_spheres, smooth_noise
from bids_qsm.training.population import random_person, random_protocol

SHAPES_SIZE = 112
MASK_THRESHOLD_ERROR = (-0.1, 0.1)
TIGHT_MASK_SHARE, TIGHT_MASK_MM = 0.25, (1, 4)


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
        volumes, metadata = read_safetensors(path)
        voxel_mm, direction, *facts = json.loads(metadata["facts"])
        return cls(volumes, Grid(tuple(voxel_mm), tuple(direction)), *facts)


def _rough_mask(rng: np.random.Generator, scan: SimulatedScan) -> Tensor:
    voxel_mm, brain = scan.echoes.grid.voxel_mm, scan.brain
    error = 0.12 * smooth_noise(rng, brain.shape, 12) + rng.uniform(*MASK_THRESHOLD_ERROR)
    coverage = smooth(brain.float(), voxel_mm, 1.5) / smooth(torch.ones_like(error), voxel_mm, 1.5)
    brain = largest_component(coverage > (0.5 + error).clamp(0.1, 0.9))
    if rng.random() < TIGHT_MASK_SHARE:
        return erode(brain, voxel_mm, rng.uniform(*TIGHT_MASK_MM))
    return brain


def head_example(
    rng: np.random.Generator, label_maps: Sequence[Path] = (), *, plain: bool = False
) -> Example:
    """A random person under a random protocol, with a brain mask that is a little wrong.

    A `plain` head has nearly even tissues, as test objects and digital phantoms do.
    """
    person, protocol = random_person(rng, label_maps, plain=plain), random_protocol(rng)
    scan = scan_head(rng, make_head(rng, person), protocol)
    grid, reliable = scan.echoes.grid, reliable_mask(scan.echoes, _rough_mask(rng, scan))
    if protocol.view_mm != FIELD_OF_VIEW_MM:
        # Its faces would count as a slab's, and be padded to several times the size.
        reliable = interior(reliable)
    box = Box.around(reliable, grid.voxel_mm)
    echoes, chi_ppm, true_ppm = (
        scan.echoes.cropped(box),
        *map(box.crop, (scan.chi_ppm, scan.local_ppm)),
    )
    total = fit_unwrapped_field(echoes, box.crop(reliable))
    # Bleeds stay in, as they do in a field that is given to `invert`.
    if not person.bleeds and (sources := find_strong_sources(echoes, total)):
        total = fit_unwrapped_field(sources.removed_from(echoes), total.mask)
        # Dense calcium and bone are not in the truth to begin with.
        blood_ppm = sources.chi_ppm.clamp(min=0)
        chi_ppm, true_ppm = chi_ppm - blood_ppm, true_ppm - dipole_field(blood_ppm, grid, padding=0)
    single = len(scan.echoes) == 1
    model = FieldModel(interior(total.mask), grid, high_pass=single)
    local = model.remove_background(total.field_ppm)
    gains = np.array(total.echoes.rad_per_ppm)
    echo = int(rng.choice(len(gains), p=gains / gains.sum()))
    example = Example.pack(
        grid,
        float(gains[echo]),
        single,
        chi=chi_ppm,
        true_field=true_ppm,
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
