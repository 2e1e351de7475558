"""Head motion: its ringing in the air, and misregistration between magnitude and phase."""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, dilate, fill_holes, smooth
from bids_qsm.physics.grids.geometry import decimate, interpolate_decimated, strides_for
from bids_qsm.physics.phase.echoes import Echoes

COARSE_MM, HEAD_BRIGHTNESS, HEAD_MARGIN_MM, TAPER_SIGMA_MM = 3.0, 0.3, 6.0, 3.0
LEAST_AIR_SHARE = 0.1
# In simulations, the first adds a quarter to the map's error, and the second nearly trebles it.
MOTION_PERCENT, GROSS_MOTION_PERCENT = 0.55, 2.2
# The head's own fringe is slower than the first, and Gibbs ringing faster than the second.
SLOW_PER_MM, FASTEST_SHARE, FRINGE_FACTOR = 0.025, 0.85, 1.5
# Partial Fourier ends k-space within a few lines, and that rings as a jolt does.
EDGE_LINES, EDGE_DROP = 6, 4.0
# Noise alone lifts a line of the spectrum by less than this share.
NOISE_MARGIN = 0.25
SKULL_MM, OUTLINE_SIGMA_MM, LARGEST_BLANK_SHARE = 10.0, 3.0, 0.05


def _air(echoes: Echoes) -> tuple[Tensor, Tensor]:
    """On a coarse grid: a window that rises smoothly from the head's surface, and the head."""
    strides = strides_for(echoes.grid.voxel_mm, COARSE_MM)
    voxel_mm = echoes.grid.scaled(strides).voxel_mm
    blurred = smooth(decimate(echoes.magnitude[0], strides).float(), voxel_mm, COARSE_MM / 2)
    tissue = blurred > HEAD_BRIGHTNESS * blurred[blurred >= blurred.mean()].median()
    head = fill_holes(dilate(tissue, voxel_mm, HEAD_MARGIN_MM)).float()
    return (1 - 2 * smooth(head, voxel_mm, TAPER_SIGMA_MM)).clamp_(min=0), head


def _excess_power(air: Tensor, whole: Tensor, slow_lines: int) -> float:
    """The power that stands above a steady fall, on one side of the spectrum's centre."""
    count = int(FASTEST_SHARE * len(air) / 2)
    own, whole = air[:count], whole[:count]
    # The head's own fringe rises a little beside the centre.
    baseline = torch.cat([FRINGE_FACTOR * own[:1].expand(slow_lines), own[slow_lines:]])
    baseline = (1 + NOISE_MARGIN) * baseline.cummin(0).values
    beyond = torch.cat([whole, whole[-1:].expand(EDGE_LINES)])[EDGE_LINES:]
    ends = (whole > EDGE_DROP * beyond) & (beyond < EDGE_DROP * whole.min())
    return float((own - baseline).clamp_(min=0)[ends.cumsum(0) == 0].sum())


def ringing_percent(echoes: Echoes) -> float | None:
    """Measure motion artefact, from narrow peaks in the power spectrum of the air around the head.

    Where the head moves, the lines of k-space before and after do not fit each other, and waves of
    just that line's frequency leave the head. A scanner's own ghosts are copies of the head, whose
    power falls steadily with frequency, and noise has the same power at all.

    Args:
        echoes: With the air in view. Only the first echo is read.

    Returns:
        The ripples' RMS as a percentage of the image's, on the worst axis; None without enough air.
    """
    window, head = _air(echoes)
    shape, strides = echoes.magnitude.shape[1:], strides_for(echoes.grid.voxel_mm, COARSE_MM)
    is_air = (window > 0.5) & (decimate(echoes.magnitude[0], strides) > 0)
    if is_air.sum() < LEAST_AIR_SHARE * head.sum():
        return None
    shares = []
    for axis, (size, mm) in enumerate(zip(shape, echoes.grid.voxel_mm, strict=True)):
        lines, along = (
            tuple(1 if (a == axis) == own else n for a, n in enumerate(strides))
            for own in (True, False)
        )
        image = torch.polar(
            *(decimate(v[0], lines).float() for v in (echoes.magnitude, echoes.phase_rad))
        )
        across = [other for other in range(3) if other != axis]
        air, whole = (
            torch.fft.fft(one, dim=axis).abs().square_().sum(across)
            for one in (image * interpolate_decimated(window, along, image.shape), image)
        )
        air, whole = (power.roll(-int(whole.argmax())) for power in (air, whole))
        slow_lines = max(round(SLOW_PER_MM * size * mm), 1)
        both = (air, whole), (air.roll(-1).flip(0), whole.roll(-1).flip(0))
        sides = (_excess_power(*side, slow_lines) for side in both if size > 4 * EDGE_LINES)
        shares.append(sum(sides) / float(whole.sum() + TINY))
    return round(100 * max(shares) ** 0.5, 2)


