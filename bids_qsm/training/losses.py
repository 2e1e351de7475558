"""What training minimises."""

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.networks.critic import PatchCritic
from bids_qsm.networks.model import FIELD_GAIN, TANH_PER_PPM
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.training.patches import Batch
from bids_qsm.training.recipe import Recipe

REGION_WEIGHT = 0.35
FIELD_WEIGHT = 0.3
SMALLEST_REGION_VOXELS = 30
# On a patch the step seems to mend errors that a whole field cannot show, so the proposal counts.
PROPOSAL_WEIGHT = 0.6
STRUCTURE_CUBE = 4
# In the data's own unit, which is about 0.04 ppm.
FAINTEST_CONTRAST = 0.05
# In that unit too: nuclei and veins lie between these, and lesions beyond.
BRIGHT_RANGE = (2.0, 12.0)
# A patch with fewer such voxels than this counts for less.
FEW_VOXELS = 300
FINE_SIGMA_VOXELS = 3.0
# Fine contrast is regained only with its noise, so it counts for less.
FINE_SHARE = 0.5


def scored_part(volumes: Tensor, recipe: Recipe) -> Tensor:
    """The patches' centre, where the recipe scores only that."""
    rim = (recipe.data.patch - (recipe.data.scored_patch or recipe.data.patch)) // 2
    return volumes[..., rim:-rim, rim:-rim, rim:-rim] if rim else volumes


def _stepped(outputs: Tensor, batch: Batch) -> Tensor:
    """The outputs with χ taken through the data step, where the network has one."""
    if batch.step is None:
        return outputs
    truth = batch.targets[:, :1]
    return torch.cat([truth + batch.step((outputs[:, :1] - truth) * batch.mask), outputs[:, 1:]], 1)


def _as_scored(outputs: Tensor, batch: Batch, recipe: Recipe) -> tuple[Tensor, Tensor]:
    outputs, targets = (scored_part(maps * batch.mask, recipe) for maps in (outputs, batch.targets))
    if recipe.network.kind.is_bounded:
        return (TANH_PER_PPM * outputs).tanh(), (TANH_PER_PPM * targets).tanh()
    return outputs, targets


def compared_maps(outputs: Tensor, batch: Batch, recipe: Recipe) -> tuple[Tensor, Tensor]:
    """Results and targets as the loss sees them: masked, cropped, and for QSMGAN as tanh(10χ)."""
    return _as_scored(_stepped(outputs, batch), batch, recipe)


def _region_mean_error(error: Tensor, labels: Tensor) -> Tensor:
    """Mean absolute error of the labelled regions' means: what a table would get wrong."""
    index, values = labels.flatten(1), error.flatten(1)
    empty = values.new_zeros(len(values), 256)
    sums = empty.scatter_add(1, index, values)[:, 1:]
    counts = empty.scatter_add(1, index, torch.ones_like(values))[:, 1:]
    large = counts >= SMALLEST_REGION_VOXELS
    return (sums.abs() / counts.clamp(min=1) * large).sum() / (large.sum() + 2)


def _lost_structure(maps: Tensor, truth: Tensor, mask: Tensor) -> Tensor:
    """One less SSIM's contrast and structure terms, in small cubes.

    Each cube counts alike however faint its contrast, so cortex and tracts are not wiped flat.
    """

    def mean(volumes: Tensor) -> Tensor:
        return functional.avg_pool3d(volumes, STRUCTURE_CUBE)

    def variance(volumes: Tensor) -> Tensor:
        return mean(volumes.square()) - mean(volumes).square()

    lost = variance(maps - truth) / (variance(maps) + variance(truth) + FAINTEST_CONTRAST**2)
    inside = mean(mask) > 0.9
    return (lost * inside).sum() / inside.sum().clamp(min=1)


def _blurred(volumes: Tensor, sigma_voxels: float) -> Tensor:
    return torch.stack([smooth(v[0], (1, 1, 1), sigma_voxels) for v in volumes])[:, None]


def _shrinkage(maps: Tensor, truth: Tensor, mask: Tensor) -> Tensor:
    """How far the slope against the truth is from 1: in bright structures, and in fine contrast.

    The least error comes from drawing all that is unsure towards zero. In a table that is a bias,
    which no number of people averages out.
    """

    low, high = BRIGHT_RANGE

    def slope_error(pattern: Tensor) -> Tensor:
        missed, whole = ((v * pattern).sum((2, 3, 4)) for v in (maps - truth, truth))
        return (missed.abs() / (whole.abs() + FEW_VOXELS * low**2)).mean()

    def fine(volumes: Tensor) -> Tensor:
        return volumes - _blurred(volumes, FINE_SIGMA_VOXELS)

    level = _blurred(truth, 1.0)
    bright = mask * (level > low) * (level < high)
    quiet = mask * (_blurred((truth.abs() > low).float(), 1.0) < 0.02)
    # The filter is symmetric, so filtering the pattern twice spares filtering the maps.
    return slope_error(low * bright) + FINE_SHARE * slope_error(fine(fine(truth) * quiet))


def _distance(maps: Tensor, targets: Tensor, batch: Batch, recipe: Recipe) -> Tensor:
    """The papers' L1 or MSE, or `regional`: RMS and absolute error, and the regions' means."""
    error = maps - targets
    if recipe.optimisation.loss != "regional":
        return error.abs().mean() if recipe.optimisation.loss == "l1" else error.square().mean()
    error = error / batch.inputs.unit_ppm
    mask = scored_part(batch.mask, recipe)
    voxels = mask.sum((2, 3, 4)).clamp(min=1)
    root_mean_square = (error.square().sum((2, 3, 4)) / voxels + 1e-8).sqrt()
    by_output = (root_mean_square + 0.5 * error.abs().sum((2, 3, 4)) / voxels).mean(0)
    labels = scored_part(batch.labels, recipe) * mask.long()
    regional = REGION_WEIGHT * _region_mean_error(error[:, :1], labels)
    return by_output[0] + regional + FIELD_WEIGHT * FIELD_GAIN * by_output[1:].sum()


def supervised_loss(outputs: Tensor, batch: Batch, recipe: Recipe) -> Tensor:
    """The distance of the result from the truth, and with a data step also of the proposal."""
    maps, targets = compared_maps(outputs, batch, recipe)
    loss = _distance(maps, targets, batch, recipe)
    chi, truth = (volumes[:, :1] / batch.inputs.unit_ppm for volumes in (maps, targets))
    settings = recipe.optimisation
    terms = ((settings.structure_weight, _lost_structure), (settings.shrinkage_weight, _shrinkage))
    for weight, term in terms:
        if weight:
            loss = loss + weight * term(chi, truth, scored_part(batch.mask, recipe))
    if batch.step is not None:
        loss = loss + PROPOSAL_WEIGHT * _distance(
            *_as_scored(outputs, batch, recipe), batch, recipe
        )
    return loss


def critic_loss(critic: PatchCritic, fake: Tensor, real: Tensor, penalty_weight: float) -> Tensor:
    """The Wasserstein loss with a gradient penalty (Gulrajani et al. 2017)."""
    share = torch.rand(len(real), 1, 1, 1, 1, device=real.device)
    between = torch.lerp(fake, real, share).requires_grad_()
    (gradient,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
    penalty = (gradient.flatten(1).norm(dim=1) - 1).square().mean()
    return critic(fake).mean() - critic(real).mean() + penalty_weight * penalty
