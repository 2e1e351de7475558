"""The parcels on one scan: classify its tissues, follow its folds, and keep each to its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import FittedLabels
from bids_qsm.anatomy.fluid import WORKING_MM, iron_free_images
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.t1w import bias_corrected
from bids_qsm.anatomy.vessels import find_veins
from bids_qsm.anatomy.volume import Volume, sample_together, transform_points
from bids_qsm.anatomy.whole_brain import tissues
from bids_qsm.anatomy.whole_brain.folds import register_to_tissues
from bids_qsm.anatomy.whole_brain.parcels import (
    BRAINSTEM,
    FIRST_CORTEX,
    NAME,
    load_parcels,
    whole_brain_atlas,
)
from bids_qsm.anatomy.whole_brain.tissues import CSF, GREY, WHITE, GaussianMixture
from bids_qsm.physics.grids.filters import dilate

# With these many SDs between grey and white matter, the images add nothing to the atlas; and they
# take one voxel in ten for the other tissue.
LEAST_SEPARATION, GOOD_SEPARATION = 1.0, 2.5
_WEAK = (
    f"Grey and white matter differ only weakly in these images, so {NAME} leans on its atlas: its"
    " cortex holds some white matter and reads too low, and its volumes do not show atrophy. See"
    " the column label_certainty. A sharp T1w of this person helps."
)
# A label's voxels hold at most this share of CSF. Few of the thin cortex's are so pure.
MOST_CSF, MOST_CSF_IN_CORTEX, CSF_NOISE_SDS = 0.2, 0.3, 2.0
# White matter is plentiful, so its label takes only the sure voxels.
LEAST_WHITE_CHANCE = 0.8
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


@dataclass(frozen=True)
class _Evidence:
    """What a scan's own images say of each voxel in the brain.

    Attributes:
        inside: Those voxels, on the working grid.
        likelihoods: (4, voxel), as in `GaussianMixture`.
        trust: From 0 to 1, by the contrast of grey and white matter. It tempers the likelihoods.
        csf_fraction: (voxel,), if any image tells.
        csf_noise: The share of CSF that noise alone may mimic, up to one half.
    """

    inside: Volume
    likelihoods: Tensor
    trust: float = 0.0
    csf_fraction: Tensor | None = None
    csf_noise: float = 0.0

    @classmethod
    def none(cls, inside: Volume) -> "_Evidence":
        return cls(inside, torch.tensor([[1.0], [1.0], [1.0], [0.0]]))

    @classmethod
    def of(
        cls, inside: Volume, images: list[Volume], mixture: GaussianMixture, ventricles: Volume
    ) -> "_Evidence":
        pairs = zip(images, mixture.biases, strict=True)
        values = torch.stack(
            [(one.data - bias.refined_to(one))[inside.data] for one, bias in pairs]
        )
        is_pure = ventricles.data[inside.data] > 0.9
        csf = values[:, is_pure].median(1).values if is_pure.any() else mixture.means[CSF]
        fraction, sd = mixture.csf_fraction(values, csf)
        trust = float(np.interp(mixture.separation, (LEAST_SEPARATION, GOOD_SEPARATION), (0, 1)))
        likelihoods = mixture.with_partial_volume().likelihoods(values).pow_(trust)
        if sd > 0.5:
            # These images cannot tell CSF from tissue.
            return cls(inside, likelihoods, trust)
        return cls(inside, likelihoods, trust, fraction, min(CSF_NOISE_SDS * sd, 0.5))

    def _placed(self, values: Tensor) -> Volume:
        return self.inside.with_data(_filled(self.inside.data, values))

    def posteriors(self, priors: Tensor) -> list[Volume]:
        """The probabilities of CSF, grey and white matter."""
        return list(map(self._placed, tissues.posteriors(self.likelihoods, priors)))

    def pure_posteriors(self, priors: Tensor, most_csf: Tensor) -> list[Volume]:
        """The same, but between CSF and grey matter a voxel's share of CSF decides.

        An atlas expects grey matter where it has been lost, and so would hide atrophy.
        """
        csf, grey, white = tissues.posteriors(self.likelihoods, priors)
        if self.csf_fraction is not None:
            is_fluid = self.csf_fraction > most_csf.clamp(min=self.csf_noise)
            csf, grey = (csf + grey) * is_fluid, (csf + grey) * ~is_fluid
        return list(map(self._placed, (csf, grey, white)))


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
) -> tuple[Tensor, Tensor]:
    """On the scan's grid, the labels; and the probability of the tissue that each stands for."""
    parcels, brain = load_parcels(), scan.placed(scan.brain)
    chances = [posterior.refined_to(brain) for posterior in posteriors]
    csf, grey, white = chances[CSF] > 0.5, chances[GREY] > 0.5, chances[WHITE] > LEAST_WHITE_CHANCE
    points = to_atlas(_points_of(brain))
    territories = sample_together([parcels.of_grey, parcels.of_white], points, mode="nearest")
    of_grey, of_white = (_filled(scan.brain, own.short()) for own in territories)
    brightness = scan.brightness()
    unmapped = _filled(scan.brain, parcels.white.sample(points) < 0.5)
    unmapped &= brightness.data > LEAST_BRIGHTNESS if brightness else grey
    labels = of_grey * torch.where(scan.valid, grey, unmapped)
    clear = white & ~dilate((labels > 0) | nuclei, scan.voxel_mm, CLEARANCE_MM)
    labels = torch.where(torch.where(of_white == BRAINSTEM, ~csf, clear), of_white, labels)
    certainty = torch.where(labels == BRAINSTEM, 1 - chances[CSF], torch.maximum(*chances[GREY:]))
    return labels * ~(nuclei | find_veins(scan.contrast_ppm(), scan.valid)), certainty


