"""Tissue classification into CSF, grey and white matter, from images that iron does not change.

They are fitted by a mixture of three Gaussians, with an atlas as its prior and a
smooth bias in each image (Van Leemput et al. 1999).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.anatomy.fluid import unmixing_weights
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import TINY, smooth
from bids_qsm.physics.grids.geometry import strides_for

CSF, GREY, WHITE = range(3)
FITTING_MM = 3.0
EM_ITERATIONS, BIAS_SIGMA_MM = 10, 12.0
# No tissue is ruled out anywhere, since no atlas has this person's folds.
LEAST_PRIOR = 0.03
# Beyond this many SDs from every tissue, a voxel is none of them.
OUTLIER_SD = 4.0
# Cortex that borders on CSF holds this fraction of it, with this SD.
CSF_PARTIAL_VOLUME_FRACTION, CSF_PARTIAL_VOLUME_SD = 0.5, 0.3
# The SD of the white matter's share in a voxel of grey matter.
WHITE_PARTIAL_VOLUME_SD = 0.5


@dataclass(frozen=True)
class GaussianMixture:
    """A multivariate Gaussian for each of CSF, grey and white matter, with additive bias fields.

    Attributes:
        means: (tissue, image), in each image's unit. Any further row is a kind of grey matter.
        covariances: (tissue, image, image).
        biases: Each image's, in its unit.
    """

    means: Tensor
    covariances: Tensor
    biases: list[Volume]

    def likelihoods(self, values: Tensor) -> Tensor:
        """Each class's probability density, up to a factor that all share.

        Args:
            values: (image, voxel), less their bias.

        Returns:
            (4, voxel): CSF, grey matter, white matter, and a uniform class for outliers.
        """
        whitening = torch.linalg.inv(torch.linalg.cholesky(self.covariances))
        scales = whitening.diagonal(dim1=1, dim2=2).prod(1)
        rows = [
            (matrix @ (values - mean[:, None]))
            .square_()
            .sum(0)
            .mul_(-0.5)
            .clamp_(min=-60)
            .exp_()
            .mul_(scale)
            for matrix, mean, scale in zip(whitening, self.means, scales, strict=True)
        ]
        rows[GREY] += sum(rows[WHITE + 1 :])
        outlier = float(scales[GREY]) * math.exp(-0.5 * OUTLIER_SD**2)
        return torch.stack([*rows[: WHITE + 1], torch.full_like(rows[0], outlier)])

    def with_partial_volume(self) -> "GaussianMixture":
        """The mixture for labelling, with a class for grey matter's partial volume with CSF.

        Left to itself, the broad Gaussian of the CSF takes all the cortex that borders on it. Grey
        and white matter also get one pooled covariance, so that they meet halfway.
        """
        solid, step = self.covariances[GREY:].mean(0), self.means[CSF] - self.means[GREY]
        partial_volume = (
            self.means[GREY] + CSF_PARTIAL_VOLUME_FRACTION * step,
            solid + CSF_PARTIAL_VOLUME_SD**2 * step.outer(step),
        )
        covariances = torch.stack([self.covariances[CSF], solid, solid, partial_volume[1]])
        return GaussianMixture(
            torch.cat([self.means, partial_volume[0][None]]), covariances, self.biases
        )

    def csf_fraction(self, values: Tensor, csf: Tensor) -> tuple[Tensor, float]:
        """Each voxel's share of CSF, as `unmixing_weights` give it.

        A share of white matter counts as noise along the line from grey to white.

        Args:
            values: (image, voxel), less their bias.
            csf: (image,), those of pure CSF. The class's own mean is mostly of mixed voxels.

        Returns:
            (voxel,), which is about 0 in grey matter and 1 in CSF; and its SD from noise.
        """
        to_white, to_csf = self.means[WHITE] - self.means[GREY], csf - self.means[GREY]
        solid = self.covariances[GREY:].mean(0)
        spread = solid + WHITE_PARTIAL_VOLUME_SD**2 * to_white.outer(to_white)
        weights, about = unmixing_weights(to_csf, spread), values - self.means[GREY, :, None]
        return weights @ about, float(weights @ solid @ weights) ** 0.5

    @property
    def separation(self) -> float:
        """The Mahalanobis distance between grey and white matter, in their pooled SDs."""
        step, covariance = self.means[WHITE] - self.means[GREY], self.covariances[GREY:].mean(0)
        return float(step @ torch.linalg.solve(covariance, step)) ** 0.5


def priors_of(grey: Tensor, white: Tensor) -> Tensor:
    """The classes' priors from an atlas's tissue fractions.

    Args:
        grey: (voxel,), from 0 to 1.
        white: (voxel,), from 0 to 1. What both leave is CSF.

    Returns:
        (4, voxel), in the order of `GaussianMixture.likelihoods`. Each is raised by `LEAST_PRIOR`,
        and they are not normalised.
    """
    shares = torch.stack([(1 - grey - white).clamp_(min=0), grey, white, torch.zeros_like(grey)])
    return shares.add_(LEAST_PRIOR)


def posteriors(likelihoods: Tensor, priors: Tensor) -> Tensor:
    """Each tissue's posterior probability, by Bayes' rule.

    Args:
        likelihoods: (4, voxel), from `GaussianMixture.likelihoods`.
        priors: (4, voxel), from `priors_of`.

    Returns:
        (3, voxel): CSF, grey and white matter. What their sum lacks of 1 is the outliers'.
    """
    joint = likelihoods * priors
    return joint[:-1].div_(joint.sum(0).clamp_(min=TINY**2))


def sample_for_fitting(volume: Volume) -> Volume:
    """Subsample an image to about `FITTING_MM`.

    It keeps single voxels, since means of blocks would have less noise and more partial volume.
    """
    return volume.window(
        tuple(slice(None, None, n) for n in strides_for(volume.voxel_mm, FITTING_MM))
    )


def fit_mixture(images: list[Volume], usable: Tensor, priors: Tensor) -> GaussianMixture:
    """Fit a Gaussian mixture and bias fields by expectation-maximisation (EM).

    It follows Van Leemput et al. (1999), but a bias field is here the Gaussian-smoothed residual of
    grey and white matter.

    Args:
        images: All on one grid, each in any unit.
        usable: (x, y, z), the voxels to fit.
        priors: (4, voxel), from `priors_of`, for those voxels.

    Returns:
        The mixture after `EM_ITERATIONS`, with its biases on that grid.
    """
    grid, values = images[0], torch.stack([image.data[usable] for image in images])
    bias, responsibilities = torch.zeros_like(values), priors[:-1] ** 4
    floor = torch.diag(1e-3 * values.var(1) + TINY)

    def smoothed(own: Tensor) -> Tensor:
        volume = torch.zeros_like(grid.data).masked_scatter_(usable, own)
        return smooth(volume, grid.voxel_mm, BIAS_SIGMA_MM)

    for _ in range(EM_ITERATIONS):
        flat = values - bias
        shares = responsibilities / responsibilities.sum(1, keepdim=True).clamp(min=TINY)
        means = shares @ flat.T
        about = flat - means[:, :, None]
        covariances = (about * shares[:, None]) @ about.mT + floor
        responsibilities = posteriors(
            GaussianMixture(means, covariances, []).likelihoods(flat), priors
        )
        solid = responsibilities[GREY:]
        total = smoothed(solid.sum(0)).clamp_(min=1e-4)
        fields = [smoothed(own) / total for own in values * solid.sum(0) - means[GREY:].T @ solid]
        bias = torch.stack([field[usable] for field in fields])
    return GaussianMixture(means, covariances, list(map(grid.with_data, fields)))
