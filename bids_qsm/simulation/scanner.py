"""Scanning a simulated head: pose, fields, signal on a finer grid, k-space cropping, noise."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy import template
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.geometry import Grid, along_axis
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.simulation.model_errors import unmodelled_field_ppm
from bids_qsm.simulation.shapes import smooth_noise, white_noise
from bids_qsm.simulation.tissue import Head

FIELD_OF_VIEW_MM = (168.0, 204.0, 172.0)
BRAIN_CENTRE_MM = (0.0, -18.0, 6.0)
SLAB_MARGIN_MM = 16.0
LARGEST_NOD_DEG = (10, 5, 5)
# The template is larger than most heads, along each axis by a factor in this range.
TEMPLATE_OVER_HEAD = (1.0, 1.16)
OFF_CENTRE_MM = (-2, 2)
COIL_GAIN_SIZE_MM, COIL_PHASE_SIZE_MM = (50, 90), (60, 120)
COIL_PHASE_RAD = (0.1, 0.8)
PATCH_SIZE_MM, PATCH_EDGE_SHARPNESS = (25, 60), (15, 200)
FAT_SHIFT_PPM = -3.4


@dataclass(frozen=True)
class Protocol:
    """How a head is scanned. `model_error` scales the non-dipole shifts; 1 is a real brain's.

    The coil's phase jumps by `coil_patch_rad` at the borders of patches. The readout moves fat by
    `fat_shift_voxels`. A smaller `view_mm` holds a block of the brain, about `view_centre_mm`.
    """

    voxel_mm: tuple[float, ...] = (1.0, 1.0, 1.0)
    echo_times_s: tuple[float, ...] = (0.005, 0.011, 0.017, 0.023)
    field_strength_t: float = 3.0
    tilt_deg: tuple[float, ...] = (0.0, 0.0, 0.0)
    snr: float = 50.0
    slab_mm: float | None = None
    bias_field: float = 0.1
    model_error: float = 0.0
    coil_patch_rad: float = 0.0
    fat_shift_voxels: int = 0
    view_mm: tuple[float, ...] = FIELD_OF_VIEW_MM
    view_centre_mm: tuple[float, ...] = BRAIN_CENTRE_MM


@dataclass(frozen=True)
class SimulatedScan:
    """Echoes and the truth behind them. `white` and `vessels` are shares of a voxel."""

    echoes: Echoes
    affine: np.ndarray
    chi_ppm: Tensor
    local_ppm: Tensor
    brain: Tensor
    labels: Tensor
    white: Tensor
    vessels: Tensor
    diamagnetic_ppm: Tensor | None = None


def _crop_kspace(volume: Tensor, shape: list[int]) -> Tensor:
    spectrum = torch.fft.fftn(volume, norm="forward")
    for axis, size in enumerate(shape):
        spectrum = spectrum.index_select(
            axis, torch.fft.fftfreq(size, 1 / size).round().long() % volume.shape[axis]
        )
    return torch.fft.ifftn(spectrum, norm="forward")


def _shimmed(field_ppm: Tensor, brain: Tensor, voxel_mm: np.ndarray) -> Tensor:
    x, y, z = (
        along_axis((torch.arange(n) - n / 2) * float(voxel_mm[a]) / 100, a)
        for a, n in enumerate(field_ppm.shape)
    )
    terms = [x * 0 + 1, x, y, z, x * y, x * z, y * z, x * x - y * y, z * z - (x * x + y * y) / 2]
    sample = (slice(None, None, 5),) * 3
    design = torch.stack([term.expand(brain.shape)[sample][brain[sample]] for term in terms], 1)
    currents = np.linalg.lstsq(design.numpy(), field_ppm[sample][brain[sample]].numpy())[0]
    for current, term in zip(currents.tolist(), terms, strict=True):
        field_ppm.sub_(term, alpha=current)
    return field_ppm


class _Pose:
    """Where each point of the field of view lies in the template: turned, scaled and warped."""

    def __init__(
        self,
        rng: np.random.Generator,
        slices: np.ndarray,
        extent_mm: np.ndarray,
        centre_mm: tuple[float, ...],
    ) -> None:
        nod = Rotation.from_euler("xyz", rng.uniform(-1, 1, 3) * LARGEST_NOD_DEG, degrees=True)
        self.matrix = (nod.as_matrix() * rng.uniform(*TEMPLATE_OVER_HEAD, (3, 1))) @ slices
        self.centre = np.array(centre_mm) - template.ORIGIN_MM + rng.uniform(*OFF_CENTRE_MM, 3)
        self.extent_mm, self.warp_seed = extent_mm, int(rng.integers(2**32))

    def points(self, shape: list[int]) -> Tensor:
        """Sampling positions as `grid_sample` takes them."""
        rng = np.random.default_rng(self.warp_seed)
        voxel_mm = self.extent_mm / shape
        axes = [
            along_axis((torch.arange(n) - n / 2) * float(voxel_mm[a]), a)
            for a, n in enumerate(shape)
        ]
        rows = []
        for row, centre, size in zip(
            self.matrix.tolist(), self.centre.tolist(), template.SHAPE, strict=True
        ):
            index = 1.3 * smooth_noise(rng, shape, (30 / voxel_mm).tolist())
            index += row[0] * axes[0] + row[1] * axes[1] + centre
            rows.append(index.add_(row[2] * axes[2]).mul_(2 / (size - 1)).sub_(1))
        return torch.stack(rows[::-1], -1)[None]


def _sample(volumes: list[Tensor], points: Tensor, mode: str = "bilinear") -> Tensor:
    stacked = torch.stack([volume.float() for volume in volumes])[None]
    return functional.grid_sample(stacked, points, mode, "border", align_corners=True)[0]


def scan_head(rng: np.random.Generator, head: Head, protocol: Protocol) -> SimulatedScan:
    """Signal is formed on a finer grid, so it holds partial volume, ringing and dephasing."""
    voxel_mm = np.array(protocol.voxel_mm)
    view_mm = np.array(protocol.view_mm)
    if protocol.slab_mm:
        view_mm[2] = min(view_mm[2], protocol.slab_mm + 2 * SLAB_MARGIN_MM)
    shape = (2 * np.ceil(view_mm / voxel_mm / 2)).astype(int).tolist()
    extent_mm = shape * voxel_mm
    fine = [
        scipy.fft.next_fast_len(round(n * 1.25 * max(1, mm) ** 0.6), True)
        for n, mm in zip(shape, voxel_mm, strict=True)
    ]
    fine_mm = extent_mm / fine
    slices = Rotation.from_euler("xyz", protocol.tilt_deg, degrees=True).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = slices * voxel_mm
    affine[:3, 3] = -slices @ extent_mm / 2
    grid = Grid.from_affine(affine)

    pose = _Pose(rng, slices, extent_mm, protocol.view_centre_mm)
    maps = [head.tissue_ppm, head.outside_ppm, head.r2star_per_s, head.density]
    tissue, outside, r2star, density = _sample(maps, pose.points(fine))
    brain, labels, white, vessels = _sample(
        [head.brain, head.labels, head.white, head.vessels], pose.points(shape), "nearest"
    )
    # Wrap-around only adds sources outside the head, which is more background.
    total = dipole_field(tissue + outside, Grid(tuple(fine_mm), grid.b0_direction), padding=0)
    total = _shimmed(total, tissue != 0, fine_mm)
    r2star *= (protocol.field_strength_t / 3) ** 0.8

    def coil_pattern(low_mm: float, high_mm: float) -> Tensor:
        return smooth_noise(rng, shape, (rng.uniform(low_mm, high_mm) / voxel_mm).tolist())

    gain = (protocol.bias_field * coil_pattern(*COIL_GAIN_SIZE_MM)).exp()
    offset_rad = rng.uniform(*COIL_PHASE_RAD) * coil_pattern(*COIL_PHASE_SIZE_MM)
    if protocol.coil_patch_rad:
        patches = (coil_pattern(*PATCH_SIZE_MM) - 1).mul_(rng.uniform(*PATCH_EDGE_SHARPNESS))
        offset_rad += protocol.coil_patch_rad * patches.sigmoid_()
    fat = None if head.fat is None else _sample([head.fat], pose.points(fine))[0]
    chi_ppm = _crop_kspace(tissue, shape).real
    unmodelled = torch.zeros(shape)
    if protocol.model_error:
        unmodelled = protocol.model_error * unmodelled_field_ppm(rng, chi_ppm, white, vessels, grid)
    images = []
    for time_s in protocol.echo_times_s:
        rad_per_ppm = 2 * math.pi * GAMMA_MHZ_PER_T * protocol.field_strength_t * time_s
        size, angle = (r2star * -time_s).exp_().mul_(density), total * rad_per_ppm
        spins = torch.complex(size * angle.cos(), size * angle.sin())
        if fat is not None:
            own, shift = spins * fat, round(protocol.fat_shift_voxels * fine[1] / shape[1])
            spins.sub_(own).add_(
                own.roll(shift, 1), alpha=cmath.exp(1j * FAT_SHIFT_PPM * rad_per_ppm)
            )
        image = _crop_kspace(spins, shape)
        image *= torch.polar(gain, offset_rad + rad_per_ppm * unmodelled)
        images.append(
            image + torch.view_as_complex(white_noise(rng, [*shape, 2])) * (0.85 / protocol.snr)
        )

    apart = head.diamagnetic_ppm
    sources = list[Tensor]() if apart is None else [_sample([apart], pose.points(fine))[0]]
    count = min(shape[2], round(protocol.slab_mm / voxel_mm[2])) if protocol.slab_mm else shape[2]
    first = (shape[2] - count) // 2
    affine[:3, 3] += affine[:3, 2] * first
    signal, *truth = (
        volume[..., first : first + count].contiguous()
        for volume in (
            torch.stack(images),
            chi_ppm * brain,
            dipole_field(chi_ppm, grid, padding=0.15) * brain,
            brain > 0,
            labels.byte(),
            white,
            vessels,
            *(_crop_kspace(source, shape).real * brain for source in sources),
        )
    )
    echoes = Echoes(
        signal.abs(), signal.angle(), protocol.echo_times_s, protocol.field_strength_t, grid
    )
    return SimulatedScan(echoes, affine, *truth)