def _rigid_displacement_mm(
    one: Tensor, other: Tensor, where: Tensor, voxel_mm: tuple[float, ...]
) -> float:
    """The RMS over `where` of the small rigid motion that best takes one image to the other.

    It is one linearised least-squares step of registration. One image may also be brighter than
    the other, and its bright parts wider.
    """
    mean = (one + other) / 2
    slopes = torch.stack([g[where] for g in torch.gradient(mean, spacing=list(voxel_mm))], 1)
    places_mm = where.nonzero() * slopes.new_tensor(voxel_mm)
    places_mm -= places_mm.mean(0)
    nuisance = torch.stack([mean[where], slopes.norm(dim=1), torch.ones_like(slopes[:, 0])], 1)
    design = torch.cat([slopes, torch.linalg.cross(places_mm, slopes), nuisance], 1).double()
    normal = design.T @ design
    # Where there is hardly an outline, as in a block of tissue, no motion is found.
    ridge = (
        1e-4
        * len(design)
        * torch.cat([normal.new_ones(3), places_mm.var(0).sum().expand(3), normal.new_ones(3)])
    )
    fitted = torch.linalg.solve(
        normal + ridge.diag() / 10, design.T @ (one - other)[where].double()
    ).float()
    moved_mm = fitted[:3] + torch.linalg.cross(fitted[None, 3:6], places_mm)
    return float(moved_mm.square().sum(1).mean().sqrt())


def mismatch_mm(echoes: Echoes, brain: Tensor) -> float | None:
    """Measure the misregistration of magnitude and phase, as when they come from different runs.

    Phase is smooth just where its own magnitude has signal, and noise in bone and air. So its local
    coherence is rigidly registered to the coherence that the magnitude predicts.

    Args:
        echoes: Only the first echo is read.
        brain: (x, y, z) mask.

    Returns:
        The RMS displacement over brain and skull, in mm. None if the background was blanked, or
        the coarse grid is one voxel thick.
    """
    strides = strides_for(echoes.grid.voxel_mm, COARSE_MM / 1.5)
    voxel_mm, brain = echoes.grid.scaled(strides).voxel_mm, decimate(brain, strides)

    def with_neighbours(volume: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse grid's voxels, and along each axis the sum of their two fine neighbours."""
        sums = (
            decimate(volume.roll(1, a), strides) + decimate(volume.roll(-1, a), strides)
            for a in range(3)
        )
        return decimate(volume, strides), torch.stack(list(sums))

    phase, around_rad = with_neighbours(echoes.phase_rad[0].float())
    variance, around = with_neighbours(
        echoes.magnitude[0].float().square().add_(TINY).reciprocal_()
    )
    coherence, near = (around_rad - 2 * phase).cos_().mean(0), dilate(brain, voxel_mm, SKULL_MM)
    if (coherence[near] > 1 - 1e-6).float().mean() > LARGEST_BLANK_SHARE or min(brain.shape) < 2:
        return None
    spread = around.add_(variance, alpha=4)
    per_spread = coherence[brain].median().clamp(min=0.05).log() / spread.mean(0)[brain].median()
    expected = spread.mul_(per_spread).clamp_(min=-20).exp_().mean(0)
    outlines = (smooth(one, voxel_mm, OUTLINE_SIGMA_MM) for one in (coherence, expected))
    return _rigid_displacement_mm(next(outlines), next(outlines), near, voxel_mm)
