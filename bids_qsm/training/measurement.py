"""A training volume as one more scan would measure it: with fresh errors and noise in its field."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bids_qsm.methods.base import LocalField
from bids_qsm.physics.consistency import FieldModel
from bids_qsm.physics.filters import erode, masked_mean, smooth_weighted
from bids_qsm.simulation.model_errors import unmodelled_field_ppm
from bids_qsm.simulation.shapes import smooth_noise, white_noise
from bids_qsm.training.examples import Example
from bids_qsm.training.recipe import Recipe

NOISE_LAYER_SNRS = (40, 20, 10, 5)
# Relative to a real brain's.
ERROR_LEVELS = (0.4, 1.5)
BRAIN_CHI_PPM = 0.028
# Test objects have few of a living brain's errors.
PLAIN_CLEANNESS = 0.7
# In a living brain, the field's finest contrast is up to half again as strong as that of COSMOS.
# So where a field has a living brain's errors, its label is blurred by this much.
SOFTENING_MM = (0.38, 0.53)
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


def _errors_ppm(
    rng: np.random.Generator, example: Example, recipe: Recipe, cleanness: float
) -> Tensor:
    volumes = {name: volume.float() for name, volume in example.volumes.items()}
    chi, mask = volumes["chi"], volumes["mask"]
    errors, is_head = torch.zeros_like(chi), "white" in volumes
    # Other labels than heads have errors in proportion to their own contrast.
    scale = 1.0 if is_head else float(masked_mean(chi.square(), mask).sqrt()) / BRAIN_CHI_PPM
    if not example.measured and cleanness < recipe.data.model_error_probability:
        white, vessels = (volumes.get(name, errors) for name in ("white", "vessels"))
        errors = unmodelled_field_ppm(rng, chi / scale, white, vessels, example.grid)
        errors *= scale * rng.uniform(*ERROR_LEVELS)
    if cleanness < recipe.data.noise_probability:
        ordinary = volumes["local"].clamp(-scale * ORDINARY_FIELD_PPM, scale * ORDINARY_FIELD_PPM)
        # Parallel imaging makes noise uneven.
        uneven = (0.25 * smooth_noise(rng, chi.shape, 40)).exp_()
        errors += noise_layer_ppm(rng, ordinary, mask) * uneven
    return errors


def measure(
    rng: np.random.Generator, example: Example, recipe: Recipe, device: torch.device
) -> tuple[Example, LocalField]:
    """The example with its truth and phase brought up to date, and the field to invert."""
    volumes, grid = dict(example.volumes), example.grid
    # One draw decides all that spoils a field, so that a fair share of fields is wholly clean.
    cleanness = rng.random() + PLAIN_CLEANNESS * example.plain
    mask, errors = volumes["mask"].to(device), _errors_ppm(rng, example, recipe, cleanness)
    if "white" in volumes and cleanness < recipe.data.model_error_probability:
        chi = volumes["chi"].float()
        softened = smooth_weighted(chi, volumes["mask"], grid.voxel_mm, rng.uniform(*SOFTENING_MM))
        volumes["chi"] = (softened * volumes["mask"]).half()
    model = FieldModel(mask, grid, high_pass=example.high_pass)
    if recipe.network.method == "iqsm":
        volumes["phase_rad"] = (volumes["phase_rad"] + example.rad_per_ppm * errors).half()
    errors = model.remove_background(errors.to(device), iterations=2)
    local, weight = (volumes[name].to(device).float() for name in ("local", "weight"))
    can_be_given = recipe.network.data_step and recipe.network.method != "iqsm"
    if not can_be_given or rng.random() > GIVEN_SHARE:
        field = LocalField(local + errors, mask, weight, grid, own_model=model)
        return replace(example, volumes=volumes), field

    if example.measured or example.high_pass or rng.random() < EXACT_SHARE:
        local = volumes["true_field"].to(device).float()
    smaller = erode(mask, grid.voxel_mm, rng.uniform(*GIVEN_EROSION_MM))
    mask = smaller if smaller.any() else mask
    volumes["mask"] = mask.cpu()
    chi = volumes["chi"].float()
    volumes["chi"] = ((chi - masked_mean(chi, volumes["mask"])) * volumes["mask"]).half()
    field = LocalField((local + errors) * mask, mask, mask.float(), grid, complete=True)
    return replace(example, volumes=volumes), field
