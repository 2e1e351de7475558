"""The parcels on one scan: classify its tissues, follow its folds, and keep each to its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import FittedLabels
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.t1w import bias_corrected
from bids_qsm.anatomy.vessels import find_veins
from bids_qsm.anatomy.volume import Volume, sample_together, transform_points
from bids_qsm.anatomy.whole_brain import tissues
from bids_qsm.anatomy.whole_brain.folds import register_to_tissues
from bids_qsm.anatomy.whole_brain.parcels import BRAINSTEM, NAME, load_parcels, whole_brain_atlas
from bids_qsm.anatomy.whole_brain.tissues import GREY, GaussianMixture
from bids_qsm.physics.grids.filters import dilate

# With these many SDs between grey and white matter, one voxel in five is taken for the other, and
# one in ten. Below the first, the labels are no better than the atlas alone.
LEAST_SEPARATION, GOOD_SEPARATION = 1.7, 2.5
_WEAK = (
    f"Grey and white matter differ only weakly in these images, so the cortex of {NAME} holds some"
    " white matter, and reads too low. A sharp T1w of this person helps."
)
# No voxel of a thicker slice lies in the cortex alone.
THICKEST_VOXEL_MM = 4.0
LEAST_FITTED_ML = 50.0
# White matter keeps this far from the cortex and the nuclei, whose signal spills over.
CLEARANCE_MM = 1.0
PRIOR_SIGMA_MM = 2.0
# The brain mask may stop this short of the atlas's cortex without having cut any off.
MASK_SLACK_MM = 4.0
# Where there is no map the tissues are unknown, but fluid and bone are darker than this.
LEAST_BRIGHTNESS = 0.7
ToAtlas = Callable[[Tensor], Tensor]


def _not_told_apart(scan: ScanImages, why: str, *, has_t1w: bool) -> FittedLabels:
    warning = (
        f"The regions of {NAME} are n/a, because grey and white matter cannot be told apart:"
        + f" {why}. "
        + ("Give" if has_t1w else "Add a T1w of this person, or give")
        + " FreeSurfer's labels with --labels."
    )
    return FittedLabels(torch.zeros(int(scan.valid.sum()), dtype=torch.int16).numpy(), {}, warning)


def _priors(atlas: list[Volume], points: Tensor) -> Tensor:
    return tissues.priors_of(*sample_together(atlas, points, outside="zeros"))


def _fit(
    images: list[Volume], usable: Volume, atlas: list[Volume], to_atlas: ToAtlas
) -> GaussianMixture:
    few = tissues.sample_for_fitting(usable)
    chosen, samples = few.data > 0.99, list(map(tissues.sample_for_fitting, images))
    return tissues.fit_mixture(samples, chosen, _priors(atlas, to_atlas(few.points()[chosen])))


def _points_of(mask: Volume) -> Tensor:
    return transform_points(mask.affine, mask.data.nonzero().float())


def _filled(mask: Tensor, values: Tensor) -> Tensor:
    return torch.zeros(mask.shape, dtype=values.dtype).masked_scatter_(mask, values)


def _classify(
    images: list[Volume], inside: Volume, mixture: GaussianMixture, priors: Tensor
) -> list[Volume]:
    """Each tissue's posterior probability."""
    pairs = zip(images, mixture.biases, strict=True)
    values = torch.stack([(one.data - bias.refined_to(one))[inside.data] for one, bias in pairs])
    posteriors = tissues.posteriors(mixture.with_partial_volume().likelihoods(values), priors)
    return [inside.with_data(_filled(inside.data, own)) for own in posteriors]


def _sizes(scan: ScanImages, labels: Tensor, registration: Registration) -> dict[int, int]:
    """Each label's voxels in the brain mask, scaled up by its share that lies out of view."""
    atlas = whole_brain_atlas()
    samples, indices = atlas.label_samples
    brain = scan.placed(scan.brain).coarse(2.0)
    near = brain.with_data(dilate(brain.data > 0.5, brain.voxel_mm, MASK_SLACK_MM))
    in_view = near.sample(registration.to_head(samples), mode="nearest", outside="zeros") > 0
    whole, viewed, expected = (
        own.long().bincount(minlength=max(atlas.label_names) + 1)
        for own in (labels[scan.brain], indices[in_view], indices)
    )
    whole = whole * expected / viewed.clamp(min=1)
    return {index: round(float(whole[index])) for index in atlas.label_names}


