"""A head's tissue properties on the template's 1 mm grid, and what every painter of them needs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.simulation.shapes import smooth_noise

ONE_MM = (1.0, 1.0, 1.0)


@dataclass
class Head:
    """Tissue properties at 1 mm. `outside_ppm` is bone and air; R2* is for 3 T.

    `white` and `vessels` are shares of a voxel, and `labels` are the default atlas's.
    """

    tissue_ppm: Tensor
    outside_ppm: Tensor
    r2star_per_s: Tensor
    density: Tensor
    brain: Tensor
    white: Tensor
    vessels: Tensor
    labels: Tensor
    # Only where the sources are modelled apart.
    diamagnetic_ppm: Tensor | None = None
    # Fat's share of the signal, if there is any.
    fat: Tensor | None = None

    def paint(
        self,
        where: Tensor,
        chi_ppm: Tensor | float,
        r2star_per_s: Tensor | float,
        density: float,
    ) -> None:
        """Blend one tissue in; `where` is its share of each voxel."""
        values = (chi_ppm, r2star_per_s, density)
        for volume, value in zip(
            (self.tissue_ppm, self.r2star_per_s, self.density), values, strict=True
        ):
            volume.lerp_(torch.as_tensor(value, dtype=torch.float32), where.float())


def noise(rng: np.random.Generator, scale_mm: float) -> Tensor:
    """Noise of unit variance with features about `scale_mm` across."""
    return smooth_noise(rng, template.SHAPE, scale_mm)


def blurred(volume: Tensor, sigma_mm: float) -> Tensor:
    """Blur an (x, y, z) volume of the simulator's grid by a Gaussian of this σ in mm."""
    return smooth(volume.float(), ONE_MM, sigma_mm)


def band(level: Tensor, centre: float, width: float) -> Tensor:
    """A sheet along one level set of a smooth volume: 1 on it, and falling to 0 either side."""
    return (level - centre).div_(width).square_().clamp_(max=30).neg_().exp_()


def random_points(rng: np.random.Generator, mask: Tensor, count: int) -> np.ndarray:
    """Voxel indices within a mask."""
    candidates = 3 * mask[::3, ::3, ::3].nonzero().numpy()
    return candidates[rng.integers(len(candidates), size=count)]