def _mean_by_label(labels: Tensor, values: Tensor) -> dict[int, float]:
    counts, sums = labels.long().bincount(), labels.long().bincount(values)
    return {int(index): float(sums[index] / counts[index]) for index in counts.nonzero() if index}


def label_whole_brain(
    scan: ScanImages, registration: Registration, t1w: Volume | None
) -> FittedLabels:
    """Atlas-based parcellation of a scan, constrained by its own tissue classes.

    The tissues are classified by a Gaussian mixture (Van Leemput et al. 1999). The parcels of
    Desikan et al. (2006) are registered to them, and each is kept to its own tissue, less the
    nuclei and the veins.

    Args:
        scan: Without a magnitude, R2* and a field strength, or a T1w, the atlas alone decides.
        registration: Of the template to that scan.
        t1w: In its own world. It is used if the registration aligned it.

    Returns:
        The valid voxels' labels, with a warning if grey and white matter differ only weakly. In
        voxels that are too thick all are 0, and the warning says so.
    """
    if max(scan.voxel_mm) > THICKEST_VOXEL_MM:
        warning = f"The regions of {NAME} are n/a, because the voxels are thicker than the cortex."
        return FittedLabels(np.zeros(int(scan.valid.sum()), np.int16), {}, warning)
    motion, deep = registration.t1w_motion, _filled(scan.valid, torch.tensor(registration.labels))
    t1w = bias_corrected(t1w).moved(motion) if t1w and motion is not None else None
    fluid = deep >= template.FIRST_CSF_LABEL
    nuclei = (deep > 0) & ~fluid
    usable, brain, ventricles = (
        scan.placed(m).coarse(WORKING_MM) for m in (scan.valid & ~nuclei, scan.brain, fluid)
    )
    inside, parcels = brain.with_data(brain.data > 0.5), load_parcels()
    images, population = iron_free_images(scan, t1w), list(load_priors().tissues[:2])
    evidence = _Evidence.none(inside)
    if images and float(usable.data.sum()) * np.prod(usable.voxel_mm) > 1000 * LEAST_FITTED_ML:
        mixture = _fit(images, usable, population, registration.to_template)
        evidence = _Evidence.of(inside, images, mixture, ventricles)
    del images

    points, atlas = _points_of(inside), [parcels.grey, parcels.white]
    priors = _priors(population, registration.to_template(points))
    found = evidence.posteriors(priors)
    to_atlas = register_to_tissues(found[GREY:], usable, atlas, registration.to_template)
    points = to_atlas(points)
    # The parcels' folds are one person's, and hold only as far as this scan could guide them.
    priors.lerp_(_priors([one.blurred(PRIOR_SIGMA_MM) for one in atlas], points), evidence.trust)
    is_cortex = parcels.of_grey.sample(points, mode="nearest") >= FIRST_CORTEX
    found = evidence.pure_posteriors(priors, torch.where(is_cortex, MOST_CSF_IN_CORTEX, MOST_CSF))
    del priors, points
    labels, certainty = _labels(scan, found, to_atlas, nuclei)
    return FittedLabels(
        labels[scan.valid].numpy(),
        _sizes(scan, labels, registration),
        None if evidence.trust == 1 else _WEAK,
        _mean_by_label(labels[scan.valid], certainty[scan.valid]),
    )
