"""From arrays to a figure: python arrays_to_figure.py [map.png]"""

import sys

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np

import bids_qsm

# In place of your own data: a ball of gel in 2 mm voxels, with 0.2 ppm in a sphere at its centre.
# The checks will rightly warn that it does not look like a brain.
x, y, z = np.mgrid[-47:48:2, -47:48:2, -47:48:2]
radius_mm = np.sqrt(x**2 + y**2 + z**2)
field_ppm = 0.2 / 3 * (8 / radius_mm) ** 3 * (3 * (z / radius_mm) ** 2 - 1) * (radius_mm > 8)
times_s = np.array([0.005, 0.012, 0.019])
signal = np.exp(times_s * (2j * np.pi * 42.577 * 3 * field_ppm[..., None] - 20))
signal *= radius_mm[..., None] < 42
signal += np.random.default_rng(0).normal(0, 0.005, (*signal.shape, 2)) @ [1, 1j]

# The affine gives the voxel size, and its z axis is the main field's direction.
affine = np.diag([2.0, 2.0, 2.0, 1.0])
result = bids_qsm.reconstruct(
    nib.Nifti1Image(np.angle(signal), affine),
    nib.Nifti1Image(np.abs(signal), affine),
    echo_times_s=times_s,
    field_strength_t=3,
    phase_sign="positive",
    atlas="none",
)

chi_ppm = result.chi.get_fdata()
print(f"The sphere reads {chi_ppm[radius_mm < 6].mean():.3f} ppm.")
plt.imshow(chi_ppm[:, 24].T, cmap="gray", vmin=-0.1, vmax=0.25, origin="lower")
plt.colorbar(label="Susceptibility (ppm)")
plt.savefig(sys.argv[1] if len(sys.argv) > 1 else "map.png")
