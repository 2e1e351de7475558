"""A design tested voxel by voxel, with the family-wise error controlled by cluster mass.

A cluster's mass is the sum of its |t| above the threshold (Bullmore et al. 1999). For its null
distribution, the term's own column is changed at random, once the other terms are taken out of it
(the scheme of Smith, in Winkler et al. 2014):

- Each person's part changes sign, as in the wild bootstrap. That holds if errors are symmetric,
  however their size differs between groups, and for terms that change within people too.
- People swap their parts. That holds if errors are alike in everyone, however skewed.

Where both can be done, the larger p counts, and so either condition is enough.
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

# A line of progress, which a plain log takes only now and then.
PASSING = {"progress": True, "is_stage": True}
SEED = 0
# Two-sided.
CLUSTER_FORMING_P = 0.005
DRAWS_AT_ONCE, VOXELS_AT_ONCE, VOXELS_FOR_RATIO = 25, 8192, 200
# A term with less than this share of its variance in a voxel's own rows is not estimable there.
LEAST_SHARE = 1e-4
# By simulation, this holds the level up to 5 patients with twice the SD of 45 controls.
LEVERAGE_GAIN = 1.5
_NEIGHBOURS = ndimage.generate_binary_structure(3, 2)


@dataclass(frozen=True)
class VoxelEffect:
    """One coefficient's voxel-wise test.

    Attributes:
        effect: (voxel,), the coefficient, in the maps' unit for one unit of its column.
        t: (voxel,), its t statistic.
        p: (voxel,), the family-wise error corrected p of the voxel's cluster; 1 outside clusters.
        effective_people: How many people of equal weight would bear as much on the term.
        allows_skew: Whether people could be swapped, so that p holds for skewed errors too.
    """

    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray
    effective_people: float
    allows_skew: bool


class _Regression:
    """Every voxel's least-squares fit of its own rows to the other terms, and then to one more.

    Args:
        maps: (visit, voxel), and zero where absent.
        present: (visit, voxel).
        others: (visit, coefficient), of full rank.
    """

    def __init__(self, maps: Tensor, present: Tensor, others: Tensor) -> None:
        self._basis = basis = torch.linalg.qr(others.double()).Q.float()
        self._gaps = (~present).any(0).nonzero()[:, 0]
        self._present = present[:, self._gaps].float()
        products = (basis[:, :, None] * basis[:, None]).flatten(1)
        normal = (self._present.T @ products).unflatten(1, (basis.shape[1],) * 2)
        self._inverse = torch.linalg.pinv(normal, hermitian=True, atol=LEAST_SHARE)
        coefficients = basis.T @ maps
        coefficients[:, self._gaps] = torch.einsum(
            "vab,bv->av", self._inverse, coefficients[:, self._gaps]
        )
        self._residuals = torch.addmm(maps, basis, coefficients, alpha=-1).mul_(present)
        self._total = self._residuals.norm(dim=0).square_()
        self.df = (present.sum(0) - basis.shape[1] - 1).clamp_(min=1)

    def cleared(self, columns: Tensor) -> Tensor:
        """(column, visit), less what the other terms explain of them."""
        return columns - columns @ self._basis @ self._basis.T

    def effects_and_t(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Both as (column, voxel), with each of (column, visit) in turn as the last term."""
        columns = self.cleared(columns)
        whole = columns.square().sum(1, keepdim=True)
        squares = whole.repeat(1, len(self._total))
        shared = (columns[:, None] * self._basis.T) @ self._present
        explained = (torch.einsum("vab,cbv->cav", self._inverse, shared) * shared).sum(1)
        squares[:, self._gaps] = columns.square() @ self._present - explained
        # The maps that hold a voxel may all be of one group.
        sums = (columns @ self._residuals).mul_(squares > LEAST_SHARE * whole)
        effects = sums / squares.clamp_(min=1e-30)
        left = (self._total - sums.mul_(effects)).clamp_(min=1e-6 * self._total + 1e-30)
        return effects, effects * squares.mul_(self.df).div_(left).sqrt_()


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
        self._tested = tested[ndimage.find_objects(tested.view(np.uint8))[0]]
        self._places = np.flatnonzero(self._tested)

    def _cluster_masses(self, t: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """For each voxel, the mass of the cluster of its own sign that it lies in."""
        masses = np.zeros_like(t)
        for sign in (1, -1):
            if len(above := np.flatnonzero((excess := sign * t - threshold) > 0)):
                volume = np.zeros(self._tested.shape, bool)
                volume.flat[self._places[above]] = True
                clusters = ndimage.label(volume, _NEIGHBOURS)[0].flat[self._places[above]]
                masses[above] = np.bincount(clusters, excess[above])[clusters]
        return masses

    def test(self, column: int, permutations: int, name: str) -> VoxelEffect:
        """A seeded cluster-mass test (Bullmore et al. 1999) of one coefficient.

        Clusters are of one sign, 18-connected, and formed at `CLUSTER_FORMING_P`. Each voxel is
        fitted to the maps that hold it.

        Args:
            column: The coefficient's place in the design matrix.
            permutations: The number of draws in each scheme, at least 1.
            name: For the progress line.

        Returns:
            Each voxel's effect, t and corrected p, which is at least 1 / (1 + `permutations`).
        """
        others = self._matrix[:, torch.arange(self._matrix.shape[1]) != column]
        fit = _Regression(self._maps, self._present, others)
        own = fit.cleared(self._matrix[None, :, column])[0].numpy()
        effect, t = (part[0].numpy() for part in fit.effects_and_t(torch.from_numpy(own)[None]))
        by_df = stats.t.isf(CLUSTER_FORMING_P / 2, np.arange(int(fit.df.max()) + 1).clip(min=1))
        threshold = by_df.astype("f4")[fit.df]

        def p_under(draws: np.ndarray, gain: float = 1.0) -> np.ndarray:
            largest = list[float]()
            for some in torch.from_numpy(draws).float().split(DRAWS_AT_ONCE):
                percent = 100 * len(largest) / permutations
                logger.info("Resampling %s: %.0f%%", name, percent, extra=PASSING)
                nulls = fit.effects_and_t(some)[1].mul_(gain).numpy()
                largest += for_each(lambda t: self._cluster_masses(t, threshold).max(), nulls)
            # A draw that happens to change nothing must count, despite rounding.
            masses = self._cluster_masses(t, threshold) * (1 - 1e-4)
            return 1 - np.searchsorted(np.sort(largest), masses) / (1 + permutations)

        rng, people = np.random.default_rng(SEED), self._people
        flips = own * rng.choice([-1, 1], (permutations, people.max() + 1))[:, people]
        shares = np.bincount(people, np.square(own)) / np.square(own).sum()
        effective_people = 1 / np.square(shares).sum()
        # The fit spreads the errors of a few noisy people over all residuals. As in HC3, their
        # leverage makes up for that, as far as the term rests on a few.
        leverage = (1 - effective_people / len(shares)) / len(shares)
        p = p_under(flips, 1 / (1 - LEVERAGE_GAIN * leverage))
        parts = np.bincount(people, own) / np.bincount(people)
        if is_between_people := np.abs(own - parts[people]).max() < 1e-3 * np.abs(own).max():
            swapped = rng.permuted(np.tile(parts, (permutations, 1)), axis=1)[:, people]
            p = np.maximum(p, p_under(swapped))
        return VoxelEffect(effect, t, p, effective_people, bool(is_between_people))
