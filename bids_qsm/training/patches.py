"""Cutting batches of patches, with random mirroring."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.networks.model import Inputs
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.physics.inversion.data_step import regularisation, step_filter
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.training.examples import map_example
from bids_qsm.training.measurement import measure, noise_layer_ppm
from bids_qsm.training.pool import Entry
from bids_qsm.training.recipe import Recipe

FIRST_PASS_SHARE = 0.3
CENTRE_SHARES = {"anywhere": 0.6, "nuclei": 0.28, "lesions": 0.12}
INDIVIDUAL_MARGIN = 8
Patch = dict[str, Tensor]


@dataclass(frozen=True)
class PatchStep:
    """The data step on patches, which is linear in the proposal's error e.

    The error after it is e - F(trust · De) + `step_error`, where F is `step_filter`. The last
    term, which the field's own errors cause, comes from the whole volume; e is taken as periodic.
    """

    dipole: Tensor
    step_filter: Tensor
    trust: Tensor
    step_error: Tensor

    def __call__(self, error_ppm: Tensor) -> Tensor:
        """The error that is left after the step."""

        def convolve(volumes: Tensor, kernel: Tensor) -> Tensor:
            axes = (-3, -2, -1)
            return torch.fft.irfftn(torch.fft.rfftn(volumes, dim=axes) * kernel, dim=axes)

        mended = convolve(self.trust * convolve(error_ppm, self.dipole), self.step_filter)
        return error_ppm - mended + self.step_error


@dataclass(frozen=True)
class Batch:
    """Network inputs and what they should give, as (batch, channel, x, y, z)."""

    inputs: Inputs
    targets: Tensor
    mask: Tensor
    labels: Tensor
    step: PatchStep | None = None


def _random_box(rng: np.random.Generator, entry: Entry, size: int) -> Box:
    shares = np.array([CENTRE_SHARES[name] for name in entry.centres])
    centres = list(entry.centres.values())[rng.choice(len(shares), p=shares / shares.sum())]
    shape = tuple(entry.truth["mask"].shape)
    start = (
        centres[rng.integers(len(centres))] - size // 2 + rng.integers(-size // 5, size // 5 + 1, 3)
    )
    return Box(
        tuple(start.clip(0, np.maximum(np.array(shape) - size, 0)).tolist()), (size,) * 3, shape
    )


def _individual(
    rng: np.random.Generator, entry: Entry, box: Box, recipe: Recipe
) -> tuple[Entry, Box]:
    """Individual mode (Zhu et al. 2022): the patch's own field, with no source outside it."""
    chi, mask, labels = (
        functional.pad(box.crop(entry.truth[name]), [INDIVIDUAL_MARGIN] * 6)
        for name in ("true_chi", "mask", "labels")
    )
    example, spec = map_example(rng, chi.float(), mask, entry.grid), recipe.network
    example.volumes["labels"] = labels
    if spec.physics:
        example, local = measure(rng, example, recipe, torch.device("cpu"))
        steps = local.steps_for(spec)
        alone = Entry.start(example, steps, steps.first(), spec)
    else:
        # Such a network sees the field of the patch's faces, which tells the mean.
        example.volumes["chi"] = chi
        alone = Entry.plain(example)
    alone.unit_ppm = entry.unit_ppm
    return alone, Box((INDIVIDUAL_MARGIN,) * 3, box.shape, tuple(mask.shape))


def _add_noise(rng: np.random.Generator, patch: Patch, rad_per_ppm: float) -> None:
    """The noise layer for a network without physics, which can have it anew on each patch."""
    noise_ppm = noise_layer_ppm(rng, patch["field"], patch["mask"]) * patch["mask"]
    patch["field"] += noise_ppm
    # The same noise, as the real and imaginary parts of a unit signal receive it.
    in_phase = noise_ppm.roll(1)
    patch["phase_rad"] += torch.atan2(rad_per_ppm * noise_ppm, 1 + rad_per_ppm * in_phase)


def _mirrored(rng: np.random.Generator, patch: Patch, grid: Grid) -> tuple[Patch, Grid]:
    flips, swap = [axis for axis in range(3) if rng.random() < 0.5], int(rng.integers(2))
    order = (swap, 1 - swap, 2)
    grid = replace(
        grid,
        voxel_mm=tuple(grid.voxel_mm[axis] for axis in order),
        b0_direction=tuple(grid.b0_direction[axis] * (-1) ** (axis in flips) for axis in order),
    )
    return {name: volume.flip(flips).permute(order) for name, volume in patch.items()}, grid


def _patch(rng: np.random.Generator, entry: Entry, recipe: Recipe) -> Patch:
    box, data = _random_box(rng, entry, recipe.data.patch), recipe.data
    later = len(entry.passes) > 1 and rng.random() > FIRST_PASS_SHARE
    if data.patch_mode == "individual" and not later:
        entry, box = _individual(rng, entry, box, recipe)
    volumes = entry.truth | entry.passes[rng.integers(1, len(entry.passes)) if later else 0]
    numbers = {
        "unit_ppm": torch.tensor(entry.unit_ppm * rng.uniform(0.8, 1.25)),
        "rad_per_ppm": torch.tensor(entry.rad_per_ppm),
    }
    conditions = volumes.pop("conditions", None)
    patch = {name: box.crop(volume).float() for name, volume in volumes.items()}
    patch["weight"] *= patch["mask"]
    for name in ("phase_rad", "field"):
        patch.setdefault(name, torch.zeros(box.shape))
    if not recipe.network.physics and rng.random() < data.noise_probability:
        _add_noise(rng, patch, entry.rad_per_ppm)
    patch, grid = _mirrored(rng, patch, entry.grid)
    if entry.noise is not None and conditions is not None:
        shape = patch["mask"].shape
        patch["dipole"] = dipole_kernel(shape, grid)
        damping = regularisation(entry.noise, shape, grid)
        patch["step_filter"] = step_filter(patch["dipole"], damping, shape, grid)
        patch["conditions"] = conditions.float()
    return patch | {name: value.float().view(1, 1, 1) for name, value in numbers.items()}


def draw_batch(
    rng: np.random.Generator, entries: list[Entry], recipe: Recipe, device: torch.device
) -> Batch:
    """Patches from random volumes, more often around nuclei and lesions."""
    chosen = rng.integers(len(entries), size=recipe.optimisation.batch)
    patches = [_patch(rng, entries[index], recipe) for index in chosen]
    stacked = {
        name: torch.stack([p[name] for p in patches])[:, None].to(device) for name in patches[0]
    }
    truth = {output: stacked.pop(f"true_{output}") for output in ("chi", "field")}
    mask, labels = stacked.pop("mask"), stacked.pop("labels").long()
    step = None
    if recipe.network.data_step:
        step = PatchStep(*map(stacked.pop, ("dipole", "step_filter", "trust", "step_error")))
    targets = torch.cat([truth[output] for output in recipe.network.outputs], 1)
    return Batch(Inputs(**stacked), targets, mask, labels, step)
