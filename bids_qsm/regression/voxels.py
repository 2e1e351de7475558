"""A design tested voxel by voxel, with the family-wise error controlled by cluster mass.

The null distribution comes from the scheme of Freedman and Lane (Winkler et al. 2014): the model is
fitted without the term, and each person's residuals, all their visits together, change sign at
random. That asks only that people are independent and their errors symmetric, so it holds for terms
that change within people too. A cluster's mass is the sum of its |t| above the threshold (Bullmore
et al. 1999).
"""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage, stats
from torch import Tensor

from bids_qsm.physics.workers import for_each
from bids_qsm.regression.fit import variance_ratio, whitened

logger = logging.getLogger(__name__)

SEED = 0
# Two-sided.
CLUSTER_FORMING_P = 0.005
FLIPS_AT_ONCE, VOXELS_AT_ONCE, VOXELS_FOR_RATIO = 50, 8192, 200
BAR_CELLS = 20
_NEIGHBOURS = ndimage.generate_binary_structure(3, 2)


@dataclass(frozen=True)
class VoxelEffect:
    """One coefficient's voxel-wise test.

    Attributes:
        effect: (voxel,), the coefficient, in the maps' unit for one unit of its column.
        t: (voxel,), its t statistic.
        p: (voxel,), the family-wise error corrected p of the voxel's cluster; 1 outside clusters.
    """

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray


def _fit(values: Tensor, present: Tensor, matrix: Tensor) -> Tensor:
    """Least squares of each voxel's own rows, as (coefficient, voxel). Absent values are zero."""
    coefficients = torch.linalg.pinv(matrix.double()).float() @ values
    products = (matrix[:, :, None] * matrix[:, None]).flatten(1).double()
    for part in (~present).any(0).nonzero()[:, 0].split(VOXELS_AT_ONCE):
        normal = (present[:, part].T.double() @ products).unflatten(1, (matrix.shape[1],) * 2)
        sums = (values[:, part].T @ matrix).double()[..., None]
        coefficients[:, part] = (torch.linalg.pinv(normal, hermitian=True) @ sums)[..., 0].T.float()
    return coefficients


class VoxelModel:
    """A general linear model of every voxel.

    With repeated visits, the maps and the design are whitened for a random intercept. All voxels
    share one variance ratio, which is estimated from a sample of them.

    Args:
        maps: (visit, voxel), float32, and NaN where a map lacks the voxel. They are changed in
            place. A person who lacks a voxel at any visit does not count there.
        matrix: (visit, coefficient), the design, of full rank.
        people: (visit,), each visit's person as a number from 0.
        tested: (x, y, z), true at the voxels of `maps`, which are in C order.
    """

    def __init__(
        self, maps: np.ndarray, matrix: np.ndarray, people: np.ndarray, tested: np.ndarray
    ) -> None:
        absent = np.zeros((people.max() + 1, maps.shape[1]), bool)
        for person, own in zip(people, maps, strict=True):
            absent[person] |= np.isnan(own)
        self._present, self._people = torch.from_numpy(~absent[people]), people
        np.copyto(maps, 0, where=absent[people])
        if len(absent) < len(people):
            fullest = np.flatnonzero((lacking := absent.sum(0)) == lacking.min())
            sample = maps[:, fullest[:: max(1, len(fullest) // VOXELS_FOR_RATIO)]].astype(float)
            ratio = variance_ratio(sample, matrix, people)
            matrix = whitened(matrix, people, ratio)
            for part in np.array_split(maps, 1 + maps.shape[1] // VOXELS_AT_ONCE, axis=1):
                part[:] = whitened(part, people, ratio)
        self._maps, self._matrix = torch.from_numpy(maps), torch.tensor(matrix).float()
        self._coefficients = _fit(self._maps, self._present, self._matrix)
        self._tested = tested[ndimage.find_objects(tested.view(np.uint8))[0]]
        self._places = np.flatnonzero(self._tested)
        self._residual_df = len(matrix) - matrix.shape[1]
        self._threshold = float(stats.t.isf(CLUSTER_FORMING_P / 2, self._residual_df))

    def _cluster_masses(self, t: np.ndarray) -> np.ndarray:
        """For each voxel, the mass of the cluster of its own sign that it lies in."""
        masses = np.zeros_like(t)
        for sign in (1, -1):
            if len(above := np.flatnonzero(sign * t > self._threshold)):
                volume = np.zeros(self._tested.shape, bool)
                volume.flat[self._places[above]] = True
                clusters = ndimage.label(volume, _NEIGHBOURS)[0].flat[self._places[above]]
                masses[above] = np.bincount(clusters, sign * t[above] - self._threshold)[clusters]
        return masses

    def test(self, column: int, permutations: int, name: str) -> VoxelEffect:
        """Cluster-mass permutation test (Bullmore et al. 1999) of one coefficient.

        The null distribution is that of the largest mass, under seeded sign flips of each person's
        residuals (Freedman and Lane 1983; Winkler et al. 2014). Clusters are of one sign,
        18-connected, and formed at `CLUSTER_FORMING_P`. Where a person lacks a voxel their
        residuals are zero, and t keeps the whole design's degrees of freedom.

        Args:
            column: The coefficient's place in the design matrix.
            permutations: The number of sign flips, at least 1.
            name: For the progress bar.

        Returns:
            Each voxel's effect, t and corrected p, which is at least 1 / (1 + `permutations`).
        """
        own = self._matrix[:, [column]]
        others = self._matrix[:, torch.arange(self._matrix.shape[1]) != column]
        residuals = torch.addmm(
            self._maps, others, _fit(self._maps, self._present, others), alpha=-1
        )
        total = residuals.mul_(self._present).norm(dim=0).square_()
        basis, triangle = torch.linalg.qr(torch.cat([others, own], 1).double())
        basis = (basis * triangle.diag().sign()).T.float()

        def t_values(signs: np.ndarray) -> np.ndarray:
            flipped = torch.from_numpy(signs[:, None, self._people]).float() * basis
            parts = (flipped.flatten(0, 1) @ residuals).unflatten(0, flipped.shape[:2])
            along, left = parts[:, -1].clone(), total - parts.square_().sum(1)
            return along.div_(
                left.clamp_(min=1e-6 * total + 1e-30).div_(self._residual_df).sqrt_()
            ).numpy()

        flips = np.random.default_rng(SEED).choice([-1, 1], (permutations, self._people.max() + 1))
        t, largest = t_values(np.ones_like(flips[:1]))[0], list[float]()
        for first in range(0, permutations, FLIPS_AT_ONCE):
            done = round(BAR_CELLS * first / permutations)
            bar = "#" * done + "-" * (BAR_CELLS - done)
            logger.info("Permuting %s [%s]", name, bar, extra={"progress": True})
            nulls = t_values(flips[first : first + FLIPS_AT_ONCE])
            largest += for_each(lambda null: float(self._cluster_masses(null).max()), nulls)
        # A flip that happens to change nothing must count, despite rounding.
        as_large = permutations - np.searchsorted(
            np.sort(largest), self._cluster_masses(t) * (1 - 1e-4)
        )
        return VoxelEffect(
            self._coefficients[column].numpy(), t, (1 + as_large) / (1 + permutations)
        )
