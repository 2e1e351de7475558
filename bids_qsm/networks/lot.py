"""The Laplacian-of-trigonometric-functions layer (Gao et al. 2022, Eq. 3)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from bids_qsm.physics.workers import by_planes, for_each

# The 27-point stencil's weights by how many axes a neighbour is displaced along.
CENTRE, FACE, EDGE, CORNER = -44 / 13, 3 / 13, 1.5 / 13, 1 / 13
# So many stay in a CPU's cache.
SLAB_PLANES = 10


def stencil() -> Tensor:
    """The 27-point Laplacian as a 3 x 3 x 3 kernel."""
    off = torch.tensor([1, 0, 1])
    return torch.tensor([CENTRE, FACE, EDGE, CORNER])[off[:, None, None] + off[:, None] + off]


def _add_neighbours(total: Tensor, volume: Tensor, axis: int) -> Tensor:
    length = volume.shape[axis] - 1
    total.narrow(axis, 1, length).add_(volume.narrow(axis, 0, length))
    total.narrow(axis, 0, length).add_(volume.narrow(axis, 1, length))
    return total


def _apply_stencil(volume: Tensor) -> Tensor:
    """Convolution with `stencil`, factored into shifts: far quicker than one-channel conv3d."""
    beside = _add_neighbours(torch.zeros_like(volume), volume, -1)
    centre, face, edge = (
        torch.add(volume * own, beside, alpha=next_out)
        for own, next_out in ((CENTRE, FACE), (FACE, EDGE), (EDGE, CORNER))
    )
    _add_neighbours(centre, face, -2)
    return _add_neighbours(centre, _add_neighbours(face, edge, -2), -3)


class LotLayer(nn.Module):
    """cos φ · (K * sin φ) - sin φ · (K * cos φ): the Laplacian of phase, blind to 2π wraps.

    The first kernel is the fixed stencil. Any learnable ones start as noisy copies of it.
    """

    def __init__(self, learnable_kernels: int = 0) -> None:
        super().__init__()
        self.channels = 1 + learnable_kernels
        if learnable_kernels:
            self.fixed = nn.Buffer(stencil()[None, None])
            noise = 0.01 * torch.randn(learnable_kernels, 1, 3, 3, 3)
            self.learnable = nn.Parameter(stencil() + noise)

    def _convolve(self, volume: Tensor) -> Tensor:
        if self.channels == 1:
            return _apply_stencil(volume)
        return functional.conv3d(volume, torch.cat([self.fixed, self.learnable]), padding=1)

    def _laplacian(self, phase_rad: Tensor) -> Tensor:
        sine, cosine = phase_rad.sin(), phase_rad.cos()
        return cosine * self._convolve(sine) - sine * self._convolve(cosine)

    def _by_slabs(self, phase_rad: Tensor) -> Tensor:
        result = torch.empty_like(phase_rad)

        def fill(first: int) -> None:
            slab = self._laplacian(phase_rad[:, :, first - 1 : first + SLAB_PLANES + 1])
            result[:, :, first : first + slab.shape[2] - 2] = slab[:, :, 1:-1]

        for_each(fill, range(1, phase_rad.shape[2] - 1, SLAB_PLANES))
        return result

    def forward(self, phase_rad: Tensor) -> Tensor:
        """From (batch, 1, x, y, z) to one channel a kernel, zero on the six faces."""
        in_slabs = self.channels == 1 and by_planes(phase_rad)
        result = self._by_slabs(phase_rad) if in_slabs else self._laplacian(phase_rad)
        for axis in (-3, -2, -1):
            result.select(axis, 0).zero_()
            result.select(axis, -1).zero_()
        return result