def _labels(
    scan: ScanImages, posteriors: list[Volume], to_atlas: ToAtlas, nuclei: Tensor
) -> Tensor:
    """On the scan's grid, from each tissue's probability."""
    parcels, brain = load_parcels(), scan.placed(scan.brain)
    csf, grey, white = (posterior.refined_to(brain) > 0.5 for posterior in posteriors)
    points = to_atlas(_points_of(brain))
    territories = sample_together([parcels.of_grey, parcels.of_white], points, mode="nearest")
    of_grey, of_white = (_filled(scan.brain, own.short()) for own in territories)
    brightness = scan.brightness()
    unmapped = _filled(scan.brain, parcels.white.sample(points) < 0.5)
    unmapped &= brightness.data > LEAST_BRIGHTNESS if brightness else grey
    labels = of_grey * torch.where(scan.valid, grey, unmapped)
    clear = white & ~dilate((labels > 0) | nuclei, scan.voxel_mm, CLEARANCE_MM)
    labels = torch.where(torch.where(of_white == BRAINSTEM, ~csf, clear), of_white, labels)
    return labels * ~(nuclei | find_veins(scan.contrast_ppm(), scan.valid))


def label_whole_brain(
    scan: ScanImages, registration: Registration, t1w: Volume | None
) -> FittedLabels:
    """Atlas-based parcellation of a scan, constrained by its own tissue classes.

    The tissues are classified by a Gaussian mixture (Van Leemput et al. 1999). The parcels of
    Desikan et al. (2006) are registered to them, and each is kept to its own tissue, less the
    nuclei and the veins.

    Args:
        scan: It needs a magnitude, R2* and a field strength, unless there is a T1w.
        registration: Of the template to that scan.
        t1w: In its own world. It is used if the registration aligned it.

    Returns:
        The valid voxels' labels, with a warning if grey and white matter differ only weakly. Where
        they cannot be told apart, all are 0 and the warning says why.
    """
    motion = registration.t1w_motion
    t1w = bias_corrected(t1w).moved(motion) if t1w and motion is not None else None
    ventricles = torch.tensor([0, *(template.label_index("csf", side) for side in "LR")])
    nuclei = _filled(scan.valid, ~torch.isin(torch.from_numpy(registration.labels), ventricles))
    usable, brain = (
        scan.placed(m).coarse(tissues.WORKING_MM) for m in (scan.valid & ~nuclei, scan.brain)
    )
    images, population = tissues.iron_free_images(scan, t1w), list(load_priors().tissues[:2])
    lacks = {
        "the scan has no R2*": not images,
        "the voxels are thicker than the cortex": max(scan.voxel_mm) > THICKEST_VOXEL_MM,
        "too little of the brain is in view": usable.data.sum()
        * torch.tensor(usable.voxel_mm).prod()
        < 1000 * LEAST_FITTED_ML,
    }
    if why := next((why for why, holds in lacks.items() if holds), None):
        return _not_told_apart(scan, why, has_t1w=bool(t1w))
    mixture = _fit(images, usable, population, registration.to_template)
    if not mixture.separation >= LEAST_SEPARATION:
        return _not_told_apart(scan, "their contrast is too low", has_t1w=bool(t1w))

    parcels, inside = load_parcels(), brain.with_data(brain.data > 0.5)
    points, atlas = _points_of(inside), [parcels.grey, parcels.white]
    posteriors = _classify(
        images, inside, mixture, _priors(population, registration.to_template(points))
    )
    to_atlas = register_to_tissues(posteriors[GREY:], usable, atlas, registration.to_template)
    priors = _priors([one.blurred(PRIOR_SIGMA_MM) for one in atlas], to_atlas(points))
    del posteriors, points
    labels = _labels(scan, _classify(images, inside, mixture, priors), to_atlas, nuclei)
    warning = _WEAK if mixture.separation < GOOD_SEPARATION else None
    return FittedLabels(labels[scan.valid].numpy(), _sizes(scan, labels, registration), warning)
