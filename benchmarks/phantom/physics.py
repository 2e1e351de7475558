"""Fields and k-space, in NumPy."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal

GAMMA_MHZ_PER_T = 42.577478
# The shim is fitted to every so many of the brain's voxels.
SHIM_STRIDE = 97


def resampled(volume: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The volume with its k-space cropped or zero-filled to this shape."""
    with fft.set_workers(-1):
        for axis, size in enumerate(shape):
            volume = signal.resample(volume, size, axis=axis)
    return volume


def smooth_noise(rng: np.random.Generator, shape: Sequence[int], knots: int) -> np.ndarray:
    """A smooth random volume of about unit amplitude."""
    return resampled(rng.standard_normal((knots,) * 3).astype(np.float32), shape)


def dipole_field(chi_ppm: np.ndarray, voxel_mm: np.ndarray, b0_direction: np.ndarray) -> np.ndarray:
    """The field in ppm. The volume is padded by half, so that little of it wraps around."""
    padded = [fft.next_fast_len(int(1.5 * size), real=True) for size in chi_ppm.shape]
    per_voxel = [fft.fftfreq(padded[0]), fft.fftfreq(padded[1]), fft.rfftfreq(padded[2])]
    k = np.ix_(
        *[(one / mm).astype(np.float32) for one, mm in zip(per_voxel, voxel_mm, strict=True)]
    )
    along = sum(np.float32(share) * one for share, one in zip(b0_direction, k, strict=True))
    kernel = 1 / 3 - along**2 / np.maximum(sum(one**2 for one in k), 1e-12)
    kernel[0, 0, 0] = 0
    field_ppm = fft.irfftn(fft.rfftn(chi_ppm, padded, workers=-1) * kernel, padded, workers=-1)
    return field_ppm[tuple(map(slice, chi_ppm.shape))]


def _harmonics(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    second_order = [x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]
    return [np.ones_like(x), x, y, z, *second_order]


def shimmed(field_ppm: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The field less its best second-order harmonic over the brain, as after a scanner's shim."""
    axes = [(np.arange(size, dtype=np.float32) - size / 2) / 100 for size in field_ppm.shape]
    sample = tuple(index[::SHIM_STRIDE] for index in np.nonzero(brain))
    places = [axis[index] for axis, index in zip(axes, sample, strict=True)]
    weights = np.linalg.lstsq(np.stack(_harmonics(*places), 1), field_ppm[sample], rcond=None)[0]
    terms = zip(weights, _harmonics(*np.ix_(*axes)), strict=True)
    return field_ppm - sum(weight * term for weight, term in terms)
