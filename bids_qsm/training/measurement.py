"""A training volume as one more scan would measure it: with fresh errors and noise in its field."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bids_qsm.methods.base import LocalField
from bids_qsm.physics.grids.filters import centred, erode, masked_mean, smooth_weighted
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.simulation.model_errors import unmodelled_field_ppm
from bids_qsm.simulation.shapes import smooth_noise, white_noise
from bids_qsm.simulation.variation import unresolved_ppm, varied_ppm
from bids_qsm.training.examples import Example
from bids_qsm.training.recipe import Recipe

NOISE_LAYER_SNRS = (40, 20, 10, 5)
# Relative to a real brain's.
ERROR_LEVELS = (0.4, 1.4)
# Between these levels a head turns from a test object into a living brain. A network can tell the
# two apart only by the errors in the field.
LIFELIKE_LEVELS = (0.35, 0.9)
BRAIN_CHI_PPM = 0.028
# Test objects have few of a living brain's errors.
PLAIN_CLEANNESS = 0.7
# Where a field has a living brain's errors, its label is blurred by this much, as COSMOS is.
SOFTENING_MM = (0.35, 0.48)
# A bleed's field must not set the noise of the brain around it.
ORDINARY_FIELD_PPM = 0.06
# How often a field comes as `invert` gets it: with no weights, and often in a smaller mask than
# its background was removed in.
GIVEN_SHARE = 0.35
GIVEN_EROSION_MM = (0.0, 5.0)
EXACT_SHARE = 0.2


def noise_layer_ppm(rng: np.random.Generator, field_ppm: Tensor, mask: Tensor) -> Tensor:
    """The noise layer (Gao et al. 2021, Eq. 5): white noise at one of four power ratios."""
    power = masked_mean(field_ppm.square(), mask)
    return white_noise(rng, mask.shape) * (power / float(rng.choice(NOISE_LAYER_SNRS))).sqrt()


def _errors_ppm(rng: np.random.Generator, example: Example, level: float, *, noisy: bool) -> Tensor:
    volumes = {name: volume.float() for name, volume in example.volumes.items()}
    chi, mask = volumes["chi"], volumes["mask"]
    errors, is_head = torch.zeros_like(chi), "white" in volumes
    # Other labels than heads have errors in proportion to their own contrast.
    scale = 1.0 if is_head else float(masked_mean(chi.square(), mask).sqrt()) / BRAIN_CHI_PPM
    if level and not example.measured:
        white, vessels = (volumes.get(name, errors) for name in ("white", "vessels"))
        errors = unmodelled_field_ppm(rng, chi / scale, white, vessels, example.grid)
        errors *= scale * level
    if noisy:
        ordinary = volumes["local"].clamp(-scale * ORDINARY_FIELD_PPM, scale * ORDINARY_FIELD_PPM)
        # Parallel imaging makes noise uneven.
        uneven = (0.25 * smooth_noise(rng, chi.shape, 40)).exp_()
        errors += noise_layer_ppm(rng, ordinary, mask) * uneven
    return errors


def _as_living(rng: np.random.Generator, example: Example, level: float) -> tuple[Example, Tensor]:
    """The head with a living brain's contrast, and what that adds to its field."""
    volumes, grid = dict(example.volumes), example.grid
    chi, mask = volumes["chi"].float(), volumes["mask"]
    change = varied_ppm(rng, chi, mask, grid, float(np.interp(level, LIFELIKE_LEVELS, (0, 1))))
    chi += change
    kernel = dipole_kernel(mask.shape, grid)
    added_ppm = apply_kernel(change.add_(unresolved_ppm(rng, chi, mask, grid)), kernel)
    softened = smooth_weighted(chi, mask, grid.voxel_mm, rng.uniform(*SOFTENING_MM))
    volumes["chi"] = centred(softened, mask).half()
    volumes["true_field"] = (volumes["true_field"] + added_ppm * mask).half()
    return replace(example, volumes=volumes), added_ppm


def measure(
    rng: np.random.Generator, example: Example, recipe: Recipe, device: torch.device
) -> tuple[Example, LocalField]:
    """The example with its truth and phase brought up to date, and the field to invert."""
    # One draw decides all that spoils a field, so that a fair share of fields is wholly clean.
    cleanness = rng.random() + PLAIN_CLEANNESS * example.plain
    level = rng.uniform(*ERROR_LEVELS) * (cleanness < recipe.data.model_error_probability)
    errors = added = _errors_ppm(
        rng, example, level, noisy=cleanness < recipe.data.noise_probability
    )
    if level and "white" in example.volumes:
        example, contrast = _as_living(rng, example, level)
        added = errors + contrast
    volumes, grid = dict(example.volumes), example.grid
    mask = volumes["mask"].to(device)
    model = FieldModel(mask, grid, high_pass=example.high_pass)
    if recipe.network.kind.from_echoes:
        volumes["phase_rad"] = (volumes["phase_rad"] + example.rad_per_ppm * added).half()
    local, weight = (volumes[name].to(device).float() for name in ("local", "weight"))
    local += model.remove_background(added.to(device), iterations=3)
    can_be_given = recipe.network.data_step and not recipe.network.kind.from_echoes
    if not can_be_given or rng.random() > GIVEN_SHARE:
        field = LocalField(local, mask, weight, grid, own_model=model)
        return replace(example, volumes=volumes), field

    if example.measured or example.high_pass or rng.random() < EXACT_SHARE:
        local = (volumes["true_field"] + errors).to(device)
    smaller = erode(mask, grid.voxel_mm, rng.uniform(*GIVEN_EROSION_MM))
    mask = smaller if smaller.any() else mask
    volumes["mask"] = mask.cpu()
    volumes["chi"] = centred(volumes["chi"].float(), volumes["mask"]).half()
    field = LocalField(local * mask, mask, mask.float(), grid, complete=True)
    return replace(example, volumes=volumes), field
